package transport

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const hurry = 100 * time.Millisecond

// bulky is more than any buffer between a call and the socket takes.
var bulky = map[string]any{"note": strings.Repeat("x", 30_000)}

type receiverCall func(ctx context.Context, r *rig.ReceiverRig, m *rig.ReceivedMessage) error

var settlements = map[string]receiverCall{
	"complete": func(ctx context.Context, r *rig.ReceiverRig, m *rig.ReceivedMessage) error {
		return r.CompleteMessage(ctx, m, nil)
	},
	"abandon": func(ctx context.Context, r *rig.ReceiverRig, m *rig.ReceivedMessage) error {
		return r.AbandonMessage(ctx, m, &azservicebus.AbandonMessageOptions{PropertiesToModify: bulky})
	},
	"defer": func(ctx context.Context, r *rig.ReceiverRig, m *rig.ReceivedMessage) error {
		return r.DeferMessage(ctx, m, &azservicebus.DeferMessageOptions{PropertiesToModify: bulky})
	},
	"dead-letter": func(ctx context.Context, r *rig.ReceiverRig, m *rig.ReceivedMessage) error {
		return r.DeadLetterMessage(ctx, m, &azservicebus.DeadLetterOptions{PropertiesToModify: bulky})
	},
	"renew": func(ctx context.Context, r *rig.ReceiverRig, m *rig.ReceivedMessage) error {
		return r.RenewMessageLock(ctx, m, nil)
	},
}

func requireEndsWithItsContext(r *rig.Rig, call func(context.Context) error) {
	r.Helper()
	var err error
	require.LessOrEqual(r, rig.Took(func() { err = call(r.Within(hurry)) }), hurry)
	require.ErrorIs(r, err, context.DeadlineExceeded)
}

// takeAll returns so many messages from this side.
func takeAll(r *rig.ReceiverRig, count int) (held []*rig.ReceivedMessage) {
	r.Stock(r.This, rig.Numbered("held", count)...)
	for len(held) < count {
		held = append(held, r.Take(count-len(held))...)
	}
	return held
}

func TestSettlingEndsWithItsContextWhileWritesBlock(t *testing.T) {
	for name, before := range map[string]func(*rig.ReceiverRig){
		"a busy connection":  func(*rig.ReceiverRig) {},
		"a quiet connection": func(*rig.ReceiverRig) { rig.Pass(time.Second) },
		"the link has ended": func(r *rig.ReceiverRig) {
			r.This.DetachLinks("")
			rig.Pass(time.Second)
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, settlements, func(base *rig.Rig, call receiverCall) {
				r := base.WithStandby()
				held := takeAll(r, 40)
				require.NoError(r, r.RenewMessageLock(r.Ctx, held[0], nil))
				before(r)
				r.This.BlockWrites(true)
				for _, m := range held {
					requireEndsWithItsContext(base, func(ctx context.Context) error { return call(ctx, r, m) })
				}
			})
		})
	}
}

func TestSettlingWithNoDeadlineEndsWhileWritesBlock(t *testing.T) {
	rig.Cases(t, settlements, func(base *rig.Rig, call receiverCall) {
		r := base.WithStandby()
		m := r.TakeFrom(r.This)
		rig.Pass(time.Second)
		r.This.BlockWrites(true)
		// It may fail, or succeed on a new connection.
		require.LessOrEqual(r, rig.Took(func() { _ = call(r.Ctx, r, m) }), 2*rig.AttemptTimeout)
		r.Stock(r.This, "next")
		require.Less(r, rig.Took(func() { r.Take(1) }), 2*rig.AttemptTimeout)
	})
}

func TestReceivingAndClosingEndWithTheirContextsWhileWritesBlock(t *testing.T) {
	rig.Cases(t, map[string]azservicebus.ReceiveMode{
		"peek-lock": azservicebus.ReceiveModePeekLock, "receive-and-delete": azservicebus.ReceiveModeReceiveAndDelete,
	}, func(base *rig.Rig, mode azservicebus.ReceiveMode) {
		r := base.WithStandby()
		r.Reopen(&azservicebus.ReceiverOptions{ReceiveMode: mode})
		r.FindNothing(2, time.Second)
		r.This.BlockWrites(true)
		r.Other.BlockWrites(true)
		r.Stock(r.This, "on the credit that was left")
		require.LessOrEqual(r, rig.Took(func() {
			messages, err := r.ReceiveMessages(r.Within(hurry), 1, nil)
			require.NoError(r, err)
			require.Len(r, messages, 1)
		}), hurry)
		for most := 3; most < 20; most++ {
			requireEndsWithItsContext(base, func(ctx context.Context) error {
				_, err := r.ReceiveMessages(ctx, most, nil)
				return err
			})
		}
		require.LessOrEqual(r, rig.Took(func() { _ = r.Close(r.Within(hurry)) }), hurry) // in time, or cut short
	})
}

func TestOneCallsDeadlineCutsNoConnectionWhileWritesBlock(t *testing.T) {
	rig.Cases(t, settlements, func(base *rig.Rig, call receiverCall) {
		r := base.WithStandby()
		held := takeAll(r, 2)
		rig.Pass(time.Second)
		r.This.BlockWrites(true)
		requireEndsWithItsContext(base, func(ctx context.Context) error { return call(ctx, r, held[0]) })
		rig.Pass(time.Second)
		r.This.BlockWrites(false)
		require.NoError(r, call(r.Ctx, r, held[1]))
		require.Equal(r, 1, r.This.Counts("").Dials)
	})
}

func TestASendersCallsEndWithTheirContextsWhileWritesBlock(t *testing.T) {
	rig.Cases(t, map[string]func(ctx context.Context, r *rig.Rig, s *pairedns.Sender) error{
		"send": func(ctx context.Context, _ *rig.Rig, s *pairedns.Sender) error {
			return s.Send(ctx, "orders", rig.Text(largeBody))
		},
		"first send": func(ctx context.Context, _ *rig.Rig, s *pairedns.Sender) error {
			return s.Send(ctx, "invoices", rig.Text(largeBody))
		},
		"parking": func(ctx context.Context, _ *rig.Rig, s *pairedns.Sender) error {
			return s.Send(ctx, "parked", rig.Text(largeBody))
		},
		"batch": func(ctx context.Context, r *rig.Rig, s *pairedns.Sender) error {
			e := r.Entity(s, "orders")
			return e.SendMessageBatch(ctx, batchOf(r, e, largeBody[:100_000]), nil)
		},
		"schedule": func(ctx context.Context, r *rig.Rig, s *pairedns.Sender) error {
			return schedule(ctx, r.Entity(s, "orders"))
		},
		"cancel": func(ctx context.Context, r *rig.Rig, s *pairedns.Sender) error {
			return r.Entity(s, "orders").CancelScheduledMessages(ctx, []int64{1}, nil)
		},
	}, func(r *rig.Rig, call func(context.Context, *rig.Rig, *pairedns.Sender) error) {
		s := r.Pair(rig.Options{EnableSyphon: true, BacklogQueueCount: 1})
		require.NoError(r, s.FailOver("parked"))
		sendToEach(r, s, []string{"orders", "parked"}, time.Second)
		require.NoError(r, schedule(r.Ctx, r.Entity(s, "orders")))
		rig.Pass(time.Second)
		r.Primary.BlockWrites(true)
		r.Secondary.BlockWrites(true)
		for range 10 {
			requireEndsWithItsContext(r, func(ctx context.Context) error { return call(ctx, r, s) })
		}
		require.LessOrEqual(r, rig.Took(func() { _ = s.Close(r.Within(hurry)) }), hurry) // in time, or cut short
	})
}
