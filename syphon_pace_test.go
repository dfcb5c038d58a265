package pairedns_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/names"
)

var (
	creditRules  = map[string]fakebus.CreditRule{"strict": fakebus.StrictCredits, "overdrawn": fakebus.OverdrawnCredits}
	standardTier = &fakebus.Options{Credits: fakebus.StrictCredits}
)

// metered runs a test in virtual time on two Standard namespaces, under each reading of the credit rule.
func metered(t *testing.T, test func(r *rig)) {
	for name, rule := range creditRules {
		t.Run(name, func(t *testing.T) {
			bubbleWith(t, &fakebus.Options{Credits: rule}, &fakebus.Options{Credits: rule}, test)
		})
	}
}

// spread parks messages for "orders" evenly in the first so many backlog queues.
func (r *rig) spread(count, queues int) {
	all := names.Backlog("primary", queues)
	for _, queue := range all {
		r.secondary.CreateQueue(queue, &fakebus.QueueOptions{MaxDeliveryCount: 1 << 30})
	}
	for i, body := range numbered("parked", count) {
		encoded, err := parkedFor("orders", body).MarshalBinary()
		require.NoError(r, err)
		require.NoError(r, r.secondary.Put(all[i%queues], encoded))
	}
}

// consumeOrders receives and completes on the primary, with the plain SDK, until stop is called.
func (r *rig) consumeOrders() (stop func()) {
	receiver, err := r.factory(r.primary).Client().NewReceiverForQueue("orders", nil)
	require.NoError(r, err)
	ctx, cancel := context.WithCancel(r.ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for ctx.Err() == nil {
			messages, _ := receiver.ReceiveMessages(ctx, 200, nil) // the next call tries again
			for _, m := range messages {
				running.Go(func() { _ = receiver.CompleteMessage(r.ctx, m, nil) }) // or it comes again
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// sendLive sends so many messages a second, each with a deadline of 1 s, until stop is called.
func (r *rig) sendLive(s *pairedns.Sender, entity string, perSecond int) (stop func() (sent, failed int64)) {
	ctx, cancel := context.WithCancel(r.ctx)
	var sent, failed atomic.Int64
	var running sync.WaitGroup
	running.Go(func() {
		for tick := time.Tick(time.Second / time.Duration(perSecond)); ctx.Err() == nil; <-tick {
			running.Go(func() {
				ctx, cancel := context.WithTimeout(r.ctx, time.Second)
				defer cancel()
				if sent.Add(1); s.Send(ctx, entity, text("live")) != nil {
					failed.Add(1)
				}
			})
		}
	})
	return func() (int64, int64) {
		cancel()
		running.Wait()
		return sent.Load(), failed.Load()
	}
}

// recovery drains a backlog beside a consumer and 100 live sends a second.
func (r *rig) recovery(count int, drain func()) (perSecond float64, sent, failed int64) {
	r.latency(2 * time.Millisecond)
	live := r.pair(options{SkipProvisioning: true})
	stopConsuming, stopSending := r.consumeOrders(), r.sendLive(live, "orders", 100)
	elapsed := took(func() {
		drain()
		r.drained()
	})
	sent, failed = stopSending()
	stopConsuming()
	return float64(count) / elapsed.Seconds(), sent, failed
}

func (r *rig) replicas(count int, o options) (replicas []*pairedns.Sender) {
	for range count {
		o.EnableSyphon = true
		replicas = append(replicas, r.pair(o))
	}
	return replicas
}

func TestRecoveryIsNoSecondOutage(t *testing.T) {
	for _, syphons := range []int{1, 5} {
		t.Run(fmt.Sprint(syphons, " syphons"), func(t *testing.T) {
			metered(t, func(r *rig) {
				r.spread(5000, 10)
				rate, sent, failed := r.recovery(5000, func() { r.replicas(syphons, options{}) })
				require.Zero(r, failed, "of %d live sends", sent)
				require.InDelta(r, 320, rate, 20)
				require.Zero(r, r.primary.Counts("").Throttled)
			})
		})
	}
}

func TestMaxRateIsForThePairHoweverTheMessagesLie(t *testing.T) {
	for _, c := range []struct{ rate, queues int }{{800, 1}, {800, 10}, {50, 1}, {50, 10}, {1, 10}} {
		t.Run(fmt.Sprintf("%d a second from %d queues", c.rate, c.queues), func(t *testing.T) {
			bubbleWith(t, standardTier, standardTier, func(r *rig) {
				count := 10*c.rate + 10
				r.spread(count, c.queues)
				r.latency(20 * time.Millisecond)
				s := r.pair(options{EnableSyphon: true, SkipProvisioning: true, BacklogQueueCount: c.queues, Syphon: syphonOptions{MaxRate: c.rate}})
				var arrived []int // each tenth of a second
				for r.primary.Depth("orders") < count {
					pass(time.Second / 10)
					arrived = append(arrived, r.primary.Depth("orders"))
					require.LessOrEqual(r, s.Status().Syphon.Held, 3*c.rate+c.queues, "it locks no more than will soon be sent")
				}
				for i := 10; i < len(arrived); i++ {
					require.LessOrEqual(r, arrived[i]-arrived[i-10], c.rate+c.rate/8+1, "in a second")
					require.LessOrEqual(r, arrived[i]-arrived[i-1], c.rate/5+1, "in a tenth of one")
				}
				require.Greater(r, float64(count)/(float64(len(arrived))/10), 0.9*float64(c.rate))
				require.Zero(r, r.primary.Counts("").Throttled+r.secondary.Counts("").Throttled)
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
		"both Premium":       {premiumTier, premiumTier, 0, 0},
		"both, with MaxRate": {premiumTier, premiumTier, 100, 100},
		"Standard secondary": {premiumTier, standardTier, 0, 330},
		"Standard primary":   {standardTier, premiumTier, 0, 330},
		"Basic primary":      {&fakebus.Options{Tier: fakebus.Basic, Credits: fakebus.StrictCredits}, standardTier, 0, 330},
	} {
		t.Run(name, func(t *testing.T) {
			bubbleWith(t, c.primary, c.secondary, func(r *rig) {
				r.fill("orders", 1000)
				r.latency(time.Millisecond)
				s := r.syphon(syphonOptions{MaxRate: c.maxRate})
				elapsed := took(r.drained)
				require.Equal(r, c.want, s.Status().Syphon.Rate)
				require.Equal(r, c.want == 0, elapsed < time.Second, "it took %s", elapsed)
			})
		})
	}
}

func TestTheSyphonLeavesTheSecondarysCreditsToThoseWhoPark(t *testing.T) {
	metered(t, func(r *rig) {
		r.fill("orders", 3000)
		r.primary.Break("orders", disabled)
		r.latency(2 * time.Millisecond)
		parking := r.pair(options{BacklogQueueCount: 1})
		require.NoError(r, parking.FailOver("invoices"))
		r.primary.Break("invoices", disabled)
		stop := r.sendLive(parking, "invoices", 150)
		r.syphon(syphonOptions{})
		pass(20 * time.Second) // it defers
		r.primary.Mend("orders")
		r.awaitArrivals("orders", 3000) // it peeks and recalls
		_, failed := stop()
		require.Zero(r, failed)
		require.Zero(r, r.secondary.Counts("").Throttled)
	})
}

func TestAThrottledSyphonSlowsDownAndCreepsBackAndPausesNoSender(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill("orders", 3000)
		s := r.syphon(syphonOptions{MaxRate: 60})
		pass(time.Second + time.Millisecond)
		r.primary.Break("orders", fault{Error: busy.Error, OnSend: true, Times: 1})
		pass(time.Second)
		require.InDelta(r, 30, s.Status().Syphon.Rate, 2)
		require.Zero(r, took(func() { require.NoError(r, r.sendWithin(s, "orders", time.Second)) }))
		pass(15 * time.Second)
		require.InDelta(r, 43, s.Status().Syphon.Rate, 3)
		pass(15 * time.Second)
		require.EqualValues(r, 60, s.Status().Syphon.Rate)
	})
}

func TestARateOverWhatTheTierAllowsStillDrains(t *testing.T) {
	metered(t, func(r *rig) {
		sent := r.fill("orders", 4000)
		r.latency(2 * time.Millisecond)
		r.syphon(syphonOptions{MaxRate: 100_000})
		require.Less(r, took(r.drained), time.Minute)
		synctest.Wait()
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestADrainToManyEntitiesOpensEachLinkOnce(t *testing.T) {
	bubble(t, func(r *rig) {
		entities := numberedEntities(r.primary, "queue", 800)
		for range 3 {
			for _, entity := range entities {
				r.fill(entity, 1)
			}
		}
		r.syphon(syphonOptions{})
		r.drained()
		require.Equal(r, len(entities), r.primary.Counts("").Attaches)
	})
}
