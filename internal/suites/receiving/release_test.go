package receiving

import (
	"context"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// leaveCredit has a call return one message, and leave credit for nine more.
func leaveCredit(r *rig.ReceiverRig) {
	r.Stock(r.This, "first")
	r.Consume(1, 10)
}

func TestAMessageThatComesWhileOthersAreHandledGoesToTheNextCall(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		leaveCredit(r)
		r.Stock(r.This, "late")
		rig.Pass(700 * time.Millisecond)
		require.Equal(r, []string{"late"}, r.Consume(1, 10))
		require.Equal(r, 2, r.This.Counts("orders").Delivered)
	})
}

func TestWhatNobodyReceivesGoesToOtherConsumers(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		leaveCredit(r)
		r.Stock(r.This, "a", "b")
		rig.Pass(750 * time.Millisecond)
		r.RequireUntouched(r.This, "a", "b")
	})
}

// consumers make the two kinds of receiver, each with a connection of its own.
var consumers = map[string]func(*rig.ReceiverRig) rig.Consumer{
	"the SDK": func(r *rig.ReceiverRig) rig.Consumer {
		plain, err := r.Factory(r.This.Namespace).Client().NewReceiverForQueue("orders", nil)
		require.NoError(r, err)
		return plain
	},
	"a Receiver": func(r *rig.ReceiverRig) rig.Consumer {
		r.This.Factory, r.Other.Factory = r.Factory(r.This.Namespace), r.Factory(r.Other.Namespace)
		r.Reopen(nil)
		return r.Receiver
	},
}

func TestReplicasThatAreNotWaitingDelayNoMessage(t *testing.T) {
	for name, busy := range map[string]bool{"after a call that timed out": false, "while they handle a message": true} {
		t.Run(name, func(t *testing.T) {
			rig.OnEachSideWith(t, consumers, func(r *rig.ReceiverRig, open func(*rig.ReceiverRig) rig.Consumer) {
				for range 10 {
					replica := open(r)
					if busy {
						r.Stock(r.This, "long job")
					}
					_, err := replica.ReceiveMessages(r.Within(100*time.Millisecond), 10, nil)
					require.Equal(r, busy, err == nil, "%v", err)
					rig.Pass(time.Second)
				}
				waiter := open(r)
				waiting := rig.Later(func() error {
					_, err := waiter.ReceiveMessages(r.Ctx, 1, nil)
					return err
				})
				rig.Pass(time.Second)
				r.Stock(r.This, "urgent")
				require.Zero(r, rig.Took(func() { require.NoError(r, waiting()) }))
			})
		})
	}
}

func TestASlowLinkBringsFewMessagesTwice(t *testing.T) {
	for name, work := range map[string]time.Duration{"slow handler": time.Second, "middling": 300 * time.Millisecond, "quick": 0} {
		t.Run(name, func(t *testing.T) {
			var deliveries, attaches [2]int
			var took [2]time.Duration
			for i, kind := range []string{"the SDK", "a Receiver"} {
				rig.Bubble(t, func(base *rig.Rig) {
					r := base.WithStandby()
					r.This.SetNetwork(fakebus.Network{Download: 1 << 20})
					for range 50 {
						r.StockWith(r.This, &amqp.Message{Data: [][]byte{make([]byte, 200<<10)}})
					}
					c := consumers[kind](r)
					took[i] = rig.Took(func() {
						for r.This.Depth("orders") > 0 {
							messages, err := c.ReceiveMessages(r.Within(time.Hour), 20, nil)
							require.NoError(r, err)
							for _, m := range messages {
								time.Sleep(work)
								require.NoError(r, c.CompleteMessage(r.Ctx, m, nil))
							}
						}
					})
					deliveries[i], attaches[i] = r.This.Counts("orders").Delivered, r.This.Counts("orders").Attaches
				})
			}
			t.Log("the SDK's and ours:", deliveries, attaches, took)
			require.LessOrEqual(t, deliveries[1], 70)
			require.LessOrEqual(t, attaches[1], 2)
			require.LessOrEqual(t, took[1], took[0]*11/10)
		})
	}
}

func TestASlowSideIsNeitherStarvedNorDownloadedAgainAndAgain(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.This.SetNetwork(fakebus.Network{Download: 200 << 10})
		for range 10 {
			r.StockWith(r.This, &amqp.Message{Data: [][]byte{make([]byte, 200<<10)}})
		}
		r.Stock(r.Other, rig.Numbered("near", 100)...)
		for range 26 {
			r.Consume(1, 1)
			rig.Pass(3 * time.Second)
		}
		require.Zero(r, r.This.Depth("orders"))
		require.LessOrEqual(r, r.This.Counts("orders").Delivered, 14)
	})
}

// releaseFaults keep a message that has come from being released.
var releaseFaults = map[string]func(*fakebus.Namespace){
	"throttled": func(ns *fakebus.Namespace) { ns.SetManners(fakebus.Manners{ThrottleSettlements: true}) },
	"detached":  func(ns *fakebus.Namespace) { ns.DetachLinks("") },
	"dropped":   (*fakebus.Namespace).DropConnections,
	"half dead": (*fakebus.Namespace).FreezeConnections,
	"refusing":  func(ns *fakebus.Namespace) { ns.Break("", rig.Refuse) },
}

func TestMessagesThatCannotBeReleasedGoToTheNextCallInOrder(t *testing.T) {
	rig.OnEachSideWith(t, releaseFaults, func(r *rig.ReceiverRig, strike func(*fakebus.Namespace)) {
		leaveCredit(r)
		bodies := rig.Numbered("job", 15)
		r.Stock(r.This, bodies...)
		rig.Pass(100 * time.Millisecond)
		strike(r.This.Namespace)
		rig.Pass(20 * time.Second)
		r.This.SetManners(fakebus.Manners{})
		r.This.Mend("")
		require.Equal(r, bodies, r.Consume(15, 4))
		require.Equal(r, 16, r.This.Counts("orders").Delivered)
	})
}

func TestMessagesThatCannotBeReleasedAreNotOvertakenWhileRenewalsFail(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		leaveCredit(r)
		bodies := rig.Numbered("job", 15)
		r.Stock(r.This, bodies...)
		rig.Pass(100 * time.Millisecond)
		r.This.DetachLinks("")
		rig.Pass(time.Second)
		r.This.Break("orders", rig.Fault{Error: amqp.ErrCondInternalError, OnSend: true})
		time.AfterFunc(15*time.Second, func() { r.This.Mend("orders") })
		require.Equal(r, bodies, r.Consume(15, 4))
	})
}

func TestAMessageThatCannotBeReleasedIsNotKeptFromOthersForGood(t *testing.T) {
	rig.OnEachSideWith(t, releaseFaults, func(r *rig.ReceiverRig, strike func(*fakebus.Namespace)) {
		leaveCredit(r)
		r.Stock(r.This, "late")
		rig.Pass(100 * time.Millisecond)
		strike(r.This.Namespace)
		rig.Pass(2 * time.Minute)
		r.This.SetManners(fakebus.Manners{})
		r.This.Mend("")

		taken := r.Take(10)
		require.Len(r, taken, 1)
		require.EqualValues(r, 2, taken[0].DeliveryCount, "it must have come again, with a new lock")
		require.NoError(r, r.CompleteMessage(r.Ctx, taken[0], nil))
		_, err := r.ReceiveMessages(r.Within(2*time.Minute), 10, nil)
		require.ErrorIs(r, err, context.DeadlineExceeded)
	})
}
