package receiving

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// acceptWithSDK locks a session for the test, if it is free.
func acceptWithSDK(r *rig.ReceiverRig, id string) (*azservicebus.SessionReceiver, error) {
	o := rig.FactoryOptions(r.This.Namespace)
	o.Client.RetryOptions.MaxRetries = -1
	f := r.Own(pairedns.NewFactoryFromConnectionString(r.This.ConnectionString(), o))
	return f.Client().AcceptSessionForQueue(r.Within(time.Second), "orders", id, nil)
}

func TestASessionGivesItsIDSideAndState(t *testing.T) {
	rig.OnEachSideWith(t, map[string]string{"named": "cart", "empty": ""}, func(r *rig.ReceiverRig, id string) {
		processSessions.prepare(r, 0)
		stockIn(r, r.This, id, "a", "b", "clear", "c")
		var states [][]byte
		var last *pairedns.Session
		w := processSessions.start(r, options{}, func(ctx context.Context, s *pairedns.Session, m *rig.ReceivedMessage) error {
			assert.Equal(r, id, s.ID())
			assert.Equal(r, r.This.Side, s.Side())
			assert.Error(r, s.SetState(ctx, make([]byte, 300<<10)))
			state, err := s.State(ctx)
			assert.NoError(r, err)
			states, last = append(states, state), s
			if string(m.Body) == "clear" {
				return s.SetState(ctx, nil)
			}
			return s.SetState(ctx, slices.Concat(state, m.Body))
		})
		awaitEmpty(r, r.This)
		w.finish(r)
		require.Equal(r, [][]byte{nil, []byte("a"), []byte("ab"), nil}, states)
		r.RequireCode(last.SetState(r.Ctx, nil), azservicebus.CodeLockLost)
		require.Error(r, (&pairedns.Session{}).SetState(r.Ctx, nil))

		control, err := acceptWithSDK(r, id)
		require.NoError(r, err)
		state, err := control.GetSessionState(r.Ctx, nil)
		require.NoError(r, err)
		require.Equal(r, "c", string(state))
	})
}

func TestNoMessageOvertakesOneThatFailed(t *testing.T) {
	throttle := func(d time.Duration) func(*fakebus.Namespace) {
		return func(ns *fakebus.Namespace) {
			ns.SetManners(fakebus.Manners{ThrottleSettlements: true})
			time.AfterFunc(d, func() { ns.SetManners(fakebus.Manners{}) })
		}
	}
	for name, result := range map[string]error{"abandoned": errors.New("no stock"), "completed": nil} {
		t.Run(name, func(t *testing.T) {
			rig.OnEachSideWith(t, map[string]func(*fakebus.Namespace){
				"with no fault": func(*fakebus.Namespace) {},
				"throttled":     throttle(3 * time.Second),
				"refused": func(ns *fakebus.Namespace) {
					throttle(time.Second)(ns)
					ns.Break("orders", rig.Fault{Error: "com.microsoft:entity-disabled", OnSend: true})
					time.AfterFunc(15*time.Second, func() { ns.Mend("orders") })
				},
				"detached":  func(ns *fakebus.Namespace) { ns.DetachLinks("") },
				"dropped":   (*fakebus.Namespace).DropConnections,
				"half dead": (*fakebus.Namespace).FreezeConnections,
			}, func(r *rig.ReceiverRig, strike func(*fakebus.Namespace)) {
				processSessions.prepare(r, 0)
				r.Latency(10 * time.Millisecond)
				stockIn(r, r.This, "cart", "a", "b", "c")
				struck := false
				w := processSessions.start(r, options{MaxConcurrent: 4}, func(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
					assert.Equal(r, string(m.Body), string(r.This.Messages("orders")[0].GetData()), "an earlier message is still there")
					if string(m.Body) != "b" || struck {
						return nil
					}
					struck = true
					strike(r.This.Namespace)
					return result
				})
				awaitEmpty(r, r.This)
				require.NoError(r, w.stop())
				require.Equal(r, []string{"a", "b", "c"}, slices.Compact(w.seen()))
			})
		})
	}
}

func TestAnEmptySessionIsLeftAfterSessionIdleTimeout(t *testing.T) {
	rig.OnEachSideWith(t, map[string][2]time.Duration{"default": {0, time.Second}, "longer than the lock": {time.Minute, time.Minute}},
		func(r *rig.ReceiverRig, idle [2]time.Duration) {
			processSessions.prepare(r, 5*time.Second)
			w := processSessions.start(r, options{SessionIdleTimeout: idle[0]}, taking(0))
			for range 2 {
				stockIn(r, r.This, "cart", "a")
				require.Zero(r, rig.Took(func() { awaitEmpty(r, r.This) }))
				rig.Pass(idle[1] - time.Millisecond)
				_, err := acceptWithSDK(r, "cart")
				require.Error(r, err)
			}
			rig.Pass(time.Millisecond)
			_, err := acceptWithSDK(r, "cart")
			require.NoError(r, err)
			w.finish(r)
		})
}

func TestAnEmptySessionKeepsNoOtherWaiting(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 0)
		stockApart(r, r.This, rig.Numbered("session", 20)...)
		w := processSessions.start(r, options{SessionIdleTimeout: time.Hour}, taking(0))
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), time.Second)
		w.finish(r)
	})
}

func TestBusySessionsTakeTurns(t *testing.T) {
	for _, roundTrip := range []time.Duration{2 * time.Millisecond, 150 * time.Millisecond} {
		t.Run(fmt.Sprint(roundTrip), func(t *testing.T) {
			rig.OnEachSide(t, func(r *rig.ReceiverRig) {
				processSessions.prepare(r, 0)
				r.Latency(roundTrip)
				for i, id := range rig.Numbered("session", 7) { // the service gives the session with the oldest message first
					stockIn(r, []rig.ReceiverSide{r.This, r.This, r.Other}[i%3], id, rig.Numbered(id, 150)...)
				}
				var mu sync.Mutex
				handled := map[string][]string{}
				w := processSessions.start(r, options{MaxConcurrent: 2}, func(_ context.Context, s *pairedns.Session, m *rig.ReceivedMessage) error {
					time.Sleep(200*time.Millisecond + 10*roundTrip)
					mu.Lock()
					defer mu.Unlock()
					assert.EqualValues(r, 1, m.DeliveryCount)
					handled[s.ID()] = append(handled[s.ID()], string(m.Body))
					return nil
				})
				rig.Pass(100 * (200*time.Millisecond + 11*roundTrip))
				w.finish(r)
				require.Len(r, handled, 7)
				for id, bodies := range handled {
					require.Equal(r, rig.Numbered(id, len(bodies)), bodies)
					require.Greater(r, len(bodies), 10, id)
				}
				require.Greater(r, len(w.seen()), 160, "of 200 with no turns")
				require.Equal(r, 2, w.peak)
			})
		})
	}
}

func TestOneSessionIDIsNeverHandledFromBothSidesAtOnce(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 5*time.Second)
		r.Latency(10 * time.Millisecond)
		stockIn(r, r.This, "cart", rig.Numbered("this", 5)...)
		stockIn(r, r.Other, "cart", rig.Numbered("other", 5)...)
		w := processSessions.start(r, options{MaxConcurrent: 8}, func(context.Context, *pairedns.Session, *rig.ReceivedMessage) error {
			time.Sleep(7 * time.Second) // even once its lock is lost
			return nil
		})
		rig.Pass(10 * time.Second)
		require.ElementsMatch(r, []string{"this 0", "other 0"}, w.seen())
		r.This.DetachLinks("")
		r.Other.DetachLinks("")
		awaitEmpty(r, r.This, r.Other)
		require.NoError(r, w.stop())
		require.Equal(r, 1, w.peak)
	})
}

func TestPingsAndASideThatDeliversNothingUseNoHandler(t *testing.T) {
	rig.BubbleWith(t, &fakebus.Options{DeliverPings: true}, nil, func(base *rig.Rig) {
		r := base.WithStandby()
		processSessions.prepare(r, 0)
		r.Secondary.SetManners(fakebus.Manners{StallReceivers: true})
		stockApart(r, r.Other, rig.Numbered("stalled", 3)...)
		for _, id := range rig.Numbered("ping", 5) {
			r.StockWith(r.This, &amqp.Message{Properties: &amqp.MessageProperties{GroupID: &id, ContentType: new("application/vnd.ms-servicebus-ping")}})
		}
		stockIn(r, r.This, "ping 4", "after a ping")
		stockApart(r, r.This, "job")
		w := processSessions.start(r, options{}, taking(0))
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), 100*time.Millisecond)
		require.ElementsMatch(r, []string{"after a ping", "job"}, w.seen())

		r.Secondary.SetManners(fakebus.Manners{})
		awaitEmpty(r, r.Other)
		w.finish(r)
	})
}
