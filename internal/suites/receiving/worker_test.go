package receiving

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// A job is a handler for either method. Its session is nil under Process.
type job = func(context.Context, *pairedns.Session, *rig.ReceivedMessage) error

// A method is Process or ProcessSessions.
type method struct{ sessions bool }

var (
	process, processSessions = method{}, method{sessions: true}
	methods                  = map[string]method{"Process": process, "ProcessSessions": processSessions}
)

// prepare gives both sides a queue of the method's kind.
func (m method) prepare(r *rig.ReceiverRig, lock time.Duration) {
	for _, side := range []rig.ReceiverSide{r.This, r.Other} {
		side.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: m.sessions, LockDuration: lock})
	}
}

func (m method) run(ctx context.Context, r *pairedns.Receiver, handler job, o *pairedns.ProcessOptions) error {
	if m.sessions {
		return r.ProcessSessions(ctx, handler, o)
	}
	return r.Process(ctx, func(ctx context.Context, m *rig.ReceivedMessage) error { return handler(ctx, nil, m) }, o)
}

// stockIn puts messages in one session.
func stockIn(r *rig.ReceiverRig, side rig.ReceiverSide, session string, bodies ...string) {
	for _, body := range bodies {
		r.StockWith(side, &amqp.Message{Data: [][]byte{[]byte(body)}, Properties: &amqp.MessageProperties{GroupID: &session}})
	}
}

// stockApart gives each message a session of its own, which Process ignores.
func stockApart(r *rig.ReceiverRig, side rig.ReceiverSide, bodies ...string) {
	for _, body := range bodies {
		stockIn(r, side, body, body)
	}
}

// A worker is a running method, and what its handlers and OnError have seen.
type worker struct {
	cancel context.CancelFunc
	wait   func() error

	mu            sync.Mutex
	begun         []string
	running, peak int
	failures      map[pairedns.Side][]error
}

func (m method) start(r *rig.ReceiverRig, o pairedns.ProcessOptions, handler job) *worker {
	w := &worker{failures: map[pairedns.Side][]error{}}
	o.OnError = func(side pairedns.Side, err error) {
		w.locked(func() { w.failures[side] = append(w.failures[side], err) })
	}
	ctx, cancel := context.WithCancel(r.Ctx)
	receiver := r.Receiver
	w.cancel, w.wait = cancel, sync.OnceValue(rig.Later(func() error {
		return m.run(ctx, receiver, func(ctx context.Context, s *pairedns.Session, m *rig.ReceivedMessage) error {
			w.locked(func() {
				w.begun, w.running, w.peak = append(w.begun, string(m.Body)), w.running+1, max(w.peak, w.running+1)
			})
			defer w.locked(func() { w.running-- })
			return handler(ctx, s, m)
		}, &o)
	}))
	r.Cleanup(func() { _ = w.wait() })
	return w
}

func (w *worker) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *worker) seen() (bodies []string) {
	w.locked(func() { bodies = slices.Clone(w.begun) })
	return bodies
}

func (w *worker) stop() error {
	w.cancel()
	return w.wait()
}

// finish stops a worker that must have met no failure.
func (w *worker) finish(r *rig.ReceiverRig) {
	r.Helper()
	require.NoError(r, w.stop())
	require.Empty(r, w.failures)
}

// taking is a job that needs so long, unless it is cancelled.
func taking(d time.Duration) job {
	return func(ctx context.Context, _ *pairedns.Session, _ *rig.ReceivedMessage) error {
		select {
		case <-time.After(d):
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func awaitEmpty(r *rig.ReceiverRig, sides ...rig.ReceiverSide) {
	r.Helper()
	for _, side := range sides {
		require.NoError(r, side.WaitDepth(r.Within(time.Hour), "orders", 0))
	}
}
