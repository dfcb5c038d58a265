//go:build unix && !darwin

package main_test

import (
	"encoding/json"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// decimalBody is a value section with a decimal32, which go-amqp cannot decode.
var decimalBody = []byte{0x00, 0x53, 0x77, 0x74, 0, 0, 0, 1}

type redriveReport struct {
	DryRun            bool
	Redriven, Skipped int
	Stuck             []deadLetter
}

func (w *world) redrive(code int, arguments ...string) (report redriveReport) {
	w.Helper()
	require.NoError(w, json.Unmarshal([]byte(w.run(code, "redrive", append(arguments, "--json", unpaced)...).stdout.String()), &report))
	return report
}

// lockFirst locks the first message of a queue, as another receiver would.
func (w *world) lockFirst(path string) (*reader.Reader, []reader.Lock) {
	e, err := endpoint.FromConnectionString(w.env[secondaryVariable], nil)
	require.NoError(w, err)
	r, err := reader.Open(w.Context(), e, path, patience)
	require.NoError(w, err)
	w.Cleanup(r.Close)
	link, err := r.Attach()
	require.NoError(w, err)
	require.NoError(w, link.Grant(1))
	deliveries, err := link.Receive(w.Context())
	require.NoError(w, err)
	return r, []reader.Lock{deliveries[0].Lock}
}

// stallSend keeps the backlog queue from answering the send of one message until resume is called.
func (w *world) stallSend(id string) (reached <-chan struct{}, resume func()) {
	arrived, resumed := make(chan struct{}), make(chan struct{})
	arrive, resume := sync.OnceFunc(func() { close(arrived) }), sync.OnceFunc(func() { close(resumed) })
	w.Cleanup(resume)
	w.secondary.Break(queue0, fakebus.Fault{Error: amqp.ErrCondInternalError, Match: func(m *amqp.Message) bool {
		if m.Properties.MessageID == id {
			arrive()
			<-resumed
		}
		return false
	}})
	return arrived, resume
}

func TestARedrivenMessageGoesHomeAsItWasSent(t *testing.T) {
	w := newWorld(t)
	m := parked("orders", "one")
	m.ApplicationProperties["x-ms-sessionid"], m.ApplicationProperties["colour"] = "cart", "green"
	m.ApplicationProperties["x-ms-timetolive"] = int64(time.Hour / 100)
	w.put(queue1, m)
	w.buryAll()
	w.secondary.DenyManage(true)

	assert.Equal(t, "Put back 1 dead letter; 0 skipped, 0 stuck.\n", w.run(0, "redrive").stdout.String())
	assert.Empty(t, w.secondary.DeadLetters(queue1))
	assert.Equal(t, m.ApplicationProperties, w.secondary.Messages(queue1)[0].ApplicationProperties)

	w.run(0, "syphon", "--until-empty", "--skip-provisioning")
	home := w.primary.Messages("orders")
	require.Len(t, home, 1)
	assert.Equal(t, body, string(home[0].GetData()))
	assert.Equal(t, "cart", *home[0].Properties.GroupID)
	assert.Equal(t, time.Hour, home[0].Header.TTL)
	assert.Equal(t, map[string]any{"colour": "green"}, home[0].ApplicationProperties)
}

func TestADryRunOnlyPeeks(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 3)
	w.park(queue1, "invoices", 2)
	w.buryAll()
	before := w.secondary.Counts("")

	assert.JSONEq(t, `{"dryRun": true, "redriven": 3, "skipped": 2, "stuck": []}`,
		w.run(0, "redrive", "--dry-run", "--entity=orders", "--json").stdout.String())
	after := w.secondary.Counts("")
	before.Dials, before.Peeks, before.Peeked, before.AdminGets = after.Dials, after.Peeks, after.Peeked, after.AdminGets
	assert.Equal(t, before, after)
}

func TestRedriveGetsPastThousandsOfSkippedAndLeavesThemFree(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(5 * time.Minute)
	w.park(queue0, "invoices", 5500)
	w.park(queue0, "orders", 600)
	w.park(queue0, "refunds", 300)
	w.buryAll()

	assert.Equal(t, redriveReport{Redriven: 600, Skipped: 5800, Stuck: []deadLetter{}}, w.redrive(0, "--entity=orders"))
	assert.Equal(t, 600, w.secondary.Depth(queue0))
	assert.Len(t, w.deadLetters("--entity=refunds"), 300)
	assert.Equal(t, 5800, w.redrive(0).Redriven)
	assert.Equal(t, 6400, w.secondary.Depth(queue0))
	assert.Empty(t, w.secondary.DeadLetters(queue0))
}

func TestRedriveRenewsItsLocksWhileItWaits(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "invoices", 3)
	w.park(queue0, "orders", 1)
	w.buryAll()
	renewals := w.secondary.Counts(queue0).Renewals
	_, resume := w.stallSend("orders-0-0")

	p := w.start("redrive", "--entity=orders")
	w.await("a renewal", func() bool { return w.secondary.Counts(queue0).Renewals > renewals })
	resume()
	p.exits(0)
	assert.Equal(t, 1, w.secondary.Depth(queue0))
	assert.Len(t, w.secondary.DeadLetters(queue0), 3)
}

func TestRedriveEndsThoughASyphonDeadLettersTheSameMessagesAgain(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(time.Minute)
	w.park(queue0, "orders", 800)
	w.start("syphon", "--allow-entity=nothing", unpaced)
	require.NoError(t, w.secondary.WaitDepth(t.Context(), queue0, 0))

	assert.Equal(t, 800, w.redrive(0).Redriven)
	require.NoError(t, w.secondary.WaitDepth(t.Context(), queue0, 0))
	assert.Len(t, w.secondary.DeadLetters(queue0), 800)
	assert.Equal(t, 800, w.secondary.Counts(queue0).Sent)
}

func TestRedriveReportsWhatCannotBeDecodedOrIsRefusedAndGoesOn(t *testing.T) {
	w := newWorld(t)
	poison := parked("orders", "poison")
	poison.Data = nil
	w.put(queue0, poison, decimalBody...)
	w.park(queue0, "orders", 5)
	w.buryAll()
	w.secondary.Break(queue0, fakebus.Fault{Error: amqp.ErrCondNotAllowed, Match: func(m *amqp.Message) bool {
		return m.Properties.MessageID == "orders-0-2"
	}})

	report := w.redrive(3)
	assert.Equal(t, 4, report.Redriven)
	require.Len(t, report.Stuck, 2)
	assert.Contains(t, report.Stuck[0].Error, "cannot be decoded")
	assert.Contains(t, report.Stuck[1].Error, "refused it")
	assert.Equal(t, map[string]bool{"poison": true, "orders-0-2": true}, idSet(w.secondary.DeadLetters(queue0)))
}

func TestRedriveTakesDeferredDeadLettersAndReportsLockedOnes(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(5 * time.Minute)
	w.park(queue0, "orders", 3)
	w.buryAll()
	r, locks := w.lockFirst(reader.DeadLetterPath(queue0))
	require.NoError(t, r.Settle(locks, reader.Defer))
	w.lockFirst(reader.DeadLetterPath(queue0))

	report := w.redrive(3, "--attempt-timeout=2s")
	assert.Equal(t, map[string]bool{"orders-0-0": true, "orders-0-2": true}, idSet(w.secondary.Messages(queue0)))
	require.Len(t, report.Stuck, 1)
	assert.Contains(t, report.Stuck[0].Error, "another receiver has it locked")
}

func TestRedriveKeepsAndUnlocksWhatTheBacklogDoesNotAccept(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(5 * time.Minute)
	w.park(queue0, "orders", 10)
	w.buryAll()
	w.secondary.Break(queue0, fakebus.Fault{Error: amqp.ErrCondResourceLimitExceeded, Match: func(*amqp.Message) bool { return true }})
	assert.Contains(t, w.run(1, "redrive").stderr.String(), "resource-limit-exceeded")

	w.secondary.Mend(queue0)
	assert.Equal(t, 10, w.redrive(0).Redriven)
}

func TestAnInterruptedRedriveCanBeFinishedAtOnceWithNoneLostOrRepeated(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(5 * time.Minute)
	ids := w.park(queue0, "orders", 2000)
	w.buryAll()
	reached, resume := w.stallSend(ids[300])
	p := w.start("redrive", unpaced)
	<-reached
	w.secondary.SetLatency(50 * time.Millisecond)
	p.signal(syscall.SIGINT)
	resume()
	assert.Contains(t, p.exits(4).stdout.String(), "Put back")

	w.secondary.SetLatency(0)
	w.redrive(0)
	assert.Equal(t, len(ids), w.secondary.Depth(queue0))
	assert.Len(t, idSet(w.secondary.Messages(queue0)), len(ids))
}

func TestAKilledRedriveLosesNone(t *testing.T) {
	w := newWorld(t)
	ids := w.park(queue0, "orders", 600)
	w.buryAll()
	reached, resume := w.stallSend(ids[300])
	p := w.start("redrive", unpaced)
	<-reached
	p.signal(syscall.SIGKILL).exits(killed)
	assert.NotEmpty(t, w.secondary.DeadLetters(queue0))
	assert.Len(t, idSet(w.secondary.Messages(queue0), w.secondary.DeadLetters(queue0)), len(ids))
	resume()

	w.redrive(0)
	assert.Empty(t, w.secondary.DeadLetters(queue0))
	assert.Len(t, idSet(w.secondary.Messages(queue0)), len(ids))
}

func TestALockThatRunsOutDuringTheSendDoesNotRepeatTheMessage(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(time.Second)
	ids := w.park(queue0, "orders", 1)
	w.buryAll()
	reached, resume := w.stallSend(ids[0])
	p := w.start("redrive", unpaced)
	<-reached
	delivered := w.secondary.Counts(queue0).Delivered
	w.secondary.Break("", fakebus.Fault{Error: amqp.ErrCondInternalError, OnSend: true}) // fails renewals
	w.await("a second delivery", func() bool { return w.secondary.Counts(queue0).Delivered > delivered })
	w.secondary.Mend("")
	resume()

	p.exits(0)
	assert.Equal(t, 1, w.secondary.Depth(queue0))
	assert.Empty(t, w.secondary.DeadLetters(queue0))
}

func TestRedriveSaysWhatItWaitsFor(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(5 * time.Minute)
	w.park(queue0, "orders", 1)
	w.buryAll()
	r, locks := w.lockFirst(reader.DeadLetterPath(queue0))

	p := w.start("redrive", "--attempt-timeout=1m")
	p.awaitLog("waiting for dead letters that another receiver has locked")
	require.NoError(t, r.Settle(locks, reader.Abandon))
	p.exits(0)
	assert.Equal(t, 1, w.secondary.Depth(queue0))
}

func TestRedriveToSendsMistypedMessagesWhereTheyWereMeantToGo(t *testing.T) {
	w := newWorld(t)
	ids := w.park(queue0, "ordres", 2)
	w.park(queue1, "invoices", 1)
	nowhere := parked("", "nowhere")
	nowhere.ApplicationProperties = nil
	w.put(queue1, nowhere)
	w.buryAll()

	assert.Contains(t, w.run(1, "redrive", "--to=orders").stderr.String(), "several entities: ordres (2), none (1), invoices (1)")
	assert.Zero(t, w.secondary.Depth(queue0))

	assert.JSONEq(t, `{"dryRun": false, "redriven": 2, "to": "orders", "skipped": 2, "stuck": []}`,
		w.run(0, "redrive", "--entity=ordres", "--to=/orders", "--json").stdout.String())
	assert.Equal(t, 1, w.redrive(0, "--reason=NoDestination", "--to=orders").Redriven)
	w.run(0, "syphon", "--until-empty")
	assert.Equal(t, map[string]bool{ids[0]: true, ids[1]: true, "nowhere": true}, idSet(w.primary.Messages("orders")))
	assert.Len(t, w.secondary.DeadLetters(queue1), 1)
}

func TestRedriveRefusesADestinationThatThePrimaryLacks(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "ordres", 2)
	w.buryAll()
	for _, rights := range []fakebus.Rights{fakebus.Manage, fakebus.Send, fakebus.Listen} {
		w.grant(primaryVariable, rights)
		assert.Regexp(t, "nothing was put back: .* has no queue or topic odrers", w.run(1, "redrive", "--to=odrers").stderr.String())
	}
	assert.Len(t, w.secondary.DeadLetters(queue0), 2)

	w.primary.Break("", fakebus.Fault{Refuse: true})
	assert.Contains(t, w.run(0, "redrive", "--to=orders", "--dry-run").stderr.String(), "cannot tell whether --to exists")
	delete(w.env, primaryVariable)
	assert.Contains(t, w.run(0, "redrive", "--to=orders").stderr.String(), "cannot tell whether --to exists")
	assert.Equal(t, 2, w.secondary.Depth(queue0))
}
