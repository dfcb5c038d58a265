package ordering

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestASessionIsOneKeyHoweverItsIDIsSpelt(t *testing.T) {
	rig.Cases(t, map[string]bool{"in one process": false, "after a restart": true}, func(r *rig.Rig, restarts bool) {
		p := start(r, rig.Options{})
		p.parkDuringDrill("CART-7F")
		if restarts {
			p = restart(p)
		}
		p.send("cart-7f", "Cart-7f")
		require.Empty(r, r.Arrived("orders"))
		require.Equal(r, 1, p.status().Keys)

		r.Primary.Break("orders", rig.Fault{Error: rig.InternalError.Error, Match: rig.HasBody("CART-7F 000001"), Times: 3})
		syphon(r, 1)
		p.requireOrder()
		require.Equal(r, []string{"CART-7F 000001", "cart-7f 000002", "Cart-7f 000003"}, r.Arrived("orders"))
	})
}
