package pairedns_test

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

type receivedMessage = azservicebus.ReceivedMessage

// A receiverRig is a Receiver of "orders", which both namespaces have. Its tests speak of this
// side and the other, and most run once with each namespace as this one.
type receiverRig struct {
	*rig
	*pairedns.Receiver
	this, other   receiverSide
	receiverLines *lockedText
}

type receiverSide struct {
	*fakebus.Namespace
	name    pairedns.Side
	factory *pairedns.Factory
}

func onEachSide(t *testing.T, test func(r *receiverRig)) {
	cases(t, map[string]bool{"primary": false, "secondary": true}, func(r *rig, swap bool) {
		rr := r.withStandby()
		if swap {
			rr.this, rr.other = rr.other, rr.this
		}
		test(rr)
	})
}

// onEachSideWith runs a test for each side and each named value.
func onEachSideWith[T any](t *testing.T, values map[string]T, test func(r *receiverRig, value T)) {
	for name, value := range values {
		t.Run(name, func(t *testing.T) { onEachSide(t, func(r *receiverRig) { test(r, value) }) })
	}
}

// withStandby gives the receiver only the Listen right.
func (r *rig) withStandby() *receiverRig {
	r.secondary.CreateQueue("orders", nil)
	side := func(ns *fakebus.Namespace, name pairedns.Side) receiverSide {
		return receiverSide{ns, name, r.own(pairedns.NewFactoryFromConnectionString(ns.ConnectionStringWith(fakebus.Listen), factoryOptions(ns)))}
	}
	rr := &receiverRig{
		rig: r, receiverLines: &lockedText{},
		this: side(r.primary, pairedns.SidePrimary), other: side(r.secondary, pairedns.SideSecondary),
	}
	rr.reopen(nil)
	return rr
}

func (r *receiverRig) factories() (primary, secondary *pairedns.Factory) {
	if r.this.name == pairedns.SidePrimary {
		return r.this.factory, r.other.factory
	}
	return r.other.factory, r.this.factory
}

// reopen makes another Receiver the rig's.
func (r *receiverRig) reopen(options *azservicebus.ReceiverOptions) {
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(r.receiverLines, nil)))
	primary, secondary := r.factories()
	r.adopt(pairedns.NewReceiverForQueue(primary, secondary, "orders", options))
}

func (r *receiverRig) adopt(receiver *pairedns.Receiver, err error) {
	require.NoError(r, err)
	r.Receiver = receiver
	r.Cleanup(func() { require.NoError(r, receiver.Close(context.Background())) })
}

// stock puts messages in a side's queue.
func (r *receiverRig) stock(side receiverSide, bodies ...string) {
	for _, body := range bodies {
		r.stockWith(side, &amqp.Message{Data: [][]byte{[]byte(body)}})
	}
}

func (r *receiverRig) stockWith(side receiverSide, m *amqp.Message) {
	encoded, err := m.MarshalBinary()
	require.NoError(r, err)
	require.NoError(r, side.Put("orders", encoded))
}

// take returns what one call does, which must come within an hour.
func (r *receiverRig) take(most int) []*receivedMessage {
	r.Helper()
	messages, err := r.ReceiveMessages(r.within(time.Hour), most, nil)
	require.NoError(r, err)
	require.NotEmpty(r, messages)
	require.LessOrEqual(r, len(messages), most)
	return messages
}

// takeFrom passes one message through a side.
func (r *receiverRig) takeFrom(side receiverSide) *receivedMessage {
	r.Helper()
	r.stock(side, "one")
	m := r.take(1)[0]
	require.Equal(r, side.name, r.SideOf(m))
	return m
}

// consume receives and completes so many messages, each on its first delivery.
func (r *receiverRig) consume(count, most int) (bodies []string) {
	r.Helper()
	for len(bodies) < count {
		for _, m := range r.take(most) {
			require.EqualValues(r, 1, m.DeliveryCount, "%s", m.Body)
			require.NoError(r, r.CompleteMessage(r.ctx, m, nil))
			bodies = append(bodies, string(m.Body))
		}
	}
	return bodies
}

// findNothing makes a call that times out, and leaves so much credit on each side.
func (r *receiverRig) findNothing(most int, wait time.Duration) {
	r.Helper()
	messages, err := r.ReceiveMessages(r.within(wait), most, nil)
	require.ErrorIs(r, err, context.DeadlineExceeded)
	require.Empty(r, messages)
}

// requireUntouched checks that another consumer gets these messages at once, on their first delivery.
func (r *receiverRig) requireUntouched(side receiverSide, bodies ...string) {
	r.Helper()
	plain, err := r.factory(side.Namespace).Client().NewReceiverForQueue("orders", nil)
	require.NoError(r, err)
	messages, err := plain.ReceiveMessages(r.within(2*time.Second), len(bodies), nil)
	require.NoError(r, err)
	var got []string
	for _, m := range messages {
		require.EqualValues(r, 1, m.DeliveryCount)
		got = append(got, string(m.Body))
	}
	require.Equal(r, bodies, got)
}

func (r *receiverRig) requireCode(err error, code azservicebus.Code) {
	r.Helper()
	var coded *azservicebus.Error
	require.ErrorAs(r, err, &coded)
	require.Equal(r, code, coded.Code, "%v", err)
}

type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lockedText) count(part string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), part)
}
