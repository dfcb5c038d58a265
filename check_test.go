package pairedns_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

const checkInterval = 15 * time.Minute // the default

func TestACheckThatPassesLeavesNothingBehindAndSparesThePrimary(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		before := r.secondary.Counts("").AdminGets
		require.NoError(r, s.Check(r.ctx))
		require.Equal(r, pairedns.CheckStatus{At: time.Now()}, s.Status().Check)
		pass(time.Second)
		counts := r.secondary.Counts("")
		require.Equal(r, [3]int{1, 20, 0}, [3]int{counts.Dials, counts.AdminGets - before, counts.Transfers})
		connections, _ := r.secondary.Open()
		require.Zero(r, connections)
		require.Zero(r, r.primary.Counts(""))

		require.NoError(r, s.Close(r.ctx))
		require.ErrorIs(r, s.Check(r.ctx), pairedns.ErrClosed)
	})
}

func TestACheckFindsWhatWouldKeepAMessageFromBeingParked(t *testing.T) {
	cases(t, map[string]func(*rig){
		"refused":            func(r *rig) { r.secondary.Break("", refuse) },
		"no answer":          func(r *rig) { r.secondary.Break("", silent) },
		"key or its name":    func(r *rig) { r.secondary.DenyAuth(true) },
		"disabled":           func(r *rig) { r.secondary.Break(queue0, disabled) },
		"could not be found": func(r *rig) { r.secondary.Delete(queue0) },
		"RequiresSession":    func(r *rig) { r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{RequiresSession: true}) },
		"full":               (*rig).fillFirstQueueToItsSize,
	}, func(r *rig, spoil func(*rig)) {
		r.pair(options{BacklogQueueCount: 1})
		s := r.failedOver(options{BacklogQueueCount: 1, SkipProvisioning: true})
		r.send(s, "orders", "opens a link, which must not be trusted")
		spoil(r)
		var err error
		require.LessOrEqual(r, took(func() { err = s.Check(r.ctx) }), attemptTimeout+time.Second)
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.ErrorContains(r, err, "nothing could be parked on secondary")
		_, cause, _ := strings.Cut(r.Name(), "/")
		require.ErrorContains(r, err, strings.ReplaceAll(cause, "_", " "))
	})
}

func (r *rig) fillFirstQueueToItsSize() {
	r.secondary.CreateQueue(queue0, soundQueue(func(o *fakebus.QueueOptions) { o.MaxSizeBytes = 1 << 20 }))
	for range 8 {
		r.put(parkedFor("orders", strings.Repeat("x", 128<<10)))
	}
}

func TestACheckNeedsSendAndNotManage(t *testing.T) {
	bubble(t, func(r *rig) {
		r.pair(options{})
		check := func(rights fakebus.Rights) error {
			return r.pair(options{Secondary: r.factoryWithRights(r.secondary, rights), SkipProvisioning: true}).Check(r.ctx)
		}
		require.NoError(r, check(fakebus.Send))
		err := check(fakebus.Listen)
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.ErrorContains(r, err, "'Send'")
	})
}

func TestACheckPassesInTimeWhileOnlyTheManagementAPIIsDown(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.answerAdminWith(http.StatusServiceUnavailable)
		require.NoError(r, s.Check(r.within(2*time.Second)))
	})
}

func TestACheckThatIsCutShortIsNoAnswer(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.secondary.Break("", silent)
		require.LessOrEqual(r, took(func() { require.ErrorIs(r, s.Check(r.within(time.Second)), context.DeadlineExceeded) }), 1100*time.Millisecond)
		require.Zero(r, s.Status().Check)
	})
}

func TestACheckReportsSingleQueuesAndSeesThemMended(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{BacklogQueueCount: 3})
		r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{DefaultTTL: time.Hour})
		r.secondary.Break(secondQueue, disabled)
		err := s.Check(r.ctx)
		require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.Regexp(r, queue0+" on secondary is unsound: DefaultMessageTimeToLive is PT60M.*\n.*"+secondQueue+" on secondary takes no messages", err.Error())
		require.Error(r, s.Status().BacklogQueues[0].Unsound)

		r.secondary.Delete(queue0)
		r.secondary.Mend(secondQueue)
		require.NoError(r, s.Check(r.ctx), "it creates the queue again")
		require.NoError(r, s.Status().BacklogQueues[0].Unsound)
	})
}

func TestACheckReportsAStandbyThatIsMissingOrDiffers(t *testing.T) {
	bubble(t, func(r *rig) {
		o := options{StandbyEntities: []string{"orders"}}
		s := r.pair(o)
		sendOnly := r.pairWith(r.factoryWithRights(r.primary, fakebus.Send), o)
		for _, s := range []*pairedns.Sender{s, sendOnly} {
			err := s.Check(r.ctx)
			require.ErrorContains(r, err, "standby orders is missing on secondary")
			require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		}

		r.secondary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
		require.NoError(r, sendOnly.Check(r.ctx))
		require.ErrorContains(r, s.Check(r.ctx), "standby orders on secondary differs: RequiresSession")
		r.primary.Break("", refuse)
		require.ErrorContains(r, s.Check(r.ctx), "RequiresSession", "an outage of the primary changes nothing")
		r.primary.Mend("")
		r.secondary.CreateQueue("orders", nil)
		require.NoError(r, s.Check(r.ctx))
	})
}

func TestTheQuietCheckSpeaksOnlyWhenItsAnswerChanges(t *testing.T) {
	bubble(t, func(r *rig) {
		var events eventLog
		var log logbook
		s := r.pair(options{BacklogQueueCount: 2, OnEvent: events.add, Logger: log.logger()})
		pass(2 * time.Minute)
		require.NotZero(r, s.Status().Check.At)
		pass(3 * time.Hour)
		require.Empty(r, log.String())

		r.secondary.Break("", refuse)
		pass(checkInterval)
		require.ErrorIs(r, s.Status().Check.Err, pairedns.ErrBacklogUnavailable)
		pass(3 * time.Hour)
		r.secondary.Mend("")
		pass(time.Minute + 5*time.Second)
		require.NoError(r, s.Status().Check.Err)
		require.Equal(r, []pairedns.EventKind{pairedns.EventCheckFailed, pairedns.EventCheckPassed}, events.kinds())
		require.ErrorIs(r, events.events[0].Cause, pairedns.ErrBacklogUnavailable)
		require.Equal(r, 2, strings.Count(log.String(), "\n"), log.String())

		r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{DefaultTTL: time.Hour})
		pass(5 * checkInterval)
		require.ErrorContains(r, s.Status().Check.Err, "unsound")
		pass(3 * time.Hour)
		require.Len(r, events.kinds(), 3)
	})
}

func TestWhatADayOfQuietChecksCosts(t *testing.T) {
	for name, c := range map[string]struct {
		options           options
		dials, adminCalls int
	}{
		"default":          {options{}, 110, 88},
		"SkipProvisioning": {options{SkipProvisioning: true}, 110, 0},
		"off":              {options{CheckInterval: -1}, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(r *rig) {
				c.options.BacklogQueueCount = 2
				r.pair(options{CheckInterval: -1, BacklogQueueCount: 2})
				r.pair(c.options)
				before := r.secondary.Counts("").AdminGets
				pass(24 * time.Hour)
				counts := r.secondary.Counts("")
				require.InDelta(r, c.dials, counts.Dials, float64(c.dials)/10)
				require.InDelta(r, c.adminCalls, counts.AdminGets-before, float64(c.adminCalls)/10)
				require.Zero(r, counts.Transfers)
				require.Zero(r, r.primary.Counts(""))
			})
		})
	}
}

func TestCloseDoesNotWaitForAQuietCheckOrForProvisioning(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.Break("", silent)
		s := r.pair(options{CheckInterval: time.Second})
		pass(2 * time.Second)
		require.Less(r, took(func() { require.NoError(r, s.Close(r.ctx)) }), time.Second)
	})
}
