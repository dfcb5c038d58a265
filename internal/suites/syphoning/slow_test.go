package syphoning

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// Each backlog takes well over a lock's minute to download.
func TestNoLockRunsOutOnTheWayOverASlowNetwork(t *testing.T) {
	type backlog struct {
		count, size int
		deferred    bool
	}
	for name, b := range map[string]backlog{
		"large": {12, 200_000, false}, "small": {1000, 2000, false}, "deferred": {12, 200_000, true},
	} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, rig.PremiumTier, rig.PremiumTier, func(r *rig.Rig) {
				for range b.count {
					r.Put(rig.ParkedFor("orders", strings.Repeat("x", b.size)))
				}
				if b.deferred {
					r.Primary.Break("orders", rig.Disabled)
					s := r.Syphon(rig.SyphonOptions{})
					rig.Pass(time.Second)
					require.NoError(r, s.Close(r.Ctx))
					require.Equal(r, b.count, r.Secondary.Counts(rig.FirstQueue).Deferred)
					r.Primary.Mend("orders")
				}
				r.Secondary.SetNetwork(fakebus.Network{Download: 15_000})
				r.Syphon(rig.SyphonOptions{})
				r.Drained()
				require.Equal(r, b.count, r.Primary.Depth("orders"))
			})
		})
	}
}
