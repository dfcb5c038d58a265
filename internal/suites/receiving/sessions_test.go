package receiving

import (
	"context"
	"errors"
	"slices"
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

func TestAHandlerThatHangsKeepsItsSessionFromNoOtherReplica(t *testing.T) {
	looks := map[string]time.Duration{"a replica that waits": 20 * time.Second, "a replica that looks briefly": 300 * time.Millisecond}
	rig.OnEachSideWith(t, looks, func(r *rig.ReceiverRig, look time.Duration) {
		processSessions.prepare(r, 5*time.Second)
		r.Latency(10 * time.Millisecond)
		stockIn(r, r.This, "cart", "hangs", "next")
		unblock := make(chan struct{})
		defer close(unblock)
		stuck := processSessions.start(r, options{MaxConcurrent: 8, MaxLockRenewal: 10 * time.Second}, func(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
			if string(m.Body) == "hangs" {
				<-unblock
			}
			return nil
		})
		rig.Pass(time.Second)
		stockIn(r, r.Other, "cart", "on the standby")
		rig.Pass(time.Minute)
		for _, body := range rig.Numbered("other", 10) {
			stockApart(r, r.This, body)
			rig.Pass(1300 * time.Millisecond)
			require.Contains(r, stuck.seen(), body, "other sessions go on")
		}
		require.Less(r, r.This.Counts("orders").Attaches, 100)

		r.Reopen(nil)
		var taken []string
		for range time.Minute / (look + time.Second) {
			replica := processSessions.start(r, options{}, taking(0))
			rig.Pass(look)
			replica.finish(r)
			taken = append(taken, replica.seen()...)
			rig.Pass(time.Second)
		}
		require.ElementsMatch(r, []string{"hangs", "next", "on the standby"}, taken)
		require.NotContains(r, stuck.seen(), "next")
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

func TestASubscriptionsSessionsAreHandled(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.This.CreateTopic("orders", nil)
		r.This.CreateSubscription("orders", "audit", &fakebus.QueueOptions{RequiresSession: true, LockDuration: 5 * time.Second})
		r.Other.Delete("orders")
		stockIn(r, r.This, "cart", "a", "b")
		primary, secondary := r.Factories()
		r.Adopt(pairedns.NewReceiverForSubscription(primary, secondary, "orders", "audit", nil))
		w := processSessions.start(r, options{}, func(ctx context.Context, s *pairedns.Session, m *rig.ReceivedMessage) error {
			time.Sleep(8 * time.Second)
			return s.SetState(ctx, m.Body)
		})
		require.NoError(r, r.This.WaitDepth(r.Within(time.Minute), "orders/Subscriptions/audit", 0))
		require.NoError(r, w.stop())
		require.Equal(r, []string{"a", "b"}, w.seen())
	})
}

func TestASessionThatEndsUnderItsHandlerIsReportedOnce(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 0)
		stockApart(r, r.This, "job")
		w := processSessions.start(r, options{}, func(context.Context, *pairedns.Session, *rig.ReceivedMessage) error {
			time.Sleep(2 * time.Second)
			return nil
		})
		rig.Pass(time.Second)
		r.This.DetachLinks("orders")
		awaitEmpty(r, r.This)
		require.NoError(r, w.stop())
		require.Len(r, w.failures[r.This.Side], 1)
		r.RequireCode(w.failures[r.This.Side][0], azservicebus.CodeLockLost)
	})
}

func TestWaitingForASessionReportsNothing(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 0)
		r.Latency(20 * time.Millisecond)
		w := processSessions.start(r, options{}, taking(0))
		rig.Pass(20 * time.Minute) // the service closes a connection that has no links, at any point of an accept
		stockApart(r, r.This, "job")
		awaitEmpty(r, r.This)
		rig.Pass(time.Second)
		r.This.DropConnections()
		rig.Pass(time.Second)
		w.finish(r)
	})
}

// With a huge MaxConcurrent each session that has a message gets a link. This opens them without the handlers.
func TestMoreSessionsCanBeLockedThanAConnectionHasLinks(t *testing.T) {
	rig.Bubble(t, func(base *rig.Rig) {
		r := base.WithStandby()
		processSessions.prepare(r, 0)
		orders, closeOrders := openOrders(r)
		defer closeOrders()
		for i, id := range rig.Numbered("session", 5000) {
			session, err := orders.AcceptSession(id)
			require.NoError(r, err)
			if i%1000 == 999 {
				require.NoError(r, session.Renew())
			}
		}
		require.Equal(r, 2, r.Primary.Counts("").Dials)
	})
}
