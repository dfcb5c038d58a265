package pairedns_test

import (
	"context"
	"flag"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const checkInterval = 15 * time.Minute // the default

var idleReplicas = flag.Int("idle-replicas", 2, "how many idle replicas have their dials counted")

func TestACheckThatPassesLeavesNothingBehindAndSparesThePrimary(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		before := r.Secondary.Counts("").AdminGets
		require.NoError(r, s.Check(r.Ctx))
		require.Equal(r, pairedns.CheckStatus{At: time.Now()}, s.Status().Check)
		rig.Pass(time.Second)
		counts := r.Secondary.Counts("")
		require.Equal(r, [3]int{1, 20, 0}, [3]int{counts.Dials, counts.AdminGets - before, counts.Transfers})
		connections, _ := r.Secondary.Open()
		require.Zero(r, connections)
		require.Zero(r, r.Primary.Counts(""))

		require.NoError(r, s.Close(r.Ctx))
		require.ErrorIs(r, s.Check(r.Ctx), pairedns.ErrClosed)
	})
}

func TestACheckFindsWhatWouldKeepAMessageFromBeingParked(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig){
		"refused":            func(r *rig.Rig) { r.Secondary.Break("", rig.Refuse) },
		"no answer":          func(r *rig.Rig) { r.Secondary.Break("", rig.Silent) },
		"key or its name":    func(r *rig.Rig) { r.Secondary.DenyAuth(true) },
		"disabled":           func(r *rig.Rig) { r.Secondary.Break(rig.FirstQueue, rig.Disabled) },
		"could not be found": func(r *rig.Rig) { r.Secondary.Delete(rig.FirstQueue) },
		"RequiresSession": func(r *rig.Rig) {
			r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{RequiresSession: true})
		},
		"full": fillFirstQueueToItsSize,
	}, func(r *rig.Rig, spoil func(*rig.Rig)) {
		r.Pair(rig.Options{BacklogQueueCount: 1})
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1, SkipProvisioning: true})
		r.Send(s, "orders", "opens a link, which must not be trusted")
		spoil(r)
		var err error
		require.LessOrEqual(r, rig.Took(func() { err = s.Check(r.Ctx) }), rig.AttemptTimeout+time.Second)
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.ErrorContains(r, err, "nothing could be parked on secondary")
		_, cause, _ := strings.Cut(r.Name(), "/")
		require.ErrorContains(r, err, strings.ReplaceAll(cause, "_", " "))
	})
}

func fillFirstQueueToItsSize(r *rig.Rig) {
	r.Secondary.CreateQueue(rig.FirstQueue, rig.SoundQueue(func(o *fakebus.QueueOptions) { o.MaxSizeBytes = 1 << 20 }))
	for range 8 {
		r.Put(rig.ParkedFor("orders", strings.Repeat("x", 128<<10)))
	}
}

func TestACheckNeedsSendAndNotManage(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Pair(rig.Options{})
		check := func(rights fakebus.Rights) error {
			return r.Pair(rig.Options{Secondary: r.FactoryWithRights(r.Secondary, rights), SkipProvisioning: true}).Check(r.Ctx)
		}
		require.NoError(r, check(fakebus.Send))
		err := check(fakebus.Listen)
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.ErrorContains(r, err, "'Send'")
	})
}

func TestACheckPassesInTimeWhileOnlyTheManagementAPIIsDown(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.AnswerAdminWith(http.StatusServiceUnavailable)
		require.NoError(r, s.Check(r.Within(2*time.Second)))
	})
}

func TestACheckThatIsCutShortIsNoAnswer(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Secondary.Break("", rig.Silent)
		require.LessOrEqual(r, rig.Took(func() { require.ErrorIs(r, s.Check(r.Within(time.Second)), context.DeadlineExceeded) }), 1100*time.Millisecond)
		require.Zero(r, s.Status().Check)
	})
}

func TestACheckReportsSingleQueuesAndSeesThemMended(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{BacklogQueueCount: 3})
		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DefaultTTL: time.Hour, DeadLetterExpired: true})
		r.Secondary.Break(rig.SecondQueue, rig.Disabled)
		err := s.Check(r.Ctx)
		require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.Regexp(r, rig.FirstQueue+" on secondary is unsound: DefaultMessageTimeToLive is PT60M.*\n.*"+rig.SecondQueue+" on secondary takes no messages", err.Error())
		require.Error(r, s.Status().BacklogQueues[0].Unsound)

		r.Secondary.Delete(rig.FirstQueue)
		r.Secondary.Mend(rig.SecondQueue)
		require.NoError(r, s.Check(r.Ctx), "it creates the queue again")
		require.NoError(r, s.Status().BacklogQueues[0].Unsound)
	})
}

func TestACheckReportsAStandbyThatIsMissingOrDiffers(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		o := rig.Options{StandbyEntities: []string{"orders"}}
		s := r.Pair(o)
		sendOnly := r.PairWith(r.FactoryWithRights(r.Primary, fakebus.Send), o)
		for _, s := range []*pairedns.Sender{s, sendOnly} {
			err := s.Check(r.Ctx)
			require.ErrorContains(r, err, "standby orders is missing on secondary")
			require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		}

		r.Secondary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
		require.NoError(r, sendOnly.Check(r.Ctx))
		require.ErrorContains(r, s.Check(r.Ctx), "standby orders on secondary differs: RequiresSession")
		r.Primary.Break("", rig.Refuse)
		require.ErrorContains(r, s.Check(r.Ctx), "RequiresSession", "an outage of the primary changes nothing")
		r.Primary.Mend("")
		r.Secondary.CreateQueue("orders", nil)
		require.NoError(r, s.Check(r.Ctx))
	})
}

func TestTheQuietCheckSpeaksOnlyWhenItsAnswerChanges(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var events eventLog
		var log rig.Logbook
		s := r.Pair(rig.Options{BacklogQueueCount: 2, OnEvent: events.add, Logger: log.Logger()})
		rig.Pass(2 * time.Minute)
		require.NotZero(r, s.Status().Check.At)
		rig.Pass(3 * time.Hour)
		require.Empty(r, log.String())

		r.Secondary.Break("", rig.Refuse)
		rig.Pass(checkInterval)
		require.ErrorIs(r, s.Status().Check.Err, pairedns.ErrBacklogUnavailable)
		rig.Pass(3 * time.Hour)
		r.Secondary.Mend("")
		rig.Pass(time.Minute + 5*time.Second)
		require.NoError(r, s.Status().Check.Err)
		require.Equal(r, []pairedns.EventKind{pairedns.EventCheckFailed, pairedns.EventCheckPassed}, events.kinds())
		require.ErrorIs(r, events.events[0].Cause, pairedns.ErrBacklogUnavailable)
		require.Equal(r, 2, strings.Count(log.String(), "\n"), log.String())

		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DefaultTTL: time.Hour, DeadLetterExpired: true})
		rig.Pass(5 * checkInterval)
		require.ErrorContains(r, s.Status().Check.Err, "unsound")
		rig.Pass(3 * time.Hour)
		require.Len(r, events.kinds(), 3)
	})
}

func TestWhatADayOfQuietChecksCosts(t *testing.T) {
	for name, c := range map[string]struct {
		options           rig.Options
		dials, adminCalls int
	}{
		"default":          {rig.Options{}, 110, 88},
		"SkipProvisioning": {rig.Options{SkipProvisioning: true}, 110, 88},
		"off":              {rig.Options{CheckInterval: -1}, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(r *rig.Rig) {
				c.options.BacklogQueueCount = 2
				r.Pair(rig.Options{CheckInterval: -1, BacklogQueueCount: 2})
				r.Pair(c.options)
				rig.Pass(0)
				before := r.Secondary.Counts("").AdminGets
				rig.Pass(24 * time.Hour)
				counts := r.Secondary.Counts("")
				require.InDelta(r, c.dials, counts.Dials, float64(c.dials)/10)
				require.InDelta(r, c.adminCalls, counts.AdminGets-before, float64(c.adminCalls)/10)
				require.Zero(r, counts.Transfers)
				require.Zero(r, r.Primary.Counts(""))
			})
		})
	}
}

func TestAnIdleReplicaDialsOnlyForItsChecks(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		replicas, hours := *idleReplicas, 4
		r.Secondary.CreateQueue("invoices", nil)
		for range replicas {
			r.Pair(rig.Options{StandbyEntities: []string{"invoices"}, OrderedEntities: []string{"orders"}})
			rig.Pass(time.Second)
		}
		dials := func() int { return r.Primary.Counts("").Dials + r.Secondary.Counts("").Dials }
		rig.Pass(checkInterval)
		before := dials()
		rig.Pass(time.Duration(hours) * time.Hour)
		r.Logf("%d replicas made %d dials an hour", replicas, (dials()-before)/hours)
		require.InEpsilon(r, 110.0/24, float64(dials()-before)/float64(hours*replicas), 0.15)
	})
}

func TestCloseDoesNotWaitForAQuietCheckOrForProvisioning(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.Break("", rig.Silent)
		s := r.Pair(rig.Options{CheckInterval: time.Second})
		rig.Pass(2 * time.Second)
		require.Less(r, rig.Took(func() { require.NoError(r, s.Close(r.Ctx)) }), time.Second)
	})
}
