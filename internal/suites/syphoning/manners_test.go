package syphoning

import (
	"fmt"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

type manners = fakebus.Manners

// leaveDeferred leaves messages for "orders" deferred, as a syphon that has gone would.
func leaveDeferred(r *rig.Rig, count int) []string {
	sent := r.Fill("orders", count)
	r.Primary.Break("orders", rig.Disabled)
	s := r.Syphon(rig.SyphonOptions{})
	rig.Pass(time.Minute)
	require.NoError(r, s.Close(r.Ctx))
	require.Equal(r, r.Secondary.Depth(rig.FirstQueue), r.Secondary.Counts(rig.FirstQueue).Deferred)
	r.Primary.Mend("orders")
	return sent
}

func TestADrainThatIsNeverAnsweredLeavesNoLockBehind(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.SetManners(manners{IgnoreDrains: true})
		sent := r.Fill("orders", 1000)
		r.Latency(20 * time.Millisecond)
		s := r.Syphon(rig.SyphonOptions{MaxRate: 100})
		rig.Pass(3 * time.Second)
		require.Less(r, rig.Took(func() { require.NoError(r, s.Close(r.Ctx)) }), 2*time.Second)

		s = r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, CheckInterval: -1})
		require.Less(r, rig.Took(r.Drained), 5*time.Second)
		require.Equal(r, sent, r.Arrived("orders"))
		dials := r.Secondary.Counts("").Dials
		rig.Pass(time.Hour)
		require.NoError(r, s.Status().Syphon.LastError)
		require.Equal(r, dials, r.Secondary.Counts("").Dials)
	})
}

func TestNoLockRunsOutWhileCompletionsAreThrottled(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.SetManners(manners{ThrottleSettlements: true})
		sent := r.Fill("orders", 500)
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(10 * time.Minute)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "throttled")
		r.Secondary.SetManners(manners{})
		r.Drained()
		require.Equal(r, sent, r.Arrived("orders"))
		require.Equal(r, 500, r.Secondary.Counts(rig.FirstQueue).Delivered)
	})
}

func TestCloseEndsThoughCompletionsStayThrottled(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.SetManners(manners{ThrottleSettlements: true})
		r.Fill("orders", 5)
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Second)
		require.LessOrEqual(r, rig.Took(func() { require.NoError(r, s.Close(r.Ctx)) }), 3*rig.AttemptTimeout)
	})
}

func TestAPeekThatDoesNotAdvanceIsReportedAndNotRepeatedInALoop(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		sent := leaveDeferred(r, 300)
		r.Primary.Break("orders", rig.Disabled)
		r.Secondary.SetManners(manners{StuckPeeks: true})
		peeks := r.Secondary.Counts(rig.FirstQueue).Peeks
		r.Latency(time.Millisecond)
		s := r.Syphon(rig.SyphonOptions{})
		invoices := r.Fill("invoices", 10)
		rig.Pass(10 * time.Minute)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "a peek does not advance")
		require.Less(r, r.Secondary.Counts(rig.FirstQueue).Peeks-peeks, 30)
		require.Equal(r, invoices, r.Arrived("invoices"))

		r.Secondary.SetManners(manners{})
		r.Primary.Mend("orders")
		r.Drained()
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestARecalledMessageWithoutALockTokenIsAnError(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		sent := leaveDeferred(r, 3)
		r.Secondary.SetManners(manners{RecallWithoutToken: true})
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Second / 2)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "no lock token")
		require.Empty(r, r.Arrived("orders"))
		r.Secondary.SetManners(manners{})
		r.Drained()
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestALinkThatDeliversNothingIsNoticed(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"from the start": 0, "in mid-drain": time.Second}, func(r *rig.Rig, after time.Duration) {
		sent := r.Fill("orders", 1000)
		r.Latency(time.Millisecond)
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(after)
		r.Secondary.SetManners(manners{StallReceivers: true})
		rig.Pass(2 * time.Minute)
		for range 60 {
			require.ErrorContains(r, s.Status().Syphon.Blocked, "delivers none")
			rig.Pass(time.Second)
		}
		r.Secondary.SetManners(manners{})
		r.Drained()
		require.Equal(r, sent, r.Arrived("orders"))
		require.NoError(r, s.Status().Syphon.Blocked)
	})
}

func TestNothingIsDeferredThatAPeekMayMiss(t *testing.T) {
	for _, fromZero := range []bool{false, true} {
		t.Run(fmt.Sprint("partitions numbered from 0: ", fromZero), func(t *testing.T) {
			rig.BubbleWith(t, nil, &fakebus.Options{PartitionsFromZero: fromZero}, func(r *rig.Rig) {
				r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{Partitioned: true, MaxDeliveryCount: 1 << 30})
				r.Secondary.SetManners(manners{PartialPeeks: true})
				r.Primary.Break("orders", rig.Disabled)
				orders, invoices := r.Fill("orders", 900), r.Fill("invoices", 20)
				s := r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: !fromZero}) // or the numbers show it
				rig.Pass(10 * time.Minute)
				require.Zero(r, r.Secondary.Counts(rig.FirstQueue).Deferred)
				require.Equal(r, 920, r.Secondary.Counts(rig.FirstQueue).Delivered, "they stay locked")
				require.Equal(r, invoices, r.Arrived("invoices"))
				require.ErrorContains(r, s.Status().Syphon.Blocked, "partitioned")
				r.Primary.Mend("orders")
				r.Drained()
				require.Equal(r, orders, r.Arrived("orders"))
			})
		})
	}
}

func TestOneLostLockCostsItsNeighboursNothing(t *testing.T) {
	rig.Cases(t, map[string]bool{"it fails the whole request": true, "the rest are applied": false}, func(r *rig.Rig, failsAll bool) {
		r.Secondary.SetManners(manners{BadTokenFailsAll: failsAll})
		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{LockDuration: 9 * time.Second, MaxDeliveryCount: 1 << 30})
		r.Primary.Break("orders", rig.Fault{Error: rig.Busy.Error, OnSend: true, Times: 1}) // they wait in hand for 10 s
		r.Fill("orders", 1)
		r.Syphon(rig.SyphonOptions{})
		rig.Pass(2500 * time.Millisecond)
		r.Fill("Orders", 20)
		rig.Pass(time.Second / 4)
		r.Secondary.Break("", rig.Refuse)
		rig.Pass(5 * time.Second) // by the next try to connect, the first lock has run out
		r.Secondary.Mend("")
		require.Less(r, rig.Took(r.Drained), 10*time.Second)
		require.Len(r, r.Arrived("orders"), 21)
		require.Equal(r, 22, r.Secondary.Counts(rig.FirstQueue).Delivered)
	})
}

func TestABatchLendsNoMessageAnothersTimeToLiveOrSchedule(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.SetManners(manners{EnvelopeApplies: true})
		due := time.Now().Add(time.Hour)
		for i := range 60 {
			m := rig.ParkedFor("orders", []string{"brief", "plain", "later"}[i%3])
			m.ApplicationProperties[[]string{"x-ms-timetolive", "n", "x-ms-scheduledenqueuetimeutc"}[i%3]] = []any{int64(time.Minute / 100), i, due}[i%3]
			r.Put(m)
		}
		r.Primary.SetLatency(time.Millisecond)
		r.Syphon(rig.SyphonOptions{})
		r.Drained()
		count := func(match func(*amqp.Message) bool) map[string]int {
			found := map[string]int{}
			for _, m := range r.Primary.Messages("orders") {
				if match(m) {
					found[string(m.GetData())]++
				}
			}
			return found
		}
		require.Equal(r, map[string]int{"later": 20}, count(func(m *amqp.Message) bool { return m.Annotations["x-opt-message-state"] == int32(2) }))
		require.Equal(r, map[string]int{"brief": 20}, count(func(m *amqp.Message) bool { return m.Header != nil && m.Header.TTL == time.Minute }))
	})
}

func TestWithSkipProvisioningTheSyphonAddsNoManagementCall(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Fill("orders", 3)
		r.Primary.Break("orders", rig.Disabled)
		r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true, CheckInterval: -1})
		rig.Pass(time.Hour)
		counts := r.Secondary.Counts("")
		require.Equal(r, 3, counts.Deferred)
		require.Equal(r, 1, counts.AdminGets+counts.AdminPuts, "the pair examines the queue")
	})
}
