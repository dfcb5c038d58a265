package pairedns_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func createEvents(ns *fakebus.Namespace, subscriptions ...string) {
	ns.CreateTopic("events", nil)
	for _, name := range subscriptions {
		ns.CreateSubscription("events", name, nil)
	}
}

// eventsLackingAudit gives the primary's topic a subscription that the standby lacks.
func eventsLackingAudit(r *rig.Rig, o rig.Options) rig.Options {
	createEvents(r.Primary, "billing", "audit")
	createEvents(r.Secondary, "billing")
	o.StandbyEntities = []string{"events"}
	return o
}

func subscribed(ns *fakebus.Namespace, subscription string) []string {
	return rig.Bodies(ns.Messages("events/subscriptions/" + subscription))
}

func TestEverySubscriberGetsAMessageThoughTheStandbyLacksOne(t *testing.T) {
	rig.Cases(t, map[string]rig.Options{
		"by default": {}, "with SkipProvisioning": {SkipProvisioning: true}, "with checks off": {CheckInterval: -1},
	}, func(r *rig.Rig, o rig.Options) {
		r.Pair(rig.Options{EnableSyphon: true})
		s := r.Pair(eventsLackingAudit(r, o))
		rig.Pass(time.Second)
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "events", "early")
		rig.Pass(time.Hour) // comparisons that cannot read the primary change nothing
		r.Send(s, "events", "late")
		r.Primary.Mend("")
		r.Drained()
		require.Equal(r, []string{"early", "late"}, subscribed(r.Primary, "audit"))
		require.Empty(r, subscribed(r.Secondary, "billing"))
	})
}

func TestASendRightAfterPairingWaitsForTheFirstComparison(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.SetLatency(200 * time.Millisecond)
		s := r.Pair(eventsLackingAudit(r, rig.Options{}))
		require.NoError(r, s.FailOver("events"))
		r.Send(s, "events", "first")
		require.Equal(r, []string{"first"}, inBacklogQueues(r))
	})
}

func TestAProcessThatStartsInAnOutageJudgesTheStandbyAlone(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"refused": rig.Refuse, "silent": rig.Silent}, func(r *rig.Rig, outage rig.Fault) {
		createEvents(r.Secondary)
		r.Primary.Break("", outage)
		s := pairWithOrdersStandby(r, rig.Options{StandbyEntities: []string{"events"}, ParkAfter: 300 * time.Millisecond})
		require.LessOrEqual(r, rig.Took(func() { r.Send(s, "events", "no subscriber") }), 300*time.Millisecond)
		rig.Pass(rig.AttemptTimeout) // until when a silent primary may only be slow
		r.Send(s, "orders", "nothing speaks against it")
		require.Equal(r, []string{"no subscriber"}, inBacklogQueues(r))
		require.Equal(r, []string{"nothing speaks against it"}, onOrdersStandby(r))
		require.Error(r, s.Status().Standbys[1].NotCompared)

		r.Primary.Mend("")
		createEvents(r.Primary, "audit")
		rig.Pass(2 * time.Minute)
		require.NoError(r, s.Status().Standbys[1].NotCompared)
	})
}

func TestAnUnsoundStandbyIsReportedAndUsedAgainOnceItMatches(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"by default": 0, "with checks off": -1}, func(r *rig.Rig, interval time.Duration) {
		var events eventLog
		var log rig.Logbook
		s := r.Pair(eventsLackingAudit(r, rig.Options{CheckInterval: interval, OnEvent: events.add, Logger: log.Logger()}))
		require.Equal(r, []pairedns.EventKind{pairedns.EventStandbyFailed}, events.kinds())
		require.EqualError(r, events.events[0].Cause, "it would drop messages: subscription audit is missing on the secondary")
		cause := events.events[0].Cause
		require.Equal(r, []pairedns.StandbyStatus{{Name: "events", Since: time.Now(), Cause: cause, Unsound: cause}}, s.Status().Standbys)

		r.Primary.Break("", rig.Refuse)
		r.Secondary.CreateSubscription("events", "audit", nil)
		rig.Pass(time.Minute)
		r.Send(s, "events", "mended in the outage")
		require.Equal(r, []string{"mended in the outage"}, subscribed(r.Secondary, "audit"))
		require.Equal(r, []pairedns.EventKind{pairedns.EventStandbyFailed, pairedns.EventStandbyReturned, pairedns.EventFailedOver}, events.kinds())
		require.Equal(r, 1, log.Count("is not used until it matches"))
	})
}

func TestAStandbyThatDriftsIsFoundOut(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig, *pairedns.Sender){
		"by itself": func(*rig.Rig, *pairedns.Sender) { rig.Pass(checkInterval) },
		"by Check": func(r *rig.Rig, s *pairedns.Sender) {
			require.ErrorContains(r, s.Check(r.Ctx), "subscription new is missing")
		},
	}, func(r *rig.Rig, find func(*rig.Rig, *pairedns.Sender)) {
		o := eventsLackingAudit(r, rig.Options{})
		r.Secondary.CreateSubscription("events", "audit", nil)
		s := r.Pair(o)
		rig.Pass(time.Second)
		require.Equal(r, []pairedns.StandbyStatus{{Name: "events"}}, s.Status().Standbys)
		r.Primary.CreateSubscription("events", "new", nil)
		find(r, s)
		require.Error(r, s.Status().Standbys[0].Unsound)
	})
}

func TestWithoutTheRightToCompareThereIsOneWarningAndAStatus(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var log rig.Logbook
		s := r.PairWith(r.FactoryWithRights(r.Primary, fakebus.Send), eventsLackingAudit(r, rig.Options{Logger: log.Logger()}))
		rig.Pass(3 * time.Hour)
		require.NoError(r, s.Check(r.Ctx))
		rig.Pass(0)
		require.Equal(r, 1, log.Count("level=WARN"))
		require.Equal(r, 1, log.Count("standbys are not compared"))
		require.ErrorContains(r, s.Status().Standbys[0].NotCompared, "reading events on the primary: this needs the Manage right")
		require.NoError(r, s.FailOver("events"))
		r.Send(s, "events", "still used")
		require.Equal(r, []string{"still used"}, subscribed(r.Secondary, "billing"))
	})
}

func TestComparingIsCheapHoweverLargeTheTopic(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var subscriptions []string
		for _, c := range "abcdefghijklmnopqrstuvwxyz" {
			subscriptions = append(subscriptions, "s"+string(c))
		}
		createEvents(r.Primary, subscriptions...)
		createEvents(r.Secondary, subscriptions[1:]...)
		r.Pair(rig.Options{StandbyEntities: []string{"events"}, SkipProvisioning: true, CheckInterval: time.Minute})
		calls := func() int { return r.Primary.Counts("").AdminGets }
		rig.Pass(0)
		require.Equal(r, 3+len(subscriptions), calls(), "the first reading is not paced")
		rig.Pass(time.Hour)
		require.Less(r, calls()*10, 3600*3/2, "about a credit a second")
	})
}

func TestABusyNamespaceIsAskedOnceARound(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.InterceptAdmin(func(string, string) int { return http.StatusServiceUnavailable })
		pairWithOrdersStandby(r, rig.Options{StandbyEntities: []string{"invoices"}})
		rig.Pass(2 * time.Second)
		require.Equal(r, 1, r.Primary.Counts("").AdminGets)
	})
}

func TestAnEntityThatCannotBeReadKeepsNoOtherFromBeingCompared(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.InterceptAdmin(func(_, entity string) (status int) {
			if entity == "broken" {
				status = http.StatusInternalServerError
			}
			return status
		})
		o := eventsLackingAudit(r, rig.Options{})
		o.StandbyEntities = append(o.StandbyEntities, "broken")
		s := r.Pair(o)
		rig.Pass(2 * time.Minute)
		require.NoError(r, s.FailOver("events"))
		r.Send(s, "events", "for every subscriber")
		require.Equal(r, []string{"for every subscriber"}, inBacklogQueues(r))
	})
}
