//go:build unix && !darwin

package main_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

const operating = "operating.md"

var withSyphon = pairOptions{EnableSyphon: true}

func TestTheRunbookForTheFirstDeployment(t *testing.T) {
	b := newWorld(t).runbook("deploying.md", "The first deployment")
	b.secondary.Delete(queue0)
	b.secondary.Delete(queue1)
	b.step(0, "pairedns provision")
	require.NotContains(t, b.step(0, "pairedns check --entity orders"), "could not be read")

	b.grant(primaryVariable, fakebus.Send)
	b.grant(secondaryVariable, fakebus.Send|fakebus.Listen)
	syphon := b.begin("pairedns syphon --skip-provisioning")
	syphon.awaitLog("this syphon has the lease")
	b.grant(secondaryVariable, fakebus.Send)
	b.step(0, "pairedns check --role sender --skip-provisioning --entity orders")

	service := b.replicaWithKeys(fakebus.Send, fakebus.Send, pairOptions{SkipProvisioning: true})
	require.NoError(t, service.FailOver("orders"))
	service.send(3)
	b.awaitOrders(3)
	syphon.signal(syscall.SIGTERM).exits(0)
}

func TestTheRunbookForAnOutage(t *testing.T) {
	b := newWorld(t).runbook(operating, "An outage")
	service := b.replica(withSyphon)
	b.primary.Break("orders", disabled)
	service.send(5)
	require.Regexp(t, `failed +primary +send`, b.step(1, "pairedns check --entity orders"))
	require.Regexp(t, `orders +5 `, b.step(0, "pairedns status --by-entity"))
	b.primary.Mend("orders")
	b.awaitOrders(5)
}

func TestTheRunbookForACheckThatFails(t *testing.T) {
	b := newWorld(t).runbook(operating, "The check fails")
	require.Error(t, b.replica(pairOptions{EnableSyphon: true, StandbyEntities: []string{"orders"}}).Check(t.Context()))
	require.Contains(t, b.step(1, "pairedns check --entity orders --standby orders"), "provision --standby orders")
}

func TestTheRunbookForMessagesThatStayParked(t *testing.T) {
	b := newWorld(t).runbook(operating, "Messages stay parked")
	b.park(queue0, "orders", 3)
	syphon := b.begin("pairedns syphon")
	syphon.awaitLog("this syphon has the lease")
	b.awaitOrders(3)
	syphon.signal(syscall.SIGTERM).exits(0)
}

func TestTheRunbookForWorkersThatFallBehind(t *testing.T) {
	b := newWorld(t).runbook(operating, "Workers fall behind")
	b.secondary.CreateQueue("orders", nil)
	b.put("orders", parked("", "1"))
	require.Regexp(t, `orders +ok +1 `, b.step(0, "pairedns status --standby orders"))
}

func TestTheRunbookForPlannedMaintenance(t *testing.T) {
	b := newWorld(t).runbook(operating, "Planned maintenance")
	b.createLease()
	service := b.replica(withSyphon)
	b.step(0, "pairedns check --entity orders")
	b.stdin = strings.NewReader("y\n")
	b.step(0, "pairedns failover orders")
	service.send(5)
	require.Regexp(t, `orders +5 `, b.step(0, "pairedns status --by-entity"))
	b.step(0, "pairedns failback orders --wait")
	b.step(0, "pairedns status")
	b.awaitOrders(5)
}

func TestTheRunbookForADrill(t *testing.T) {
	b := newWorld(t).runbook(operating, "A drill")
	service := b.replica(withSyphon)
	begin := func() *process {
		b.stdin = strings.NewReader("y\n")
		drill := b.begin("pairedns failover orders --for 2m")
		b.await("the failover", func() bool { return b.statusOf("orders") == "SendDisabled" })
		service.send(2)
		return drill
	}
	begin().signal(syscall.SIGKILL).exits(killed)
	b.step(0, "pairedns failback orders")
	b.awaitOrders(2)
	b.await("an empty backlog", func() bool { return b.secondary.Depth(queue0)+b.secondary.Depth(queue1) == 0 })

	begin().signal(syscall.SIGINT).exits(4)
	b.awaitOrders(4)
}

func TestTheRunbookForDeadLetters(t *testing.T) {
	b := newWorld(t).runbook(operating, "Dead letters")
	b.park(queue0, "orders", 2)
	b.buryAll()
	require.Contains(t, b.step(0, "pairedns dead-letters"), "DestinationNotAllowed")
	b.step(0, "pairedns redrive")
	require.Equal(t, 2, b.secondary.Depth(queue0))
	b.buryAll()
	b.stdin = strings.NewReader("y\n")
	b.step(0, "pairedns discard --entity orders")
	require.Empty(t, b.secondary.DeadLetters(queue0))
}

func TestTheRunbookForRotatingAKey(t *testing.T) {
	const oldKey, newKey = fakebus.Manage, fakebus.Send | fakebus.Listen
	b := newWorld(t).runbook(operating, "Rotating a key")
	b.createLease()
	options := pairOptions{SkipProvisioning: true, EnableSyphon: true}
	old, missed := b.replicaWithKeys(oldKey, oldKey, options), b.replicaWithKeys(oldKey, oldKey, pairOptions{SkipProvisioning: true})
	require.NoError(t, old.FailOver("orders"))
	old.send(2)
	missed.send(1)

	b.grant(primaryVariable, newKey)
	b.grant(secondaryVariable, newKey)
	b.step(0, "pairedns check --role sender --skip-provisioning --entity orders")
	old.stop()
	restarted := b.replicaWithKeys(newKey, newKey, options)
	b.secondary.RevokeKey(oldKey)
	require.ErrorIs(t, missed.Check(t.Context()), pairedns.ErrBacklogUnavailable)
	b.primary.RevokeKey(oldKey)
	require.Error(t, missed.trySend())

	restarted.send(1)
	b.awaitOrders(4)
}

func TestTheRunbookForChangingAnOption(t *testing.T) {
	b := newWorld(t).runbook(operating, "Changing an option")
	const queue19 = "shop/x-servicebus-transfer/19"
	service := b.replica(withSyphon)
	rollOut := func(count int) {
		service.stop()
		service = b.replica(pairOptions{EnableSyphon: true, BacklogQueueCount: count})
	}

	// The count goes up, and a new replica parks before the working syphon has it.
	b.step(0, "pairedns provision --backlog-queues 20")
	b.park(queue19, "orders", 1)
	rollOut(20)
	b.awaitOrders(1)

	// It goes down, and an old replica parks in the middle of the rollout.
	rollOut(2)
	b.park(queue0, "orders", 1)
	b.awaitOrders(2) // so the replica has its lease
	b.park(queue19, "orders", 1)
	require.Contains(t, b.run(3, "status").stderr.String(), "1 message stranded")
	b.step(0, "pairedns syphon --until-empty --backlog-queues 20")
	b.awaitOrders(3)
	b.run(0, "status")

	// The service moves to another backlog, and leaves messages in this one.
	service.stop()
	b.park(queue1, "orders", 1)
	b.step(0, "pairedns syphon --until-empty")
	b.awaitOrders(4)

	// A standby is removed.
	b.secondary.CreateQueue("orders", nil)
	b.put("orders", parked("", "1"))
	require.Regexp(t, `orders +ok +1 `, b.step(0, "pairedns status --standby orders"))
	b.consumeStandby()
	require.Regexp(t, `orders +ok +0 `, b.step(0, "pairedns status --standby orders"))

	// The spool is removed.
	b.fillIn = []string{"DIR", b.spool("orders")}
	b.step(0, "pairedns spool DIR --send")
	b.awaitOrders(5)
}

// consumeStandby takes one message from the standby of "orders", as a worker would.
func (w *world) consumeStandby() {
	receiver, m := w.receive("orders")
	require.NoError(w, receiver.CompleteMessage(w.Context(), m, nil))
}

func TestTheRunbookForRollingBack(t *testing.T) {
	b := newWorld(t).runbook(operating, "Rolling back")
	b.fillIn = []string{"DIR", b.spool("orders")}
	b.park(queue0, "orders", 1)
	b.deadLetterAsAnOlderSyphon(queue0)
	b.park(queue1, "orders", 1)

	b.step(0, "pairedns spool DIR --send")
	b.step(0, "pairedns redrive --reason MalformedMessage")
	b.step(0, "pairedns syphon --until-empty")
	b.awaitOrders(3)
	b.step(0, "pairedns redrive --reason MalformedMessage") // which usually finds nothing
}

// deadLetterAsAnOlderSyphon does to a queue's first message what a syphon does to one of a later format.
func (w *world) deadLetterAsAnOlderSyphon(queue string) {
	receiver, m := w.receive(queue)
	require.NoError(w, receiver.DeadLetterMessage(w.Context(), m, &azservicebus.DeadLetterOptions{Reason: new("MalformedMessage")}))
}

func TestTheRunbookForRemovingPairedns(t *testing.T) {
	b := newWorld(t).runbook(operating, "Removing pairedns")
	b.fillIn = []string{"DIR", b.spool("orders")}
	b.park(queue0, "orders", 2)
	b.secondary.CreateQueue("orders", nil)
	b.put("orders", parked("", "1"))

	b.step(0, "pairedns spool DIR --send")
	require.Contains(t, b.step(0, "pairedns syphon --until-empty"), "messages lie in a standby")
	require.Regexp(t, `orders +found +1 `, b.step(0, "pairedns status"))
	b.consumeStandby()
	require.NotContains(t, b.step(0, "pairedns status"), "STANDBY")

	b.awaitOrders(3)
	for _, queue := range b.secondary.Queues() {
		require.Zero(t, b.secondary.Depth(queue), queue)
	}
}
