package pairedns_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestACheckFailsForAsLongAsThePrimaryRefusesTheKey(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{BacklogQueueCount: 1})
		r.Send(s, "orders", "with the old key")
		r.Primary.DenyAuth(true)
		rig.Pass(0)
		require.Error(r, s.Send(r.Ctx, "orders", rig.Text("refused")))

		err := s.Check(r.Ctx)
		require.ErrorContains(r, err, "primary refuses the credentials for orders")
		require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)

		r.Primary.Break("", rig.Refuse)
		require.ErrorContains(r, s.Check(r.Ctx), "refuses the credentials", "an outage does not show that the key is good again")

		r.Primary.Mend("")
		r.Primary.DenyAuth(false)
		require.NoError(r, s.Check(r.Ctx), "with no send in between")
	})
}
