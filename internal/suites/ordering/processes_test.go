package ordering

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestANewProcessGoesBehindWhatAnEarlierOneLeftParked(t *testing.T) {
	type setting struct {
		roundTrip time.Duration
		skip      bool
		parked    int
	}
	rig.Cases(t, map[string]setting{
		"nearby": {0, false, 3}, "distant": {300 * time.Millisecond, false, 3}, "without provisioning": {300 * time.Millisecond, true, 3},
		"more than it reads at once": {0, false, 1500},
	}, func(r *rig.Rig, s setting) {
		earlier := start(r, rig.Options{BacklogQueueCount: 10})
		for range s.parked {
			earlier.parkDuringDrill("a")
		}
		earlier.parkDuringDrill("b", "-")
		crash(earlier.Sender)

		r.Latency(s.roundTrip)
		p := start(r, rig.Options{BacklogQueueCount: 10, SkipProvisioning: s.skip})
		p.sent = earlier.sent
		require.True(r, p.status().Following)
		require.Less(r, r.Secondary.Counts("").Peeked, 250)
		p.send("b", "-", "a")
		require.Empty(r, r.Arrived("orders"))
		syphon(r, 10)
		p.requireOrder()
		p.awaitReturn(15 * time.Second)
	})
}

func TestANewProcessNeedsNoSyphonWhileNothingOfItsEntityIsParked(t *testing.T) {
	rig.Cases(t, map[string]int{"in an empty queue": 0, "among a dead entity's messages": 10_000}, func(r *rig.Rig, dead int) {
		r.Fill("dead", dead)
		r.Latency(20 * time.Millisecond)
		p := start(r, rig.Options{})
		p.send("a", "-")
		require.False(r, p.status().Following)
		p.requireOrderSoFar()
	})
}

func TestANewProcessSendsToThePrimaryWhileTheSecondaryIsDown(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent}, func(r *rig.Rig, fault rig.Fault) {
		r.Secondary.Break("", fault)
		var p *process
		require.Less(r, rig.Took(func() { p = start(r, rig.Options{}) }), rig.AttemptTimeout)
		require.LessOrEqual(r, p.send("a"), time.Second)
		for range 30 {
			require.Zero(r, p.send("a"))
			rig.Pass(time.Second)
		}
		require.Len(r, r.Arrived("orders"), 31)
		p.requireOneLoss("cannot see what is parked")

		r.Secondary.Mend("")
		rig.Pass(20 * time.Second)
		p.send("a")
		require.NoError(r, p.status().Lost)
	})
}

func TestTwentyReplicasWaitOnATenthOfTheCreditsBehindADeadEntity(t *testing.T) {
	rig.BubbleWith(t, nil, rig.StandardTier, func(r *rig.Rig) {
		r.Latency(2 * time.Millisecond)
		r.Primary.CreateQueue("dead", nil)
		r.Primary.Break("dead", rig.Disabled)
		var replicas []*process
		for range 20 {
			replicas = append(replicas, start(r, rig.Options{}))
			rig.Pass(100 * time.Millisecond)
		}
		r.Fill("dead", 10_000)
		for i, p := range replicas {
			p.parkDuringDrill(fmt.Sprint("s", i))
			p.keepSending(1, fmt.Sprint("s", i))
		}
		besideParking := func() int { return r.Secondary.CreditsSpent() - r.Secondary.Counts("").Sent }
		before := besideParking()
		rig.Pass(30 * time.Second)
		perSecond := (besideParking() - before) / 30
		r.Logf("%d credits a second", perSecond)
		require.Less(r, perSecond, 100)

		syphon(r, 1)
		for _, p := range replicas {
			p.awaitReturn(2 * time.Minute)
			require.Empty(r, p.lost())
		}
		require.Equal(r, 10_000, r.Secondary.Depth(rig.FirstQueue))
		arrived, overtaken := audit(r)
		require.Greater(r, arrived, 20*30)
		require.Zero(r, overtaken)
	})
}

func TestReplicasThatShareAKeyAllReturn(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Latency(4 * time.Millisecond)
		var replicas []*process
		for range 10 {
			p := start(r, rig.Options{EnableSyphon: true})
			replicas = append(replicas, p)
			p.keepSending(7, "-")
			rig.Pass(37 * time.Millisecond)
		}
		r.Primary.Break("", rig.Refuse)
		rig.Pass(5 * time.Second)
		r.Primary.Mend("")
		for _, p := range replicas {
			p.awaitReturn(20 * time.Second)
			require.Empty(r, p.lost())
		}
		require.Empty(r, r.Parked())
	})
}

func TestANewProcessLooksForParkedMessagesWhileProvisioningHangs(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		earlier := start(r, rig.Options{})
		earlier.parkDuringDrill("a")
		crash(earlier.Sender)
		r.Secondary.SetLatency(300 * time.Millisecond)
		r.Secondary.InterceptAdmin(func(string, string) int {
			time.Sleep(rig.AttemptTimeout - time.Second/2)
			return 0
		})
		p := start(r, rig.Options{})
		p.sent = earlier.sent
		p.send("a")
		require.Empty(r, r.Arrived("orders"))
		r.Secondary.InterceptAdmin(nil)
		syphon(r, 1)
		p.requireOrder()
	})
}

func TestANewProcessGoesBehindMessagesThatWereParkedWithoutTheOption(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		earlier := &process{r: r, Sender: r.FailedOver(rig.Options{BacklogQueueCount: 1})}
		earlier.send("-", "a", "-")
		p := restart(earlier)
		p.send("-", "a")
		require.Empty(r, r.Arrived("orders"))
		syphon(r, 1)
		p.requireOrder()
		p.awaitReturn(15 * time.Second)
	})
}
