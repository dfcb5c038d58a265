package receiving

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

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
