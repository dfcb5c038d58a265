package syphoning

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestTheWorkingSyphonReportsTheBacklogAsFarAsItsRightsAllow(t *testing.T) {
	rig.Cases(t, map[string]bool{"with Manage": true, "without": false}, func(r *rig.Rig, manage bool) {
		r.Primary.Break("orders", rig.Disabled)
		begun := time.Now()
		r.Spread(0, 4)
		for i, queue := range names.Backlog("primary", 4) {
			for range 3 + i%2 {
				encoded, err := rig.ParkedFor("orders", "parked").MarshalBinary()
				require.NoError(r, err)
				require.NoError(r, r.Secondary.Put(queue, encoded))
			}
			rig.Pass(time.Minute)
		}
		r.PutEncoded(rig.PoisonWith("x-ms-path", nil))
		r.Secondary.CreateQueue(rig.LeaseQueue, &fakebus.QueueOptions{RequiresSession: true})
		rig.Pass(time.Hour)
		var lines rig.Logbook
		fleet := r.Replicas(2, rig.Options{BacklogQueueCount: 2, SkipProvisioning: !manage, Logger: lines.Logger()})
		rig.Pass(3 * time.Minute)

		want := pairedns.BacklogSummary{Parked: 7, DeadLetters: 1, Stranded: 7}
		if !manage {
			want = pairedns.BacklogSummary{AtLeast: true, Parked: 2, DeadLetters: 1, Stranded: 2}
		}
		holder := working(fleet...)[0]
		got := holder.Status().Syphon.Backlog
		require.WithinDuration(r, begun, got.Oldest, 0)
		require.WithinDuration(r, time.Now(), got.MeasuredAt, time.Minute)
		want.Oldest, want.MeasuredAt = got.Oldest, got.MeasuredAt
		require.Equal(r, want, got)
		require.Equal(r, 1, lines.Count("past BacklogQueueCount"))
		for _, s := range fleet {
			require.Equal(r, s != holder, s.Status().Syphon.Backlog.MeasuredAt.IsZero())
		}

		r.Primary.Mend("orders")
		rig.Pass(3 * time.Minute)
		got = holder.Status().Syphon.Backlog
		require.Zero(r, got.Parked)
		require.Zero(r, got.Oldest)
	})
}

func TestAProcessThatHasParkedFindsOutThatNoSyphonRuns(t *testing.T) {
	rig.Cases(t, map[string]bool{"there is a lease queue": true, "there is none": false}, func(r *rig.Rig, leaseQueue bool) {
		if leaseQueue {
			r.Secondary.CreateQueue(rig.LeaseQueue, &fakebus.QueueOptions{RequiresSession: true})
		}
		var lines rig.Logbook
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1, Logger: lines.Logger()})
		require.NoError(r, s.Check(r.Ctx), "nothing is parked yet")
		r.Send(s, "orders", "parked")
		require.NoError(r, s.FailBack("orders"))
		rig.Pass(time.Minute)
		require.ErrorContains(r, s.Status().Check.Err, "no syphon holds the lease")
		rig.Pass(time.Hour)
		require.Equal(r, 1, lines.Count("no syphon holds the lease"))
		err := s.Check(r.Ctx)
		require.ErrorContains(r, err, "no syphon holds the lease")
		require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)

		syphon := r.Syphon(rig.SyphonOptions{})
		require.Less(r, rig.Took(r.Drained), time.Second, "looking left the lease locked")
		require.NoError(r, syphon.Close(r.Ctx))
		rig.Pass(time.Minute + time.Second)
		require.NoError(r, s.Status().Check.Err)
	})
}

func TestNoSyphonIsMissedWhereOneRunsOrThereIsNoRightToKnow(t *testing.T) {
	syphon := func(o rig.Options) func(*rig.Rig) *pairedns.Factory {
		return func(r *rig.Rig) *pairedns.Factory {
			r.Replicas(1, o)
			return nil
		}
	}
	rig.Cases(t, map[string]func(*rig.Rig) *pairedns.Factory{
		"a syphon":         syphon(rig.Options{BacklogQueueCount: 1}),
		"with more queues": syphon(rig.Options{BacklogQueueCount: 3}),
		"without a lease":  syphon(rig.Options{BacklogQueueCount: 1, SkipProvisioning: true}),
		"no Listen right":  func(r *rig.Rig) *pairedns.Factory { return r.FactoryWithRights(r.Secondary, fakebus.Send) },
	}, func(r *rig.Rig, start func(*rig.Rig) *pairedns.Factory) {
		r.Primary.Break("orders", rig.Disabled)
		r.Spread(0, 1)
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1, SkipProvisioning: true, Secondary: start(r)})
		r.Send(s, "orders", "parked")
		rig.Pass(time.Minute)
		require.Len(r, r.Parked(), 1)
		require.NoError(r, s.Check(r.Ctx))
	})
}

func TestASyphonWithoutALeaseThatWaitsForThePrimaryIsNotMissed(t *testing.T) {
	for name, c := range map[string]struct {
		tier   fakebus.Tier
		syphon bool
	}{
		"no lease queue":               {fakebus.Standard, true},
		"no lease queue and no syphon": {fakebus.Standard, false},
		"Basic":                        {fakebus.Basic, true},
		"Basic and no syphon":          {fakebus.Basic, false},
	} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, nil, &fakebus.Options{Tier: c.tier}, func(r *rig.Rig) {
				o := rig.Options{BacklogQueueCount: 1, SkipProvisioning: c.tier != fakebus.Basic}
				if o.SkipProvisioning {
					r.Spread(0, 1)
				}
				if c.syphon {
					r.Replicas(1, o)
				}
				var lines rig.Logbook
				o.Logger = lines.Logger()
				s := r.Pair(o)
				r.Primary.Break("", rig.Refuse)
				r.Send(s, "orders", rig.Numbered("parked", 5)...)
				rig.Pass(20 * time.Minute)
				require.NoError(r, s.Check(r.Ctx))

				r.Primary.Mend("")
				require.NoError(r, s.FailBack("orders"))
				require.NoError(r, s.Check(r.Ctx), "a syphon has yet to ping")
				rig.Pass(20 * time.Minute)
				require.Equal(r, !c.syphon, lines.Count("no syphon holds the lease") > 0)
			})
		})
	}
}

func TestASenderThatProvisionsMissesItsSyphonWhileThePrimaryIsStillDown(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{BacklogQueueCount: 1})
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "parked")
		rig.Pass(time.Minute)
		require.ErrorContains(r, s.Status().Check.Err, "no syphon holds the lease")
	})
}
