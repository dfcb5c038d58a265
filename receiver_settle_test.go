package pairedns_test

import (
	"context"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// lockCalls are the calls that take a message.
var lockCalls = map[string]func(context.Context, consumer, *receivedMessage) error{
	"complete": func(ctx context.Context, c consumer, m *receivedMessage) error { return c.CompleteMessage(ctx, m, nil) },
	"abandon":  func(ctx context.Context, c consumer, m *receivedMessage) error { return c.AbandonMessage(ctx, m, nil) },
	"defer":    func(ctx context.Context, c consumer, m *receivedMessage) error { return c.DeferMessage(ctx, m, nil) },
	"dead-letter": func(ctx context.Context, c consumer, m *receivedMessage) error {
		return c.DeadLetterMessage(ctx, m, nil)
	},
	"renew": func(ctx context.Context, c consumer, m *receivedMessage) error {
		return c.RenewMessageLock(ctx, m, nil)
	},
}

func TestAMessageIsSettledWhereItCameFrom(t *testing.T) {
	onEachSideWith(t, map[string]func(*receiverRig){
		"on its link":          func(*receiverRig) {},
		"after a detach":       func(r *receiverRig) { r.this.DetachLinks("") },
		"after a drop":         func(r *receiverRig) { r.this.DropConnections() },
		"when half dead":       func(r *receiverRig) { r.this.FreezeConnections() },
		"after a reconnection": func(r *receiverRig) { r.this.DropConnections(); r.findNothing(1, time.Second) },
		"after an outage": func(r *receiverRig) {
			r.this.Break("", refuse)
			r.findNothing(1, 20*time.Second)
			r.this.Mend("")
		},
		"after throttling": func(r *receiverRig) {
			r.this.SetManners(fakebus.Manners{ThrottleSettlements: true})
			time.AfterFunc(3*time.Second, func() { r.this.SetManners(fakebus.Manners{}) })
		},
	}, func(r *receiverRig, meanwhile func(*receiverRig)) {
		r.stock(r.this, "completed", "abandoned", "deferred", "dead")
		m := r.take(4)
		pass(10 * time.Second)
		meanwhile(r)
		note := map[string]any{"note": int64(7)}

		require.NoError(r, r.CompleteMessage(r.ctx, m[0], nil))
		require.NoError(r, r.RenewMessageLock(r.ctx, m[1], nil))
		require.WithinDuration(r, time.Now().Add(time.Minute), *m[1].LockedUntil, time.Millisecond)
		require.NoError(r, r.DeferMessage(r.ctx, m[2], &azservicebus.DeferMessageOptions{PropertiesToModify: note}))
		require.NoError(r, r.DeadLetterMessage(r.ctx, m[3], &azservicebus.DeadLetterOptions{
			Reason: new("Stale"), ErrorDescription: new("too old"), PropertiesToModify: note,
		}))
		require.NoError(r, r.AbandonMessage(r.ctx, m[1], &azservicebus.AbandonMessageOptions{PropertiesToModify: note}))

		require.Equal(r, []string{"abandoned", "deferred"}, bodies(r.this.Messages("orders")))
		require.Equal(r, map[string]any{"note": int64(7), "DeadLetterReason": "Stale", "DeadLetterErrorDescription": "too old"},
			r.this.DeadLetters("orders")[0].ApplicationProperties)
		again := r.take(4)
		require.Len(r, again, 1)
		require.EqualValues(r, 2, again[0].DeliveryCount)
		require.Equal(r, note, again[0].ApplicationProperties)

		plain, err := r.NewSideReceiver(r.SideOf(m[2]))
		require.NoError(r, err)
		recalled, err := plain.ReceiveDeferredMessages(r.ctx, []int64{*m[2].SequenceNumber}, nil)
		require.NoError(r, err)
		require.Equal(r, note, recalled[0].ApplicationProperties)
		require.NoError(r, plain.CompleteMessage(r.ctx, recalled[0], nil))
	})
}

func TestALostLockHasTheSDKsCode(t *testing.T) {
	onEachSideWith(t, lockCalls, func(r *receiverRig, call func(context.Context, consumer, *receivedMessage) error) {
		settled, expired := r.takeFrom(r.this), r.takeFrom(r.this)
		require.NoError(r, r.CompleteMessage(r.ctx, settled, nil))
		r.requireCode(call(r.ctx, r, settled), azservicebus.CodeLockLost)
		pass(2 * time.Minute)
		for range 2 { // go-amqp would report the second a success
			r.requireCode(call(r.ctx, r, expired), azservicebus.CodeLockLost)
		}
	})
}

func TestNilAndForeignMessagesAreRefused(t *testing.T) {
	onEachSideWith(t, lockCalls, func(r *receiverRig, call func(context.Context, consumer, *receivedMessage) error) {
		anothers := r.takeFrom(r.this)
		r.reopen(nil)
		r.stock(r.this, "the SDK's")
		plain, err := r.NewSideReceiver(r.this.name)
		require.NoError(r, err)
		theirs, err := plain.ReceiveMessages(r.ctx, 1, nil)
		require.NoError(r, err)

		require.ErrorContains(r, call(r.ctx, r, nil), "is nil")
		require.Empty(r, r.SideOf(nil))
		for _, m := range []*receivedMessage{{}, {RawAMQPMessage: &azservicebus.AMQPAnnotatedMessage{}}, anothers, theirs[0]} {
			require.ErrorContains(r, call(r.ctx, r, m), "did not come from this Receiver")
			require.Empty(r, r.SideOf(m))
		}
		require.Equal(r, 2, r.this.Depth("orders"))
	})
}

func TestACopyOfAMessageCanBeSettled(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		duplicate := *r.takeFrom(r.this)
		runtime.GC()
		runtime.GC()
		require.NoError(r, r.CompleteMessage(r.ctx, &duplicate, nil))
		require.Equal(r, r.this.name, r.SideOf(&duplicate))
	})
}

func TestWhatASettlementCarriesCannotEndTheConnection(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		m := r.takeFrom(r.this)
		for _, value := range []any{struct{}{}, time.Second, (*string)(nil)} {
			err := r.AbandonMessage(r.ctx, m, &azservicebus.AbandonMessageOptions{PropertiesToModify: map[string]any{"bad": value}})
			require.ErrorContains(r, err, "PropertiesToModify")
		}
		require.NoError(r, r.DeadLetterMessage(r.ctx, m, &azservicebus.DeadLetterOptions{ErrorDescription: new(strings.Repeat("x", 70<<10))}))
		require.Len(r, r.this.DeadLetters("orders"), 1)
		require.Equal(r, 1, r.this.Counts("").Dials)
	})
}

func TestSettlingEndsByItsDeadline(t *testing.T) {
	onEachSideWith(t, lockCalls, func(r *receiverRig, call func(context.Context, consumer, *receivedMessage) error) {
		m := r.takeFrom(r.this)
		r.this.Break("", silent)
		for range 20 { // on the link, by token, and while a new connection is dialled
			require.LessOrEqual(r, took(func() { require.Error(r, call(r.within(time.Second), r, m)) }), time.Second)
		}
	})
}

func TestSettlingOnADeadSideDoesNotHoldUpAConsumer(t *testing.T) {
	onEachSideWith(t, map[string]fault{"refusing": refuse, "silent": silent}, func(r *receiverRig, f fault) {
		r.stock(r.this, numbered("doomed", 50)...)
		messages := r.take(50)
		r.this.Break("", f)
		require.LessOrEqual(r, took(func() {
			for _, m := range messages {
				var coded *azservicebus.Error
				require.ErrorAs(r, r.CompleteMessage(r.ctx, m, nil), &coded)
			}
		}), 13*time.Second, "for all of them")
		r.this.Mend("")
		require.EqualValues(r, 2, r.take(1)[0].DeliveryCount)
	})
}

func TestASilentSideKeepsNobodyFromTheOthersMessages(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.findNothing(1, time.Second) // so that both are connected
		r.stock(r.this, numbered("held up", 10)...)
		messages := r.take(10)
		r.this.FreezeConnections()
		r.stock(r.other, "waiting")
		require.LessOrEqual(r, took(func() {
			for _, m := range messages {
				r.requireCode(r.CompleteMessage(r.ctx, m, nil), azservicebus.CodeTimeout)
			}
			r.consume(1, 1)
		}), 600*time.Millisecond)
		pass(15 * time.Second)
		require.Zero(r, r.this.Depth("orders"), "the settlements went on")
	})
}

func TestAFarSideIsNotTakenForASilentOne(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.this.SetLatency(700 * time.Millisecond)
		m := r.takeFrom(r.this)
		r.takeFrom(r.other)
		require.NoError(r, r.CompleteMessage(r.ctx, m, nil))
	})
}
