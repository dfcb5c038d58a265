package syphoning

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// firstCopies drops the repeats that a crash or a lost lock may cause.
func firstCopies(bodies []string) []string {
	seen := map[string]bool{}
	return slices.DeleteFunc(bodies, func(body string) bool {
		repeat := seen[body]
		seen[body] = true
		return repeat
	})
}

// A batch's envelope repeats the properties of its first message, which the syphon does not count.
func TestWhatDidNotFitInATransferIsNotCompleted(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		sent := rig.Numbered("wide", 100)
		for _, body := range sent {
			m := rig.ParkedFor("orders", body)
			m.ApplicationProperties["wide"] = strings.Repeat("w", 30<<10)
			r.Put(m)
		}
		r.Latency(20 * time.Millisecond)
		s := r.Syphon(pairedns.SyphonOptions{})
		r.Drained()
		require.Equal(r, sent, r.Arrived("orders"))
		require.EqualValues(r, len(sent), s.Status().Syphon.Delivered)
	})
}

func TestARecalledMessageWhoseLockIsLostIsRecalledAgain(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{LockDuration: 5 * time.Second, MaxDeliveryCount: 1 << 30})
		sent := leaveDeferred(r, 5)
		r.Primary.Break("orders", rig.Fault{Error: rig.Busy.Error, OnSend: true, Times: 1}) // they wait in hand for 10 s
		s := r.Syphon(pairedns.SyphonOptions{})
		rig.Pass(time.Second)
		require.Equal(r, 5, s.Status().Syphon.Held)
		r.Secondary.Break("", rig.Refuse)
		rig.Pass(6 * time.Second)
		r.Secondary.Mend("")
		sent = append(sent, r.Fill("Orders", 5)...)
		require.Less(r, rig.Took(r.Drained), 10*time.Second)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestASyphonThatFollowsACrashedOneKeepsOrderAndIsNotBlocked(t *testing.T) {
	for _, recalled := range []bool{false, true} {
		t.Run(fmt.Sprint("the locked messages were deferred: ", recalled), func(t *testing.T) {
			rig.Bubble(t, func(r *rig.Rig) {
				r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{MaxDeliveryCount: 1 << 30})
				// The lease runs out long before the locks do.
				r.Secondary.CreateQueue(rig.LeaseQueue, &fakebus.QueueOptions{RequiresSession: true, LockDuration: 5 * time.Second})
				var orders []string
				if recalled {
					orders = leaveDeferred(r, 300)
				} else {
					orders = r.Fill("orders", 300)
				}
				r.Latency(20 * time.Millisecond)
				first := r.Syphon(pairedns.SyphonOptions{MaxRate: 50})
				rig.Pass(2 * time.Second)
				require.Greater(r, first.Status().Syphon.Held, 20)
				kill(first)
				rig.Pass(6 * time.Second)

				invoices := r.Fill("invoices", 20)
				orders = append(orders, r.Fill("Orders", 20)...)
				s := r.Syphon(pairedns.SyphonOptions{})
				require.Less(r, rig.Took(func() { r.AwaitArrivals("invoices", 20) }), 5*time.Second)
				require.Equal(r, invoices, r.Arrived("invoices"))
				for waited := 0; r.Secondary.Depth(rig.FirstQueue) > 0; waited++ {
					require.NoError(r, s.Status().Syphon.Blocked)
					require.Less(r, waited, 75)
					rig.Pass(time.Second)
				}
				require.Equal(r, orders, firstCopies(r.Arrived("orders")))
			})
		})
	}
}

func TestCloseGivesBackWhatWasOnItsWay(t *testing.T) {
	const roundTrip = 20 * time.Millisecond
	for moment := 10; moment < 16; moment++ { // round trips from the start, while the credit grows
		rig.Bubble(t, func(r *rig.Rig) {
			sent := r.Fill("orders", 100)
			r.Secondary.CreateQueue(rig.LeaseQueue, &fakebus.QueueOptions{RequiresSession: true})
			r.Latency(roundTrip)
			options := rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true}
			s := r.Pair(options)
			rig.Pass(time.Duration(moment)*roundTrip + roundTrip/2)
			require.NoError(r, s.Close(r.Ctx))

			r.Pair(options)
			require.Less(r, rig.Took(r.Drained), 5*time.Second, "a lock was left to run out")
			require.Equal(r, sent, r.Arrived("orders"))
		})
	}
}

func TestLocksAreKeptCheaplyThoughThisMachinesClockIsAMinuteOff(t *testing.T) {
	for _, ahead := range []time.Duration{time.Minute, -time.Minute, -time.Minute + 300*time.Millisecond} {
		for _, lock := range []time.Duration{5 * time.Second, time.Minute} {
			t.Run(fmt.Sprint("the service is ", ahead, " ahead, and locks last ", lock), func(t *testing.T) {
				rig.BubbleWith(t, nil, &fakebus.Options{ClockAhead: ahead}, func(r *rig.Rig) {
					// In a partitioned queue, what cannot be delivered stays locked.
					r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{LockDuration: lock, Partitioned: true, MaxDeliveryCount: 1 << 30})
					r.Secondary.CreateQueue(rig.LeaseQueue, &fakebus.QueueOptions{LockDuration: lock, RequiresSession: true})
					r.Primary.Break("orders", rig.Disabled)
					r.Fill("orders", 1)
					r.Syphon(rig.SyphonOptions{})
					rig.Pass(2 * time.Minute)
					messages, lease := r.Secondary.Counts(rig.FirstQueue), r.Secondary.Counts(rig.LeaseQueue)
					require.Equal(r, 1, messages.Delivered, "the message's lock was lost")
					require.Equal(r, 1, lease.Attaches, "the lease was lost")
					require.LessOrEqual(r, max(messages.Renewals, lease.Renewals), 48, "one every 2.5 s keeps the shortest lock")
				})
			})
		}
	}
}
