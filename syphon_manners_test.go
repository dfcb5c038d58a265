package pairedns_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

type manners = fakebus.Manners

// leaveDeferred leaves messages for "orders" deferred, as a syphon that has gone would.
func (r *rig) leaveDeferred(count int) []string {
	sent := r.fill("orders", count)
	r.primary.Break("orders", disabled)
	s := r.syphon(syphonOptions{})
	pass(time.Minute)
	require.NoError(r, s.Close(r.ctx))
	require.Equal(r, count, r.secondary.Counts(queue0).Deferred)
	r.primary.Mend("orders")
	return sent
}

func TestADrainThatIsNeverAnsweredLeavesNoLockBehind(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.SetManners(manners{IgnoreDrains: true})
		sent := r.fill("orders", 1000)
		r.latency(20 * time.Millisecond)
		s := r.syphon(syphonOptions{MaxRate: 100})
		pass(3 * time.Second)
		require.Less(r, took(func() { require.NoError(r, s.Close(r.ctx)) }), 2*time.Second)

		s = r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, CheckInterval: -1})
		require.Less(r, took(r.drained), 5*time.Second)
		require.Equal(r, sent, r.arrived("orders"))
		dials := r.secondary.Counts("").Dials
		pass(time.Hour)
		require.NoError(r, s.Status().Syphon.LastError)
		require.Equal(r, dials, r.secondary.Counts("").Dials)
	})
}

func TestNoLockRunsOutWhileCompletionsAreThrottled(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.SetManners(manners{ThrottleSettlements: true})
		sent := r.fill("orders", 500)
		s := r.syphon(syphonOptions{})
		pass(10 * time.Minute)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "throttled")
		r.secondary.SetManners(manners{})
		r.drained()
		require.Equal(r, sent, r.arrived("orders"))
		require.Equal(r, 500, r.secondary.Counts(queue0).Delivered)
	})
}

func TestCloseEndsThoughCompletionsStayThrottled(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.SetManners(manners{ThrottleSettlements: true})
		r.fill("orders", 5)
		s := r.syphon(syphonOptions{})
		pass(time.Second)
		require.LessOrEqual(r, took(func() { require.NoError(r, s.Close(r.ctx)) }), 3*attemptTimeout)
	})
}

func TestAPeekThatDoesNotAdvanceIsReportedAndNotRepeatedInALoop(t *testing.T) {
	bubble(t, func(r *rig) {
		sent := r.leaveDeferred(300)
		r.primary.Break("orders", disabled)
		r.secondary.SetManners(manners{StuckPeeks: true})
		peeks := r.secondary.Counts(queue0).Peeks
		r.latency(time.Millisecond)
		s := r.syphon(syphonOptions{})
		invoices := r.fill("invoices", 10)
		pass(10 * time.Minute)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "a peek does not advance")
		require.Less(r, r.secondary.Counts(queue0).Peeks-peeks, 30)
		require.Equal(r, invoices, r.arrived("invoices"))

		r.secondary.SetManners(manners{})
		r.primary.Mend("orders")
		r.drained()
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestARecalledMessageWithoutALockTokenIsAnError(t *testing.T) {
	bubble(t, func(r *rig) {
		sent := r.leaveDeferred(3)
		r.secondary.SetManners(manners{RecallWithoutToken: true})
		s := r.syphon(syphonOptions{})
		pass(time.Second / 2)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "no lock token")
		require.Empty(r, r.arrived("orders"))
		r.secondary.SetManners(manners{})
		r.drained()
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestALinkThatDeliversNothingIsNoticed(t *testing.T) {
	cases(t, map[string]time.Duration{"from the start": 0, "in mid-drain": time.Second}, func(r *rig, after time.Duration) {
		sent := r.fill("orders", 1000)
		r.latency(time.Millisecond)
		s := r.syphon(syphonOptions{})
		pass(after)
		r.secondary.SetManners(manners{StallReceivers: true})
		pass(time.Minute)
		for range 60 {
			require.ErrorContains(r, s.Status().Syphon.Blocked, "delivers none")
			pass(time.Second)
		}
		r.secondary.SetManners(manners{})
		r.drained()
		require.Equal(r, sent, r.arrived("orders"))
		require.NoError(r, s.Status().Syphon.Blocked)
	})
}

func TestNothingIsDeferredThatAPeekMayMiss(t *testing.T) {
	for _, fromZero := range []bool{false, true} {
		t.Run(fmt.Sprint("partitions numbered from 0: ", fromZero), func(t *testing.T) {
			bubbleWith(t, nil, &fakebus.Options{PartitionsFromZero: fromZero}, func(r *rig) {
				r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{Partitioned: true, MaxDeliveryCount: 1 << 30})
				r.secondary.SetManners(manners{PartialPeeks: true})
				r.primary.Break("orders", disabled)
				orders, invoices := r.fill("orders", 900), r.fill("invoices", 20)
				s := r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: !fromZero}) // or the numbers show it
				pass(10 * time.Minute)
				require.Zero(r, r.secondary.Counts(queue0).Deferred)
				require.Equal(r, 920, r.secondary.Counts(queue0).Delivered, "they stay locked")
				require.Equal(r, invoices, r.arrived("invoices"))
				require.ErrorContains(r, s.Status().Syphon.Blocked, "partitioned")
				r.primary.Mend("orders")
				r.drained()
				require.Equal(r, orders, r.arrived("orders"))
			})
		})
	}
}

func TestOneLostLockCostsItsNeighboursNothing(t *testing.T) {
	cases(t, map[string]bool{"it fails the whole request": true, "the rest are applied": false}, func(r *rig, failsAll bool) {
		r.secondary.SetManners(manners{BadTokenFailsAll: failsAll})
		r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{LockDuration: 9 * time.Second, MaxDeliveryCount: 1 << 30})
		r.primary.Break("orders", fault{Error: busy.Error, OnSend: true, Times: 1}) // they wait in hand for 10 s
		r.fill("orders", 1)
		r.syphon(syphonOptions{})
		pass(2500 * time.Millisecond)
		r.fill("Orders", 20)
		pass(time.Second / 4)
		r.secondary.Break("", refuse)
		pass(5 * time.Second) // by the next try to connect, the first lock has run out
		r.secondary.Mend("")
		require.Less(r, took(r.drained), 10*time.Second)
		require.Len(r, r.arrived("orders"), 21)
		require.Equal(r, 22, r.secondary.Counts(queue0).Delivered)
	})
}

func TestABatchLendsNoMessageAnothersTimeToLiveOrSchedule(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.SetManners(manners{EnvelopeApplies: true})
		due := time.Now().Add(time.Hour)
		for i := range 60 {
			m := parkedFor("orders", []string{"brief", "plain", "later"}[i%3])
			m.ApplicationProperties[[]string{"x-ms-timetolive", "n", "x-ms-scheduledenqueuetimeutc"}[i%3]] = []any{int64(time.Minute / 100), i, due}[i%3]
			r.put(m)
		}
		r.primary.SetLatency(time.Millisecond)
		r.syphon(syphonOptions{})
		r.drained()
		count := func(match func(*amqp.Message) bool) map[string]int {
			found := map[string]int{}
			for _, m := range r.primary.Messages("orders") {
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

func TestWithSkipProvisioningTheSyphonMakesNoManagementCall(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill("orders", 3)
		r.primary.Break("orders", disabled)
		r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true})
		pass(time.Hour)
		counts := r.secondary.Counts("")
		require.Equal(r, 3, counts.Deferred)
		require.Zero(r, counts.AdminGets+counts.AdminPuts)
	})
}
