package live_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

type (
	annotated = azservicebus.AMQPAnnotatedMessage
	fields    = azservicebus.AMQPAnnotatedMessageProperties
	body      = azservicebus.AMQPAnnotatedMessageBody
	received  = azservicebus.ReceivedMessage
)

const (
	testTimeout    = 5 * time.Minute
	requestTimeout = 30 * time.Second
	cleanupTimeout = time.Minute
	backlogQueues  = 2
)

// A pace is what differs between a distant service and a fake on loopback.
type pace struct {
	poll time.Duration // between two looks at a condition, and between pings
	lock time.Duration // of the one lock that is left to run out; in whole seconds
}

// suiteContext ends on an interrupt, and ahead of go test's timeout. Either would otherwise end
// the process with its queues still there.
func suiteContext(t *testing.T) context.Context {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	t.Cleanup(stop)
	if deadline, set := t.Deadline(); set {
		ctx, stop = context.WithDeadline(ctx, deadline.Add(-min(cleanupTimeout, time.Until(deadline)/4)))
		t.Cleanup(stop)
	}
	return ctx
}

// A rig is one test's clients. Every queue that it makes has a name that starts with its own.
type rig struct {
	*testing.T
	pace
	ctx                context.Context
	name               string
	primary, secondary *namespace
}

func newRig(ctx context.Context, t *testing.T, namespaces target, p pace) *rig {
	require.NoError(t, context.Cause(ctx), "the suite has been stopped")
	ctx, cancel := context.WithTimeout(ctx, testTimeout)
	t.Cleanup(cancel)
	r := &rig{T: t, pace: p, ctx: ctx, name: "pairedns-live-" + strings.ToLower(rand.Text()[:12])}
	r.primary, r.secondary = r.connect(namespaces.primary), r.connect(namespaces.secondary)
	return r
}

// finally undoes something when the test ends, even if its context has ended first.
func (r *rig) finally(undo func(context.Context) error) {
	r.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), cleanupTimeout)
		defer cancel()
		assert.NoError(r, undo(ctx))
	})
}

// await polls on the test's own goroutine, so that the condition may use require.
func (r *rig) await(what string, condition func() bool) {
	r.Helper()
	for !condition() {
		select {
		case <-time.After(r.poll):
		case <-r.ctx.Done():
			r.Fatalf("waiting until %s: %v", what, context.Cause(r.ctx))
		}
	}
}

// A pair is the library at work on one queue of the primary.
type pair struct {
	*rig
	sender  *pairedns.Sender
	entity  *pairedns.EntitySender
	queue   string
	backlog []string
}

func (r *rig) pair(queues int, syphon bool) *pair {
	p := &pair{rig: r, queue: r.name + "-orders", backlog: names.Backlog(r.name, queues)}
	r.primary.create(p.queue, admin.QueueProperties{DeadLetteringOnMessageExpiration: new(true)})
	for _, queue := range p.backlog {
		if r.secondary.emulator { // its quotas are below a backlog queue's settings
			r.secondary.create(queue, admin.QueueProperties{})
		} else {
			r.secondary.deleteLater(queue)
		}
	}
	r.secondary.deleteLater(names.Lease(r.name))
	var err error
	p.sender, err = pairedns.PairNamespace(r.ctx, r.primary.factory, pairedns.SendAvailabilityOptions{
		Secondary: r.secondary.factory, BacklogQueueCount: queues, EnableSyphon: syphon,
		PingPrimaryInterval: r.poll, AttemptTimeout: requestTimeout, Logger: slog.New(slog.NewTextHandler(r.Output(), nil)),
	})
	require.NoError(r, err)
	r.finally(p.sender.Close) // before the queues go, or the syphon would make them again
	require.Equal(r, queues, p.sender.BacklogQueueCount())
	p.entity, err = p.sender.Entity(p.queue)
	require.NoError(r, err)
	return p
}

func (p *pair) send(messages ...*annotated) {
	p.Helper()
	for _, m := range messages {
		require.NoError(p, p.entity.SendAMQPAnnotatedMessage(p.ctx, m, nil))
	}
}

// status may be called once something has been sent.
func (p *pair) status() pairedns.EntityStatus {
	p.Helper()
	entities := p.sender.Status().Entities
	require.Len(p, entities, 1)
	return entities[0]
}

// disable stops the queue taking messages, and sends until that has failed it over. It returns the
// IDs of what it sent, of which the last is parked.
func (p *pair) disable() (sent []string) {
	p.Helper()
	p.primary.setStatus(p.queue, admin.EntityStatusSendDisabled)
	p.await("the queue fails over", func() bool {
		sent = append(sent, fmt.Sprint("filler-", len(sent)))
		p.send(text(sent[len(sent)-1]))
		return p.status().State == pairedns.StateFailedOver
	})
	cause := p.status().Cause
	require.Equal(p, failure.Blocked, failure.KindOf(cause), "it failed over for another reason: %v", cause)
	return sent
}

func (p *pair) enable() {
	p.Helper()
	p.primary.setStatus(p.queue, admin.EntityStatusActive)
	p.await("the queue fails back", func() bool { return p.status().State == pairedns.StateHealthy })
}

func (p *pair) parked() (all []*received) {
	p.Helper()
	for _, queue := range p.backlog {
		all = append(all, p.secondary.peek(queue, nil)...)
	}
	return all
}

func (p *pair) awaitSyphon() {
	p.Helper()
	p.await("the backlog is empty", func() bool { return len(p.parked()) == 0 })
	require.Zero(p, p.sender.Status().Syphon.DeadLettered)
}

// text returns a message whose ID is also its body.
func text(id string) *annotated {
	return &annotated{Properties: &fields{MessageID: id}, Body: body{Data: [][]byte{[]byte(id)}}}
}

func idsOf(messages []*received) (ids []string) {
	for _, m := range messages {
		ids = append(ids, m.MessageID)
	}
	return ids
}
