package receiving

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestTheFakeComparesSessionIDsWithoutCase(t *testing.T) {
	rig.Bubble(t, func(base *rig.Rig) {
		r := base.WithStandby()
		processSessions.prepare(r, 0)
		stockIn(r, r.This, "cart", "a")
		stockIn(r, r.This, "CART", "b")
		session, err := acceptWithSDK(r, "Cart")
		require.NoError(r, err)
		_, err = acceptWithSDK(r, "cart")
		require.Error(r, err, "it is locked")
		require.NoError(r, session.RenewSessionLock(r.Ctx, nil))
		peeked, err := session.PeekMessages(r.Ctx, 2, nil)
		require.NoError(r, err)
		require.Len(r, peeked, 2)
		received, err := session.ReceiveMessages(r.Within(time.Second), 2, nil)
		require.NoError(r, err)
		require.Len(r, received, 2)
		require.NoError(r, session.Close(context.Background()))
	})
}

func TestASessionIDInAnotherCaseIsTheSameSession(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 5*time.Second)
		r.This.SetManners(fakebus.Manners{UpperCaseSessionIDs: true})
		stockIn(r, r.This, "cart", "a", "b")
		stockIn(r, r.Other, "Cart", "c", "d")
		w := processSessions.start(r, options{MaxConcurrent: 8}, func(ctx context.Context, s *pairedns.Session, m *rig.ReceivedMessage) error {
			assert.Equal(r, *m.SessionID, s.ID())
			time.Sleep(7 * time.Second)
			return s.SetState(ctx, m.Body)
		})
		awaitEmpty(r, r.This, r.Other)
		w.finish(r)
		require.Equal(r, 1, w.peak)
	})
}

// openOrders reads the primary's queue with no Receiver in between.
func openOrders(r *rig.ReceiverRig) (orders *reader.Reader, done func()) {
	e, err := endpoint.FromConnectionString(r.Primary.ConnectionString(), r.Primary.ClientOptions())
	require.NoError(r, err)
	orders, err = reader.Open(r.Ctx, e, "orders", rig.AttemptTimeout)
	require.NoError(r, err)
	return orders, func() {
		orders.Close()
		e.Close()
	}
}

func TestASessionThatWasAskedForByNameIsCheckedWithoutCase(t *testing.T) {
	rig.Bubble(t, func(base *rig.Rig) {
		r := base.WithStandby()
		processSessions.prepare(r, 0)
		orders, closeOrders := openOrders(r)
		defer closeOrders()

		r.Primary.SetManners(fakebus.Manners{WrongSessionIDs: true})
		_, err := orders.AcceptSession("cart")
		require.ErrorContains(r, err, "another session")

		r.Primary.SetManners(fakebus.Manners{UpperCaseSessionIDs: true})
		session, err := orders.AcceptSession("cart")
		require.NoError(r, err)
		require.NoError(r, session.Renew())
	})
}
