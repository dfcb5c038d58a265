package receiving

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAStopAtAnyMomentLeavesNothingLockedOrHalfDone(t *testing.T) {
	for name, method := range methods {
		t.Run(name, func(t *testing.T) {
			for at := time.Millisecond; at < 250*time.Millisecond; at += 13 * time.Millisecond {
				rig.Bubble(t, func(base *rig.Rig) {
					r := base.WithStandby()
					method.prepare(r, 0)
					r.Latency(10 * time.Millisecond)
					for _, id := range []string{"a", "b", "c"} {
						stockIn(r, r.This, id, rig.Numbered("this "+id, 5)...)
						stockIn(r, r.Other, id, rig.Numbered("other "+id, 5)...)
					}
					first := method.start(r, options{MaxConcurrent: 3}, taking(15*time.Millisecond))
					rig.Pass(at)
					first.cancel()
					begun := len(first.seen())
					first.finish(r)
					require.Len(r, first.seen(), begun, "stopped after %s", at)
					r.This.Factory.Fault(errors.New("the program exits"))
					r.Other.Factory.Fault(errors.New("the program exits"))

					consumers["a Receiver"](r)
					second := method.start(r, options{MaxConcurrent: 6}, func(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
						assert.EqualValues(r, 1, m.DeliveryCount)
						return nil
					})
					require.Less(r, rig.Took(func() { awaitEmpty(r, r.This, r.Other) }), 3*time.Second, "stopped after %s", at)
					second.finish(r)
					require.Len(r, second.seen(), 30-begun)
				})
			}
		})
	}
}

// A slowContext makes whoever waits for it late, as a busy scheduler does.
type slowContext struct{ context.Context }

func (c slowContext) Done() <-chan struct{} {
	time.Sleep(time.Second)
	return c.Context.Done()
}

func (slowContext) Value(any) any { return nil } // or the context package would find the one inside

func TestNoHandlerStartsOnceTheContextIsCancelled(t *testing.T) {
	for name, mode := range map[string]azservicebus.ReceiveMode{"locked": azservicebus.ReceiveModePeekLock, "deleted": azservicebus.ReceiveModeReceiveAndDelete} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, methods, func(base *rig.Rig, method method) {
				r := base.WithStandby()
				method.prepare(r, 0)
				r.Reopen(&azservicebus.ReceiverOptions{ReceiveMode: mode})
				stockIn(r, r.This, "cart", "a", "b", "c")
				ctx, cancel := context.WithCancel(r.Ctx)
				defer cancel()
				var handled []string
				work := func(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
					assert.EqualValues(r, 1, m.DeliveryCount)
					handled = append(handled, string(m.Body))
					cancel()
					return nil
				}
				require.NoError(r, method.run(slowContext{ctx}, r.Receiver, work, nil))
				require.Equal(r, []string{"a"}, handled)
				require.NoError(r, method.run(r.Within(time.Second), r.Receiver, work, nil))
				require.Equal(r, []string{"a", "b", "c"}, handled)
			})
		})
	}
}

func TestHandlersKeepTheValuesAndAreCancelledAfterShutdownTimeout(t *testing.T) {
	type key struct{}
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 5*time.Second)
		stockApart(r, r.This, "endless")
		ctx := context.WithValue(r.Within(time.Second), key{}, "value")
		require.Equal(r, 31*time.Second, rig.Took(func() {
			require.ErrorIs(r, method.run(ctx, r.Receiver, func(ctx context.Context, _ *pairedns.Session, _ *rig.ReceivedMessage) error {
				assert.Equal(r, "value", ctx.Value(key{}))
				<-ctx.Done()
				assert.ErrorContains(r, context.Cause(ctx), "ShutdownTimeout")
				return ctx.Err()
			}, nil), context.DeadlineExceeded)
		}))
		require.Equal(r, 1, r.This.Counts("orders").Abandoned)
	})
}

func TestAStopDoesNotWaitLongForADeadSide(t *testing.T) {
	for name, method := range methods {
		t.Run(name, func(t *testing.T) {
			rig.OnEachSideWith(t, sideOutages, func(r *rig.ReceiverRig, outage sideOutage) {
				method.prepare(r, 0)
				stockApart(r, r.This, "job")
				w := method.start(r, options{MaxConcurrent: 2, ShutdownTimeout: 3 * time.Second}, taking(time.Second))
				rig.Pass(time.Second / 2)
				outage.begin(r.This.Namespace)
				require.LessOrEqual(r, rig.Took(func() { _ = w.stop() }), 7100*time.Millisecond)
			})
		})
	}
}

func TestClosingEndsProcessingAndCancelsItsHandlers(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 0)
		stockApart(r, r.This, "job")
		causes := make(chan error, 1)
		w := method.start(r, options{}, untilCancelled(causes))
		rig.Pass(time.Second)
		require.Zero(r, rig.Took(func() {
			require.NoError(r, r.Close(r.Ctx))
			require.ErrorIs(r, w.wait(), pairedns.ErrClosed)
		}))
		require.ErrorIs(r, <-causes, pairedns.ErrClosed)
		require.ErrorIs(r, method.run(r.Ctx, r.Receiver, taking(0), nil), pairedns.ErrClosed)
		require.Equal(r, 1, r.This.Depth("orders"))
	})
}

func TestProcessingEndsOnlyWithTheSecondFactory(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 0)
		w := method.start(r, options{}, taking(0))
		rig.Pass(time.Second)
		require.NoError(r, r.This.Factory.Close(r.Ctx))
		stockApart(r, r.Other, rig.Numbered("job", 3)...)
		awaitEmpty(r, r.Other)
		r.Other.Factory.Fault(errors.New("the operator said so"))
		require.ErrorIs(r, w.wait(), pairedns.ErrFaulted)
	})
}
