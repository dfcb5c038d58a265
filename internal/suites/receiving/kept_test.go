package receiving

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAKeptMessageWhoseRenewalFailedIsNotHandedOver(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.FindNothing(10, time.Second)
		r.Stock(r.This, "late")
		rig.Pass(100 * time.Millisecond)
		r.This.SetManners(fakebus.Manners{ThrottleSettlements: true}) // so it cannot be released, and is kept
		rig.Pass(5 * time.Second)
		r.This.SetManners(fakebus.Manners{})
		r.This.Break("", rig.Refuse)
		rig.Pass(2 * time.Minute)
		r.This.Mend("")

		taken := r.Take(10)
		require.Len(r, taken, 1)
		require.EqualValues(r, 2, taken[0].DeliveryCount, "it must have come again, with a new lock")
		require.NoError(r, r.CompleteMessage(r.Ctx, taken[0], nil))
		r.FindNothing(10, 2*time.Minute)
	})
}
