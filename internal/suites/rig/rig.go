// Package rig is what every scenario starts from: two fake namespaces in virtual time, and short ways to
// pair them, send, break things and see what arrived.
package rig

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

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
)

type (
	Options = pairedns.SendAvailabilityOptions
	Fault   = fakebus.Fault
	Message = azservicebus.Message
)

const (
	AttemptTimeout = 10 * time.Second // the default
	PingInterval   = time.Minute      // the default
	FirstQueue     = "primary/x-servicebus-transfer/0"
)

var (
	Refuse        = Fault{Refuse: true}
	Silent        = Fault{Silent: true}
	InternalError = Fault{Error: amqp.ErrCondInternalError}
	Disabled      = Fault{Error: "com.microsoft:entity-disabled"}
	Busy          = Fault{Error: "com.microsoft:server-busy"}
	Full          = Fault{Error: amqp.ErrCondResourceLimitExceeded, OnSend: true}
)

// A Rig is two fake namespaces, with the queues "orders" and "invoices" on the primary.
type Rig struct {
	testing.TB
	Ctx                context.Context
	Primary, Secondary *fakebus.Namespace
}

// Bubble runs a test in virtual time.
func Bubble(t *testing.T, test func(r *Rig)) { BubbleWith(t, nil, nil, test) }

func BubbleWith(t *testing.T, primary, secondary *fakebus.Options, test func(r *Rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(New(t, primary, secondary)) })
}

// Cases runs a test in virtual time for each named value.
func Cases[T any](t *testing.T, values map[string]T, test func(r *Rig, value T)) {
	for name, value := range values {
		t.Run(name, func(t *testing.T) { Bubble(t, func(r *Rig) { test(r, value) }) })
	}
}

func New(t testing.TB, primary, secondary *fakebus.Options) *Rig {
	r := &Rig{TB: t, Ctx: t.Context(), Primary: fakebus.New("primary", primary), Secondary: fakebus.New("secondary", secondary)}
	t.Cleanup(r.Primary.Close)
	t.Cleanup(r.Secondary.Close)
	r.Primary.CreateQueue("orders", nil)
	r.Primary.CreateQueue("invoices", nil)
	return r
}

func FactoryOptions(ns *fakebus.Namespace) *pairedns.FactoryOptions {
	return &pairedns.FactoryOptions{Client: ns.ClientOptions(), Admin: ns.AdminOptions()}
}

func (r *Rig) Factory(ns *fakebus.Namespace) *pairedns.Factory {
	return r.Own(pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), FactoryOptions(ns)))
}

// Own closes a factory when the test ends.
func (r *Rig) Own(f *pairedns.Factory, err error) *pairedns.Factory {
	require.NoError(r, err)
	r.Cleanup(func() { require.NoError(r, f.Close(context.Background())) })
	return f
}

// Pair starts what one process would have.
func (r *Rig) Pair(o Options) *pairedns.Sender { return r.PairWith(r.Factory(r.Primary), o) }

func (r *Rig) PairWith(primary *pairedns.Factory, o Options) *pairedns.Sender {
	r.Helper()
	s, err := r.TryPair(primary, o)
	require.NoError(r, err)
	return s
}

func (r *Rig) TryPair(primary *pairedns.Factory, o Options) (*pairedns.Sender, error) {
	if o.Secondary == nil {
		o.Secondary = r.Factory(r.Secondary)
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	s, err := pairedns.PairNamespace(r.Ctx, primary, o)
	if err == nil {
		r.Cleanup(func() { require.NoError(r, s.Close(context.Background())) })
	}
	return s, err
}

// Syphon starts a process that runs the syphon on one backlog queue.
func (r *Rig) Syphon(o pairedns.SyphonOptions) *pairedns.Sender {
	return r.Pair(Options{BacklogQueueCount: 1, EnableSyphon: true, Syphon: o})
}

func (r *Rig) Entity(s *pairedns.Sender, name string) *pairedns.EntitySender {
	e, err := s.Entity(name)
	require.NoError(r, err)
	return e
}

func Text(body string) *Message { return &Message{Body: []byte(body)} }

func (r *Rig) Send(s *pairedns.Sender, entity string, bodies ...string) {
	r.Helper()
	for _, body := range bodies {
		require.NoError(r, s.Send(r.Ctx, entity, Text(body)))
	}
}

// SendWithin sends one message with a deadline.
func (r *Rig) SendWithin(s *pairedns.Sender, entity string, deadline time.Duration) error {
	return s.Send(r.Within(deadline), entity, Text("in a hurry"))
}

func (r *Rig) Within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(r.Ctx, d)
	r.Cleanup(cancel)
	return ctx
}

// Put writes straight into the first backlog queue, as any writer might.
func (r *Rig) Put(m *amqp.Message) {
	r.Helper()
	encoded, err := m.MarshalBinary()
	require.NoError(r, err)
	r.PutEncoded(encoded)
}

func (r *Rig) PutEncoded(encoded []byte) {
	if len(r.Secondary.Queues()) == 0 {
		r.Secondary.CreateQueue(FirstQueue, &fakebus.QueueOptions{MaxDeliveryCount: 1 << 30})
	}
	require.NoError(r, r.Secondary.Put(FirstQueue, encoded))
}

func ParkedFor(entity, body string) *amqp.Message {
	return &amqp.Message{Data: [][]byte{[]byte(body)}, ApplicationProperties: map[string]any{"x-ms-path": entity}}
}

// Fill puts messages in the first backlog queue, and returns their bodies.
func (r *Rig) Fill(entity string, count int) []string {
	bodies := Numbered(entity, count)
	for _, body := range bodies {
		r.Put(ParkedFor(entity, body))
	}
	return bodies
}

func Numbered(prefix string, count int) []string {
	bodies := make([]string, count)
	for i := range bodies {
		bodies[i] = fmt.Sprint(prefix, " ", i)
	}
	return bodies
}

func Bodies(messages []*amqp.Message) (out []string) {
	for _, m := range messages {
		out = append(out, string(m.GetData()))
	}
	return out
}

// Arrived returns the bodies that an entity on the primary holds.
func (r *Rig) Arrived(entity string) []string { return Bodies(r.Primary.Messages(entity)) }

func (r *Rig) Parked() (messages []*amqp.Message) {
	for _, queue := range r.Secondary.Queues() {
		messages = append(messages, r.Secondary.Messages(queue)...)
	}
	return messages
}

// Reasons returns the DeadLetterReason of each dead letter in the backlog, by body.
func (r *Rig) Reasons() map[string]any {
	reasons := map[string]any{}
	for _, queue := range r.Secondary.Queues() {
		for _, m := range r.Secondary.DeadLetters(queue) {
			reasons[string(m.GetData())] = m.ApplicationProperties["DeadLetterReason"]
		}
	}
	return reasons
}

// Drained waits until nothing is parked.
func (r *Rig) Drained() {
	r.Helper()
	for _, queue := range r.Secondary.Queues() {
		require.NoError(r, r.Secondary.WaitDepth(r.Within(time.Hour), queue, 0), queue)
	}
}

// Pass lets virtual time go by, and everything that it sets off settle.
func Pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// Took measures virtual time.
func Took(f func()) time.Duration {
	begun := time.Now()
	f()
	return time.Since(begun)
}

func EntityStatus(s *pairedns.Sender, entity string) pairedns.EntityStatus {
	for _, e := range s.Status().Entities {
		if names.Key(e.Name) == names.Key(entity) {
			return e
		}
	}
	return pairedns.EntityStatus{State: pairedns.StateHealthy}
}

func (r *Rig) RequireState(s *pairedns.Sender, entity string, want pairedns.EntityState) {
	r.Helper()
	status := EntityStatus(s, entity)
	require.Equal(r, want, status.State, "cause: %v", status.Cause)
}

func OutOfRotation(s *pairedns.Sender) (queues []string) {
	for _, q := range s.Status().BacklogQueues {
		if !q.InRotation {
			queues = append(queues, q.Name)
		}
	}
	return queues
}

// Later runs f on its own goroutine, and returns a function that waits for its result.
func Later(f func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return func() error { return <-done }
}

// FailedOver returns a process whose entity "orders" has failed over.
func (r *Rig) FailedOver(o Options) *pairedns.Sender {
	s := r.Pair(o)
	require.NoError(r, s.FailOver("orders"))
	return s
}

// HealthyAndFailedOver checks that bad input harms nothing, whichever way it would have gone.
func HealthyAndFailedOver(t *testing.T, test func(r *Rig, s *pairedns.Sender)) {
	Cases(t, map[string]bool{"healthy": false, "failed over": true}, func(r *Rig, failedOver bool) {
		s := r.Pair(Options{BacklogQueueCount: 2})
		r.Send(s, "orders", "warm-up")
		want := pairedns.StateHealthy
		if failedOver {
			require.NoError(r, s.FailOver("orders"))
			want = pairedns.StateFailedOver
		}
		test(r, s)
		r.RequireState(s, "orders", want)
		require.Empty(r, OutOfRotation(s))
		require.Empty(r, r.Parked())
		require.Equal(r, []string{"warm-up"}, r.Arrived("orders"))
		require.Equal(r, 1, r.Primary.Counts("").Attaches)
	})
}

func NumberedEntities(ns *fakebus.Namespace, prefix string, count int) []string {
	entities := make([]string, count)
	for i := range entities {
		entities[i] = fmt.Sprint(prefix, i)
		ns.CreateQueue(entities[i], nil)
	}
	return entities
}

type SyphonOptions = pairedns.SyphonOptions

func (r *Rig) AwaitArrivals(entity string, count int) {
	r.Helper()
	require.NoError(r, r.Primary.WaitDepth(r.Within(time.Hour), entity, count))
}
