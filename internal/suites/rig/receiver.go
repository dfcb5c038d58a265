package rig

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

type ReceivedMessage = azservicebus.ReceivedMessage

// A ReceiverRig is a Receiver of "orders", which both namespaces have. Its tests speak of this
// side and the other, and most run once with each namespace as this one.
type ReceiverRig struct {
	*Rig
	*pairedns.Receiver
	This, Other ReceiverSide
	Lines       *Logbook
}

type ReceiverSide struct {
	*fakebus.Namespace
	Side    pairedns.Side
	Factory *pairedns.Factory
}

func OnEachSide(t *testing.T, test func(r *ReceiverRig)) {
	Cases(t, map[string]bool{"primary": false, "secondary": true}, func(r *Rig, swap bool) {
		rr := r.WithStandby()
		if swap {
			rr.This, rr.Other = rr.Other, rr.This
		}
		test(rr)
	})
}

// OnEachSideWith runs a test for each side and each named value.
func OnEachSideWith[T any](t *testing.T, values map[string]T, test func(r *ReceiverRig, value T)) {
	for name, value := range values {
		t.Run(name, func(t *testing.T) { OnEachSide(t, func(r *ReceiverRig) { test(r, value) }) })
	}
}

// WithStandby gives the receiver only the Listen right.
func (r *Rig) WithStandby() *ReceiverRig {
	r.Secondary.CreateQueue("orders", nil)
	side := func(ns *fakebus.Namespace, name pairedns.Side) ReceiverSide {
		return ReceiverSide{ns, name, r.Own(pairedns.NewFactoryFromConnectionString(ns.ConnectionStringWith(fakebus.Listen), FactoryOptions(ns)))}
	}
	rr := &ReceiverRig{
		Rig: r, Lines: &Logbook{},
		This: side(r.Primary, pairedns.SidePrimary), Other: side(r.Secondary, pairedns.SideSecondary),
	}
	rr.Reopen(nil)
	return rr
}

func (r *ReceiverRig) Factories() (primary, secondary *pairedns.Factory) {
	if r.This.Side == pairedns.SidePrimary {
		return r.This.Factory, r.Other.Factory
	}
	return r.Other.Factory, r.This.Factory
}

// Reopen makes another Receiver the rig's.
func (r *ReceiverRig) Reopen(options *azservicebus.ReceiverOptions) {
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(r.Lines, nil)))
	primary, secondary := r.Factories()
	r.Adopt(pairedns.NewReceiverForQueue(primary, secondary, "orders", options))
}

func (r *ReceiverRig) Adopt(receiver *pairedns.Receiver, err error) {
	require.NoError(r, err)
	r.Receiver = receiver
	r.Cleanup(func() { require.NoError(r, receiver.Close(context.Background())) })
}

// Stock puts messages in a side's queue.
func (r *ReceiverRig) Stock(side ReceiverSide, bodies ...string) {
	for _, body := range bodies {
		r.StockWith(side, &amqp.Message{Data: [][]byte{[]byte(body)}})
	}
}

func (r *ReceiverRig) StockWith(side ReceiverSide, m *amqp.Message) {
	encoded, err := m.MarshalBinary()
	require.NoError(r, err)
	require.NoError(r, side.Put("orders", encoded))
}

// Take returns what one call does, which must come within an hour.
func (r *ReceiverRig) Take(most int) []*ReceivedMessage {
	r.Helper()
	messages, err := r.ReceiveMessages(r.Within(time.Hour), most, nil)
	require.NoError(r, err)
	require.NotEmpty(r, messages)
	require.LessOrEqual(r, len(messages), most)
	return messages
}

// TakeFrom passes one message through a side.
func (r *ReceiverRig) TakeFrom(side ReceiverSide) *ReceivedMessage {
	r.Helper()
	r.Stock(side, "one")
	m := r.Take(1)[0]
	require.Equal(r, side.Side, r.SideOf(m))
	return m
}

// Consume receives and completes so many messages, each on its first delivery.
func (r *ReceiverRig) Consume(count, most int) (bodies []string) {
	r.Helper()
	for len(bodies) < count {
		for _, m := range r.Take(most) {
			require.EqualValues(r, 1, m.DeliveryCount, "%s", m.Body)
			require.NoError(r, r.CompleteMessage(r.Ctx, m, nil))
			bodies = append(bodies, string(m.Body))
		}
	}
	return bodies
}

// FindNothing makes a call that times out, and leaves so much credit on each side.
func (r *ReceiverRig) FindNothing(most int, wait time.Duration) {
	r.Helper()
	messages, err := r.ReceiveMessages(r.Within(wait), most, nil)
	require.ErrorIs(r, err, context.DeadlineExceeded)
	require.Empty(r, messages)
}

// RequireUntouched checks that another consumer gets these messages at once, on their first delivery.
func (r *ReceiverRig) RequireUntouched(side ReceiverSide, bodies ...string) {
	r.Helper()
	plain, err := r.Factory(side.Namespace).Client().NewReceiverForQueue("orders", nil)
	require.NoError(r, err)
	messages, err := plain.ReceiveMessages(r.Within(2*time.Second), len(bodies), nil)
	require.NoError(r, err)
	var got []string
	for _, m := range messages {
		require.EqualValues(r, 1, m.DeliveryCount)
		got = append(got, string(m.Body))
	}
	require.Equal(r, bodies, got)
}

func (r *ReceiverRig) RequireCode(err error, code azservicebus.Code) {
	r.Helper()
	var coded *azservicebus.Error
	require.ErrorAs(r, err, &coded)
	require.Equal(r, code, coded.Code, "%v", err)
}

// A Consumer is what code written for the SDK's receiver calls.
type Consumer interface {
	ReceiveMessages(context.Context, int, *azservicebus.ReceiveMessagesOptions) ([]*ReceivedMessage, error)
	CompleteMessage(context.Context, *ReceivedMessage, *azservicebus.CompleteMessageOptions) error
	AbandonMessage(context.Context, *ReceivedMessage, *azservicebus.AbandonMessageOptions) error
	DeferMessage(context.Context, *ReceivedMessage, *azservicebus.DeferMessageOptions) error
	DeadLetterMessage(context.Context, *ReceivedMessage, *azservicebus.DeadLetterOptions) error
	RenewMessageLock(context.Context, *ReceivedMessage, *azservicebus.RenewMessageLockOptions) error
	Close(context.Context) error
}
