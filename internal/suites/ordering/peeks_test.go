package ordering

import (
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var misleadingPeeks = map[string]fakebus.Manners{
	"lagging by 50 ms":  {PeekLag: 50 * time.Millisecond},
	"lagging by 100 ms": {PeekLag: 100 * time.Millisecond},
	"empty once":        {EmptyPeeks: 1},
	"empty with 404":    {EmptyPeeks: 1, EmptyPeekGives404: true},
	"not found once":    {NotFoundPeeks: 1},
}

func TestAMisleadingPeekReleasesNoKey(t *testing.T) {
	for name, restarts := range map[string]bool{"in one process": false, "after a restart": true} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, misleadingPeeks, func(r *rig.Rig, manners fakebus.Manners) {
				r.Latency(2 * time.Millisecond)
				p := start(r, rig.Options{})
				p.send("a")
				if !restarts {
					r.Secondary.SetManners(manners)
				}
				p.parkDuringDrill("a")
				if restarts {
					crash(p.Sender)
					r.Secondary.SetManners(manners)
					p = restart(p)
				}
				rig.Pass(3 * time.Second)
				p.send("a")
				syphon(r, 1)
				p.requireOrder()
				p.awaitReturn(5 * time.Second)
			})
		})
	}
}

func TestAMisleadingPeekHidesNothingFromAnotherReplica(t *testing.T) {
	rig.Cases(t, misleadingPeeks, func(r *rig.Rig, manners fakebus.Manners) {
		r.Latency(2 * time.Millisecond)
		one, other := start(r, across), start(r, across)
		r.Secondary.SetManners(fakebus.Manners{PeekLag: manners.PeekLag})
		one.parkDuringDrill("a")
		crash(one.Sender)
		r.Secondary.SetManners(manners)
		other.sent = one.sent
		other.send("a")
		syphon(r, 1)
		other.requireOrder()
	})
}

func TestAQueueIsTakenForDeletedOnlyOnceItHasBeenMissingForLong(t *testing.T) {
	rig.Cases(t, bothWays, func(r *rig.Rig, o rig.Options) {
		p := start(r, o)
		p.parkDuringDrill("a")
		r.Secondary.Break(rig.FirstQueue, rig.Fault{Error: amqp.ErrCondNotFound})
		rig.Pass(10 * time.Second)
		r.Secondary.Mend(rig.FirstQueue)
		p.send("a")
		require.Empty(r, r.Arrived("orders"))

		r.Secondary.Delete(rig.FirstQueue)
		p.awaitReturn(time.Minute)
		p.send("a")
		require.Len(r, r.Arrived("orders"), 1)
	})
}

func TestMessagesThatWereParkedUnderAnotherBacklogQueueCountAreReported(t *testing.T) {
	type counts struct{ before, after int } // "orders" parks in queue 0 of 1 or 2, and in queue 1 of 3
	rig.Cases(t, map[string]counts{"it grew": {2, 3}, "it shrank": {3, 1}, "it stayed": {3, 3}}, func(r *rig.Rig, c counts) {
		earlier := start(r, rig.Options{BacklogQueueCount: c.before})
		earlier.parkDuringDrill("a")
		crash(earlier.Sender)
		p := start(r, rig.Options{BacklogQueueCount: c.after})
		rig.Pass(10 * time.Second)
		if c.before == c.after {
			require.Empty(r, p.lost())
			return
		}
		require.NotEqual(r, earlier.status().BacklogQueue, p.status().BacklogQueue)
		p.requireOneLoss(earlier.status().BacklogQueue)
		p.requireOneLoss("BacklogQueueCount")
	})
}

func TestAnotherBacklogQueueCountIsReportedAfterAStartDuringAFault(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"refusing": rig.Refuse, "throttling": rig.Busy}, func(r *rig.Rig, fault rig.Fault) {
		earlier := start(r, rig.Options{BacklogQueueCount: 2})
		earlier.parkDuringDrill("a")
		crash(earlier.Sender)
		r.Secondary.Break("", fault)
		p := start(r, rig.Options{BacklogQueueCount: 3})
		rig.Pass(10 * time.Second)
		r.Secondary.Mend("")
		rig.Pass(2 * time.Minute)
		p.requireOneLoss("BacklogQueueCount")
	})
}

func TestScheduledMessagesInAnotherQueueAreNoLossOfOrder(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		earlier := start(r, rig.Options{BacklogQueueCount: 2})
		require.NoError(r, earlier.FailOver("orders"))
		require.NoError(r, earlier.Send(r.Ctx, "orders", &rig.Message{SessionID: new("a"), ScheduledEnqueueTime: new(time.Now().Add(time.Hour))}))
		require.Equal(r, []string{rig.SecondQueue}, r.QueuesInUse())
		p := start(r, rig.Options{BacklogQueueCount: 2})
		rig.Pass(10 * time.Second)
		require.Empty(r, p.lost())
	})
}
