package receiving

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// withoutSecondary gives the rig a Receiver of the primary alone.
func withoutSecondary(base *rig.Rig) *rig.ReceiverRig {
	r := base.WithStandby()
	r.Adopt(pairedns.NewReceiverForQueue(r.This.Factory, nil, "orders", nil))
	return r
}

func TestHandlersNeedNoSecondary(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := withoutSecondary(base)
		method.prepare(r, 0)
		stockSpread(r, 3, rig.Numbered("order", 9))
		w := method.start(r, options{}, taking(time.Second))
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), 11*time.Second)
		w.finish(r)
		require.Len(r, w.seen(), 9)

		w = method.start(r, options{}, taking(0))
		rig.Pass(time.Second)
		require.NoError(r, r.This.Factory.Close(r.Ctx))
		require.ErrorIs(r, w.wait(), pairedns.ErrClosed)
	})
}

func TestCallsNeedNoSecondary(t *testing.T) {
	rig.Bubble(t, func(base *rig.Rig) {
		r := withoutSecondary(base)
		require.NoError(r, r.CompleteMessage(r.Ctx, r.TakeFrom(r.This), nil))
		r.RequireCode(r.CompleteMessage(r.Ctx, &rig.ReceivedMessage{LockToken: [16]byte{1}}, nil), azservicebus.CodeLockLost)

		_, err := r.NewSideReceiver(pairedns.SideSecondary)
		require.ErrorContains(r, err, "has no secondary")
		r.RequireCode(r.Err(pairedns.SideSecondary), azservicebus.CodeNotFound)

		sideOutages["disabled"].begin(r.This.Namespace)
		_, err = r.ReceiveMessages(r.Within(time.Minute), 1, nil)
		require.ErrorContains(r, err, r.This.Host())
		require.NotContains(r, err.Error(), "secondary")
	})
}

func TestASubscriptionNeedsNoSecondary(t *testing.T) {
	rig.Bubble(t, func(base *rig.Rig) {
		r := base.WithStandby()
		r.This.CreateTopic("news", nil)
		r.This.CreateSubscription("news", "audit", nil)
		r.Adopt(pairedns.NewReceiverForSubscription(r.This.Factory, nil, "news", "audit", nil))
		r.FindNothing(1, time.Second)
		require.NoError(r, r.Err(pairedns.SidePrimary))
	})
}
