package receiving

import (
	"context"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// lockCalls are the calls that take a message.
var lockCalls = map[string]func(context.Context, rig.Consumer, *rig.ReceivedMessage) error{
	"complete": func(ctx context.Context, c rig.Consumer, m *rig.ReceivedMessage) error {
		return c.CompleteMessage(ctx, m, nil)
	},
	"abandon": func(ctx context.Context, c rig.Consumer, m *rig.ReceivedMessage) error {
		return c.AbandonMessage(ctx, m, nil)
	},
	"defer": func(ctx context.Context, c rig.Consumer, m *rig.ReceivedMessage) error {
		return c.DeferMessage(ctx, m, nil)
	},
	"dead-letter": func(ctx context.Context, c rig.Consumer, m *rig.ReceivedMessage) error {
		return c.DeadLetterMessage(ctx, m, nil)
	},
	"renew": func(ctx context.Context, c rig.Consumer, m *rig.ReceivedMessage) error {
		return c.RenewMessageLock(ctx, m, nil)
	},
}

func TestAMessageIsSettledWhereItCameFrom(t *testing.T) {
	rig.OnEachSideWith(t, map[string]func(*rig.ReceiverRig){
		"on its link":          func(*rig.ReceiverRig) {},
		"after a detach":       func(r *rig.ReceiverRig) { r.This.DetachLinks("") },
		"after a drop":         func(r *rig.ReceiverRig) { r.This.DropConnections() },
		"when half dead":       func(r *rig.ReceiverRig) { r.This.FreezeConnections() },
		"after a reconnection": func(r *rig.ReceiverRig) { r.This.DropConnections(); r.FindNothing(1, time.Second) },
		"after an outage": func(r *rig.ReceiverRig) {
			r.This.Break("", rig.Refuse)
			r.FindNothing(1, 20*time.Second)
			r.This.Mend("")
		},
		"after throttling": func(r *rig.ReceiverRig) {
			r.This.SetManners(fakebus.Manners{ThrottleSettlements: true})
			time.AfterFunc(3*time.Second, func() { r.This.SetManners(fakebus.Manners{}) })
		},
	}, func(r *rig.ReceiverRig, meanwhile func(*rig.ReceiverRig)) {
		r.Stock(r.This, "completed", "abandoned", "deferred", "dead")
		m := r.Take(4)
		rig.Pass(10 * time.Second)
		meanwhile(r)
		note := map[string]any{"note": int64(7)}

		require.NoError(r, r.CompleteMessage(r.Ctx, m[0], nil))
		require.NoError(r, r.RenewMessageLock(r.Ctx, m[1], nil))
		require.WithinDuration(r, time.Now().Add(time.Minute), *m[1].LockedUntil, time.Millisecond)
		require.NoError(r, r.DeferMessage(r.Ctx, m[2], &azservicebus.DeferMessageOptions{PropertiesToModify: note}))
		require.NoError(r, r.DeadLetterMessage(r.Ctx, m[3], &azservicebus.DeadLetterOptions{
			Reason: new("Stale"), ErrorDescription: new("too old"), PropertiesToModify: note,
		}))
		require.NoError(r, r.AbandonMessage(r.Ctx, m[1], &azservicebus.AbandonMessageOptions{PropertiesToModify: note}))

		require.Equal(r, []string{"abandoned", "deferred"}, rig.Bodies(r.This.Messages("orders")))
		require.Equal(r, map[string]any{"note": int64(7), "DeadLetterReason": "Stale", "DeadLetterErrorDescription": "too old"},
			r.This.DeadLetters("orders")[0].ApplicationProperties)
		again := r.Take(4)
		require.Len(r, again, 1)
		require.EqualValues(r, 2, again[0].DeliveryCount)
		require.Equal(r, note, again[0].ApplicationProperties)

		plain, err := r.NewSideReceiver(r.SideOf(m[2]))
		require.NoError(r, err)
		recalled, err := plain.ReceiveDeferredMessages(r.Ctx, []int64{*m[2].SequenceNumber}, nil)
		require.NoError(r, err)
		require.Equal(r, note, recalled[0].ApplicationProperties)
		require.NoError(r, plain.CompleteMessage(r.Ctx, recalled[0], nil))
	})
}

func TestALostLockHasTheSDKsCode(t *testing.T) {
	rig.OnEachSideWith(t, lockCalls, func(r *rig.ReceiverRig, call func(context.Context, rig.Consumer, *rig.ReceivedMessage) error) {
		expired := r.TakeFrom(r.This)
		rig.Pass(2 * time.Minute)
		for range 2 { // go-amqp would report the second a success
			r.RequireCode(call(r.Ctx, r, expired), azservicebus.CodeLockLost)
		}
	})
}

func TestASecondSettlementDoesNothingAndSucceedsAsTheSDKsDoes(t *testing.T) {
	for name, first := range lockCalls {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, lockCalls, func(base *rig.Rig, second func(context.Context, rig.Consumer, *rig.ReceivedMessage) error) {
				r := base.WithStandby()
				plain, err := r.NewSideReceiver(r.This.Side)
				require.NoError(r, err)
				outcome := func(c rig.Consumer) (code azservicebus.Code, left [2]int) {
					r.This.CreateQueue("orders", nil)
					r.Stock(r.This, "job")
					m, err := c.ReceiveMessages(r.Within(time.Minute), 1, nil)
					require.NoError(r, err)
					require.NoError(r, first(r.Ctx, c, m[0]))
					if err := second(r.Ctx, c, m[0]); err != nil {
						var coded *azservicebus.Error
						require.ErrorAs(r, err, &coded)
						code = coded.Code
					}
					require.NoError(r, c.Close(r.Ctx))
					return code, [...]int{r.This.Depth("orders"), len(r.This.DeadLetters("orders"))}
				}
				wantCode, wantLeft := outcome(plain)
				code, left := outcome(r)
				require.Equal(r, wantCode, code)
				require.Equal(r, wantLeft, left)
			})
		})
	}
}

func TestSettlementsOfOneMessageThatOverlapAllSucceed(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.Latency(10 * time.Millisecond)
		m := r.TakeFrom(r.This)
		complete := func() error { return r.CompleteMessage(r.Ctx, m, nil) }
		for _, wait := range []func() error{rig.Later(complete), rig.Later(complete), rig.Later(complete)} {
			require.NoError(r, wait())
		}
		require.Equal(r, 1, r.This.Counts("orders").Completed)
	})
}

func TestAMessageWithNoLockTokenIsRefused(t *testing.T) {
	rig.OnEachSideWith(t, lockCalls, func(r *rig.ReceiverRig, call func(context.Context, rig.Consumer, *rig.ReceivedMessage) error) {
		require.ErrorContains(r, call(r.Ctx, r, nil), "is nil")
		require.Empty(r, r.SideOf(nil))
		for _, m := range []*rig.ReceivedMessage{{}, {RawAMQPMessage: &azservicebus.AMQPAnnotatedMessage{}}} {
			require.ErrorContains(r, call(r.Ctx, r, m), "no LockToken")
			require.Empty(r, r.SideOf(m))
		}
	})
}

func TestAMessageIsSettledByItsTokenAloneAsTheSDKDoes(t *testing.T) {
	rig.OnEachSideWith(t, lockCalls, func(r *rig.ReceiverRig, call func(context.Context, rig.Consumer, *rig.ReceivedMessage) error) {
		r.Stock(r.This, rig.Numbered("job", 6)...)
		m := r.Take(6)
		require.NoError(r, r.Close(r.Ctx))
		r.Reopen(nil)
		plain, err := r.NewSideReceiver(r.This.Side)
		require.NoError(r, err)
		rebuilt := func(i int) *rig.ReceivedMessage { return &rig.ReceivedMessage{LockToken: m[i].LockToken} }
		effect := func(c rig.Consumer, m *rig.ReceivedMessage) [5]int {
			before := r.This.Counts("orders")
			require.Zero(r, rig.Took(func() { require.NoError(r, call(r.Ctx, c, m)) }))
			after := r.This.Counts("orders")
			return [...]int{
				after.Completed - before.Completed, after.Abandoned - before.Abandoned, after.Deferred - before.Deferred,
				after.DeadLettered - before.DeadLettered, after.Renewals - before.Renewals,
			}
		}

		control := effect(plain, rebuilt(0))
		require.NotZero(r, control)
		require.Equal(r, control, effect(r, rebuilt(1)))
		require.Equal(r, control, effect(r, m[2]), "another Receiver's")
		require.Empty(r, r.SideOf(m[2]))
		unknown := &rig.ReceivedMessage{LockToken: [16]byte{1}}
		r.RequireCode(call(r.Ctx, r, unknown), azservicebus.CodeLockLost)

		r.Other.Delete("orders")
		require.Equal(r, control, effect(r, rebuilt(3)))
		r.RequireCode(call(r.Ctx, r, unknown), azservicebus.CodeLockLost)

		r.Other.Break("", rig.Silent)
		require.Equal(r, control, effect(r, rebuilt(4)))
		require.ErrorContains(r, call(r.Ctx, r, unknown), r.Other.Host(), "the side that is down may have the lock")
		require.Equal(r, 6, r.This.Counts("orders").Delivered, "settling asks for no message")
	})
}

func TestACopyOfAMessageCanBeSettled(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		duplicate := *r.TakeFrom(r.This)
		runtime.GC()
		runtime.GC()
		require.NoError(r, r.CompleteMessage(r.Ctx, &duplicate, nil))
		require.Equal(r, r.This.Side, r.SideOf(&duplicate))
	})
}

func TestWhatASettlementCarriesCannotEndTheConnection(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		m := r.TakeFrom(r.This)
		for _, value := range []any{struct{}{}, time.Second, (*string)(nil)} {
			err := r.AbandonMessage(r.Ctx, m, &azservicebus.AbandonMessageOptions{PropertiesToModify: map[string]any{"bad": value}})
			require.ErrorContains(r, err, "PropertiesToModify")
		}
		require.NoError(r, r.DeadLetterMessage(r.Ctx, m, &azservicebus.DeadLetterOptions{ErrorDescription: new(strings.Repeat("x", 70<<10))}))
		require.Len(r, r.This.DeadLetters("orders"), 1)
		require.Equal(r, 1, r.This.Counts("").Dials)
	})
}

func TestSettlingEndsByItsDeadline(t *testing.T) {
	rig.OnEachSideWith(t, lockCalls, func(r *rig.ReceiverRig, call func(context.Context, rig.Consumer, *rig.ReceivedMessage) error) {
		m := r.TakeFrom(r.This)
		r.This.Break("", rig.Silent)
		for range 20 { // on the link, by token, and while a new connection is dialled
			require.LessOrEqual(r, rig.Took(func() { require.Error(r, call(r.Within(time.Second), r, m)) }), time.Second)
		}
	})
}

func TestSettlingOnADeadSideDoesNotHoldUpAConsumer(t *testing.T) {
	rig.OnEachSideWith(t, map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent}, func(r *rig.ReceiverRig, f rig.Fault) {
		r.Stock(r.This, rig.Numbered("doomed", 50)...)
		messages := r.Take(50)
		r.This.Break("", f)
		require.LessOrEqual(r, rig.Took(func() {
			for _, m := range messages {
				var coded *azservicebus.Error
				require.ErrorAs(r, r.CompleteMessage(r.Ctx, m, nil), &coded)
			}
		}), 13*time.Second, "for all of them")
		r.This.Mend("")
		require.EqualValues(r, 2, r.Take(1)[0].DeliveryCount)
	})
}

func TestASilentSideKeepsNobodyFromTheOthersMessages(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.FindNothing(1, time.Second) // so that both are connected
		r.Stock(r.This, rig.Numbered("held up", 10)...)
		messages := r.Take(10)
		r.This.FreezeConnections()
		r.Stock(r.Other, "waiting")
		require.LessOrEqual(r, rig.Took(func() {
			for _, m := range messages {
				r.RequireCode(r.CompleteMessage(r.Ctx, m, nil), azservicebus.CodeTimeout)
			}
			r.Consume(1, 1)
		}), 600*time.Millisecond)
		rig.Pass(15 * time.Second)
		require.Zero(r, r.This.Depth("orders"), "the settlements went on")
		require.NoError(r, r.CompleteMessage(r.Ctx, messages[0], nil), "a caller that tries again learns that")
	})
}

func TestAFarSideIsNotTakenForASilentOne(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.This.SetLatency(700 * time.Millisecond)
		m := r.TakeFrom(r.This)
		r.TakeFrom(r.Other)
		require.NoError(r, r.CompleteMessage(r.Ctx, m, nil))
	})
}
