package syphoning

import (
	"flag"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

var deadBacklog = flag.Int("dead-backlog", 1500, "how many messages a fleet has parked for a dead entity")

func TestAFleetDoesNotPassTheLeaseRoundForADeadEntity(t *testing.T) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		r.Primary.Break("orders", rig.Disabled)
		r.Fill("orders", *deadBacklog)
		fleet := r.Replicas(20, rig.Options{BacklogQueueCount: 1})
		for r.Secondary.Counts(rig.FirstQueue).Deferred < *deadBacklog {
			rig.Pass(time.Second)
		}
		holder := working(fleet...)[0]

		const idle = 5 * time.Minute
		spent := func() int { return r.Primary.CreditsSpent() + r.Secondary.CreditsSpent() }
		before := spent()
		rig.Pass(idle)
		credits := float64(spent()-before) / idle.Seconds()

		sent := r.Fill("invoices", 600)
		took := rig.Took(func() { r.AwaitArrivals("invoices", len(sent)) })
		r.Logf("%.1f credits a second while idle; another entity's messages took %v", credits, took)
		require.Less(r, credits, 10.0)
		require.Less(r, took, 90*time.Second)
		require.Equal(r, sent, r.Arrived("invoices"))
		require.Same(r, holder, working(fleet...)[0])
	})
}
