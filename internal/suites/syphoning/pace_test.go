package syphoning

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// atOnce is the default rate without its gentle start, for tests that time something else.
var atOnce = rig.SyphonOptions{MaxRate: capacity.DefaultRate}

// metered runs a test in virtual time on two Standard namespaces, under each reading of the credit rule.
func metered(t *testing.T, test func(r *rig.Rig)) {
	for name, rule := range rig.CreditRules {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, &fakebus.Options{Credits: rule}, &fakebus.Options{Credits: rule}, test)
		})
	}
}

func TestRecoveryIsNoSecondOutage(t *testing.T) {
	for _, syphons := range []int{1, 5} {
		t.Run(fmt.Sprint(syphons, " syphons"), func(t *testing.T) {
			metered(t, func(r *rig.Rig) {
				r.Spread(5000, 10)
				rate, sent, failed := r.Recovery(5000, func() { r.Replicas(syphons, rig.Options{}) })
				require.Zero(r, failed, "of %d live sends", sent)
				require.InDelta(r, 320, rate, 20)
				require.Zero(r, r.Primary.Counts("").Throttled)
			})
		})
	}
}

func TestMaxRateIsForThePairHoweverTheMessagesLie(t *testing.T) {
	for _, c := range []struct{ rate, queues int }{{800, 1}, {800, 10}, {50, 1}, {50, 10}, {1, 10}} {
		t.Run(fmt.Sprintf("%d a second from %d queues", c.rate, c.queues), func(t *testing.T) {
			rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
				count := 10*c.rate + 10
				r.Spread(count, c.queues)
				r.Latency(20 * time.Millisecond)
				s := r.Pair(rig.Options{EnableSyphon: true, SkipProvisioning: true, BacklogQueueCount: c.queues, Syphon: rig.SyphonOptions{MaxRate: c.rate}})
				var arrived []int // each tenth of a second
				for r.Primary.Depth("orders") < count {
					rig.Pass(time.Second / 10)
					arrived = append(arrived, r.Primary.Depth("orders"))
					require.LessOrEqual(r, s.Status().Syphon.Held, 3*c.rate+c.queues, "it locks no more than will soon be sent")
				}
				for i := 10; i < len(arrived); i++ {
					require.LessOrEqual(r, arrived[i]-arrived[i-10], c.rate+c.rate/8+1, "in a second")
					require.LessOrEqual(r, arrived[i]-arrived[i-1], c.rate/5+1, "in a tenth of one")
				}
				require.Greater(r, float64(count)/(float64(len(arrived))/10), 0.9*float64(c.rate))
				require.Zero(r, r.Primary.Counts("").Throttled+r.Secondary.Counts("").Throttled)
				require.EqualValues(r, c.rate, s.Status().Syphon.Rate)
			})
		})
	}
}

func TestOnlyTwoPremiumNamespacesLiftTheDefaultRate(t *testing.T) {
	for name, c := range map[string]struct {
		primary, secondary *fakebus.Options
		maxRate            int
		want               float64
	}{
		"both Premium":       {rig.PremiumTier, rig.PremiumTier, 0, 0},
		"both, with MaxRate": {rig.PremiumTier, rig.PremiumTier, 100, 100},
		"Standard secondary": {rig.PremiumTier, rig.StandardTier, 0, 330},
		"Standard primary":   {rig.StandardTier, rig.PremiumTier, 0, 330},
		"Basic primary":      {&fakebus.Options{Tier: fakebus.Basic, Credits: fakebus.StrictCredits}, rig.StandardTier, 0, 330},
	} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, c.primary, c.secondary, func(r *rig.Rig) {
				r.Fill("orders", 1000)
				r.Latency(time.Millisecond)
				s := r.Syphon(rig.SyphonOptions{MaxRate: c.maxRate})
				elapsed := rig.Took(r.Drained)
				require.Equal(r, c.want, s.Status().Syphon.Rate)
				require.Equal(r, c.want == 0, elapsed < time.Second, "it took %s", elapsed)
			})
		})
	}
}

func TestTheSyphonLeavesTheSecondarysCreditsToThoseWhoPark(t *testing.T) {
	metered(t, func(r *rig.Rig) {
		r.Fill("orders", 3000)
		r.Primary.Break("orders", rig.Disabled)
		r.Latency(2 * time.Millisecond)
		parking := r.Pair(rig.Options{BacklogQueueCount: 1})
		require.NoError(r, parking.FailOver("invoices"))
		r.Primary.Break("invoices", rig.Disabled)
		stop := r.SendLive(parking, "invoices", 150)
		r.Syphon(rig.SyphonOptions{})
		rig.Pass(20 * time.Second) // it defers
		r.Primary.Mend("orders")
		r.AwaitArrivals("orders", 3000) // it peeks and recalls
		_, failed := stop()
		require.Zero(r, failed)
		require.Zero(r, r.Secondary.Counts("").Throttled)
	})
}

func TestAThrottledSyphonSlowsDownAndCreepsBackAndPausesNoSender(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Fill("orders", 3000)
		s := r.Syphon(rig.SyphonOptions{MaxRate: 60})
		rig.Pass(time.Second + time.Millisecond)
		r.Primary.Break("orders", rig.Fault{Error: rig.Busy.Error, OnSend: true, Times: 1})
		rig.Pass(2 * time.Second) // too long for the next send to show when the throttling ended
		require.InDelta(r, 56, s.Status().Syphon.Rate, 1)
		require.Zero(r, rig.Took(func() { require.NoError(r, r.SendWithin(s, "orders", time.Second)) }))
		rig.Pass(15 * time.Second)
		require.InDelta(r, 56, s.Status().Syphon.Rate, 1)
		rig.Pass(40 * time.Second)
		require.EqualValues(r, 60, s.Status().Syphon.Rate)
	})
}

func TestARateOverWhatTheTierAllowsStillDrains(t *testing.T) {
	metered(t, func(r *rig.Rig) {
		sent := r.Fill("orders", 4000)
		r.Latency(2 * time.Millisecond)
		r.Syphon(rig.SyphonOptions{MaxRate: 100_000})
		require.Less(r, rig.Took(r.Drained), time.Minute)
		synctest.Wait()
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestADrainToManyEntitiesOpensEachLinkOnce(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		entities := rig.NumberedEntities(r.Primary, "queue", 800)
		for range 3 {
			for _, entity := range entities {
				r.Fill(entity, 1)
			}
		}
		r.Syphon(rig.SyphonOptions{})
		r.Drained()
		require.Equal(r, len(entities), r.Primary.Counts("").Attaches)
	})
}

// Virtual time passes only on the network, so this counts round trips.
func TestManyEntitiesCostADrainFewRoundTrips(t *testing.T) {
	const roundTrip, count = 20 * time.Millisecond, 1200
	for _, entities := range []int{1, 300} {
		rig.BubbleWith(t, rig.PremiumTier, rig.PremiumTier, func(r *rig.Rig) {
			names := rig.NumberedEntities(r.Primary, "queue", entities)
			for i := range count {
				r.Fill(names[i%entities], 1)
			}
			r.Secondary.CreateQueue(rig.LeaseQueue, &fakebus.QueueOptions{RequiresSession: true})
			r.Latency(roundTrip)
			r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true})
			require.LessOrEqual(r, rig.Took(r.Drained), 30*roundTrip, "to %d entities", entities)
			require.Equal(r, count, r.Primary.Counts("").Sent)
		})
	}
}
