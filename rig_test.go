package pairedns_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/names"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	options = pairedns.SendAvailabilityOptions
	fault   = fakebus.Fault
	msg     = azservicebus.Message
)

const (
	attemptTimeout = 10 * time.Second // the default
	pingInterval   = time.Minute      // the default
	queue0         = "primary/x-servicebus-transfer/0"
)

var (
	refuse   = fault{Refuse: true}
	silent   = fault{Silent: true}
	internal = fault{Error: amqp.ErrCondInternalError}
	disabled = fault{Error: "com.microsoft:entity-disabled"}
	busy     = fault{Error: "com.microsoft:server-busy"}
	full     = fault{Error: amqp.ErrCondResourceLimitExceeded, OnSend: true}
)

// A rig is two fake namespaces, with the queues "orders" and "invoices" on the primary.
type rig struct {
	testing.TB
	ctx                context.Context
	primary, secondary *fakebus.Namespace
}

// bubble runs a test in virtual time.
func bubble(t *testing.T, test func(r *rig)) { bubbleWith(t, nil, nil, test) }

func bubbleWith(t *testing.T, primary, secondary *fakebus.Options, test func(r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(newRig(t, primary, secondary)) })
}

// cases runs a test in virtual time for each named value.
func cases[T any](t *testing.T, values map[string]T, test func(r *rig, value T)) {
	for name, value := range values {
		t.Run(name, func(t *testing.T) { bubble(t, func(r *rig) { test(r, value) }) })
	}
}

func newRig(t testing.TB, primary, secondary *fakebus.Options) *rig {
	r := &rig{TB: t, ctx: t.Context(), primary: fakebus.New("primary", primary), secondary: fakebus.New("secondary", secondary)}
	t.Cleanup(r.primary.Close)
	t.Cleanup(r.secondary.Close)
	r.primary.CreateQueue("orders", nil)
	r.primary.CreateQueue("invoices", nil)
	return r
}

func factoryOptions(ns *fakebus.Namespace) *pairedns.FactoryOptions {
	return &pairedns.FactoryOptions{Client: ns.ClientOptions(), Admin: ns.AdminOptions()}
}

func (r *rig) factory(ns *fakebus.Namespace) *pairedns.Factory {
	return r.own(pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), factoryOptions(ns)))
}

// own closes a factory when the test ends.
func (r *rig) own(f *pairedns.Factory, err error) *pairedns.Factory {
	require.NoError(r, err)
	r.Cleanup(func() { require.NoError(r, f.Close(context.Background())) })
	return f
}

// pair starts what one process would have.
func (r *rig) pair(o options) *pairedns.Sender { return r.pairWith(r.factory(r.primary), o) }

func (r *rig) pairWith(primary *pairedns.Factory, o options) *pairedns.Sender {
	r.Helper()
	s, err := r.tryPair(primary, o)
	require.NoError(r, err)
	return s
}

func (r *rig) tryPair(primary *pairedns.Factory, o options) (*pairedns.Sender, error) {
	if o.Secondary == nil {
		o.Secondary = r.factory(r.secondary)
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	s, err := pairedns.PairNamespace(r.ctx, primary, o)
	if err == nil {
		r.Cleanup(func() { require.NoError(r, s.Close(context.Background())) })
	}
	return s, err
}

// syphon starts a process that runs the syphon on one backlog queue.
func (r *rig) syphon(o pairedns.SyphonOptions) *pairedns.Sender {
	return r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, Syphon: o})
}

func (r *rig) entity(s *pairedns.Sender, name string) *pairedns.EntitySender {
	e, err := s.Entity(name)
	require.NoError(r, err)
	return e
}

func text(body string) *msg { return &msg{Body: []byte(body)} }

func (r *rig) send(s *pairedns.Sender, entity string, bodies ...string) {
	r.Helper()
	for _, body := range bodies {
		require.NoError(r, s.Send(r.ctx, entity, text(body)))
	}
}

// sendWithin sends one message with a deadline.
func (r *rig) sendWithin(s *pairedns.Sender, entity string, deadline time.Duration) error {
	return s.Send(r.within(deadline), entity, text("in a hurry"))
}

func (r *rig) within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(r.ctx, d)
	r.Cleanup(cancel)
	return ctx
}

// put writes straight into the first backlog queue, as any writer might.
func (r *rig) put(m *amqp.Message) {
	r.Helper()
	encoded, err := m.MarshalBinary()
	require.NoError(r, err)
	r.putEncoded(encoded)
}

func (r *rig) putEncoded(encoded []byte) {
	if len(r.secondary.Queues()) == 0 {
		r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{MaxDeliveryCount: 1 << 30})
	}
	require.NoError(r, r.secondary.Put(queue0, encoded))
}

func parkedFor(entity, body string) *amqp.Message {
	return &amqp.Message{Data: [][]byte{[]byte(body)}, ApplicationProperties: map[string]any{"x-ms-path": entity}}
}

// fill puts messages in the first backlog queue, and returns their bodies.
func (r *rig) fill(entity string, count int) []string {
	bodies := numbered(entity, count)
	for _, body := range bodies {
		r.put(parkedFor(entity, body))
	}
	return bodies
}

func numbered(prefix string, count int) []string {
	bodies := make([]string, count)
	for i := range bodies {
		bodies[i] = fmt.Sprint(prefix, " ", i)
	}
	return bodies
}

func bodies(messages []*amqp.Message) (out []string) {
	for _, m := range messages {
		out = append(out, string(m.GetData()))
	}
	return out
}

// arrived returns the bodies that an entity on the primary holds.
func (r *rig) arrived(entity string) []string { return bodies(r.primary.Messages(entity)) }

func (r *rig) parked() (messages []*amqp.Message) {
	for _, queue := range r.secondary.Queues() {
		messages = append(messages, r.secondary.Messages(queue)...)
	}
	return messages
}

// reasons returns the DeadLetterReason of each dead letter in the backlog, by body.
func (r *rig) reasons() map[string]any {
	reasons := map[string]any{}
	for _, queue := range r.secondary.Queues() {
		for _, m := range r.secondary.DeadLetters(queue) {
			reasons[string(m.GetData())] = m.ApplicationProperties["DeadLetterReason"]
		}
	}
	return reasons
}

// drained waits until nothing is parked.
func (r *rig) drained() {
	r.Helper()
	for _, queue := range r.secondary.Queues() {
		require.NoError(r, r.secondary.WaitDepth(r.within(time.Hour), queue, 0), queue)
	}
}

// pass lets virtual time go by, and everything that it sets off settle.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// took measures virtual time.
func took(f func()) time.Duration {
	begun := time.Now()
	f()
	return time.Since(begun)
}

func entityStatus(s *pairedns.Sender, entity string) pairedns.EntityStatus {
	for _, e := range s.Status().Entities {
		if names.Key(e.Name) == names.Key(entity) {
			return e
		}
	}
	return pairedns.EntityStatus{State: pairedns.StateHealthy}
}

func (r *rig) requireState(s *pairedns.Sender, entity string, want pairedns.EntityState) {
	r.Helper()
	status := entityStatus(s, entity)
	require.Equal(r, want, status.State, "cause: %v", status.Cause)
}

func outOfRotation(s *pairedns.Sender) (queues []string) {
	for _, q := range s.Status().BacklogQueues {
		if !q.InRotation {
			queues = append(queues, q.Name)
		}
	}
	return queues
}

// later runs f on its own goroutine, and returns a function that waits for its result.
func later(f func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return func() error { return <-done }
}
