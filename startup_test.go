package pairedns_test

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/names"
)

const secondQueue = "primary/x-servicebus-transfer/1"

var premiumTier = &fakebus.Options{Tier: fakebus.Premium}

func (r *rig) answerAdminWith(status int) {
	r.secondary.InterceptAdmin(func(string, string) int { return status })
}

func (r *rig) mendSecondary() {
	r.secondary.Mend("")
	r.secondary.InterceptAdmin(nil)
}

func (r *rig) factoryWithRights(ns *fakebus.Namespace, rights fakebus.Rights) *pairedns.Factory {
	return r.own(pairedns.NewFactoryFromConnectionString(ns.ConnectionStringWith(rights), factoryOptions(ns)))
}

var secondaryOutages = map[string]func(r *rig){
	"refusing":  func(r *rig) { r.secondary.Break("", refuse) },
	"silent":    func(r *rig) { r.secondary.Break("", silent) },
	"503":       func(r *rig) { r.answerAdminWith(http.StatusServiceUnavailable) },
	"500":       func(r *rig) { r.answerAdminWith(http.StatusInternalServerError) },
	"forbidden": func(r *rig) { r.answerAdminWith(http.StatusForbidden) },
}

func TestPairingDoesNotWaitForTheSecondaryAndProvisionsOnceItIsBack(t *testing.T) {
	cases(t, secondaryOutages, func(r *rig, outage func(*rig)) {
		outage(r)
		var log logbook
		var s *pairedns.Sender
		require.LessOrEqual(r, took(func() { s = r.pair(options{Logger: log.logger()}) }), attemptTimeout)
		require.Zero(r, took(func() { r.send(s, "orders", "direct") }))
		pass(0)
		require.Contains(r, log.String(), `level=WARN msg="the backlog queues are not ready`)
		require.Zero(r, s.BacklogQueueCount())

		pass(time.Hour)
		require.Less(r, r.secondary.Counts("").AdminGets, 500, "it backs off, and asks about one queue only")
		r.mendSecondary()
		pass(2 * time.Minute)
		require.Equal(r, 10, s.BacklogQueueCount())
		require.Subset(r, r.secondary.Queues(), names.Backlog("primary", 10))
	})
}

func TestAPairThatStartedWithoutTheSecondaryParksAsSoonAsItIsBack(t *testing.T) {
	cases(t, secondaryOutages, func(r *rig, outage func(*rig)) {
		outage(r)
		s := r.failedOver(options{})
		pass(10 * time.Minute)
		r.mendSecondary()
		require.Less(r, took(func() { r.send(s, "orders", "x") }), time.Second)
		require.Equal(r, []string{"x"}, bodies(r.parked()))
	})
}

func TestQueuesThatExistAreUsedWhileOnlyTheManagementAPIIsDown(t *testing.T) {
	bubble(t, func(r *rig) {
		r.pair(options{})
		r.answerAdminWith(http.StatusServiceUnavailable)
		s := r.failedOver(options{})
		require.Zero(r, took(func() { r.send(s, "orders", "x") }))
	})
}

func TestPairingFitsInAShortDeadlineAndEndsWhenCancelled(t *testing.T) {
	bubble(t, func(r *rig) {
		primary, o := r.factory(r.primary), options{Secondary: r.factory(r.secondary), EnableSyphon: true, BacklogQueueCount: 1, Logger: new(logbook).logger()}
		r.secondary.Break("", silent)
		cancelled, cancel := context.WithCancel(r.ctx)
		time.AfterFunc(time.Second, cancel)
		require.Equal(r, time.Second, took(func() {
			_, err := pairedns.PairNamespace(cancelled, primary, o)
			require.ErrorIs(r, err, context.Canceled)
		}))

		require.Less(r, took(func() {
			s, err := pairedns.PairNamespace(r.within(time.Second), primary, o)
			require.NoError(r, err)
			r.Cleanup(func() { require.NoError(r, s.Close(context.Background())) })
		}), time.Second)
		r.secondary.Mend("")
		pass(2 * time.Minute)
		r.fill("orders", 1)
		r.drained()
		require.Len(r, r.arrived("orders"), 1, "the context bounded the call only")
	})
}

func TestOnlyAMissingRightIsBlamedOnManage(t *testing.T) {
	bubble(t, func(r *rig) {
		_, err := r.tryPair(r.factory(r.primary), options{Secondary: r.factoryWithRights(r.secondary, fakebus.Send)})
		require.ErrorContains(r, err, "Manage right")
		require.ErrorContains(r, err, "SkipProvisioning")

		r.secondary.DenyAuth(true)
		_, err = r.tryPair(r.factory(r.primary), options{})
		require.ErrorContains(r, err, r.secondary.Host())
		require.ErrorContains(r, err, "key or its name is wrong")
		require.NotRegexp(r, "Manage|SkipProvisioning", err.Error())
	})
}

func TestAFailedPairingLeavesBothFactoriesOpenToPairAgain(t *testing.T) {
	cases(t, map[string]func(r *rig){
		"denied":          func(r *rig) { r.secondary.DenyAuth(true) },
		"no queue is fit": func(r *rig) { r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{RequiresSession: true}) },
	}, func(r *rig, spoil func(*rig)) {
		primary, o := r.factory(r.primary), options{Secondary: r.factory(r.secondary), BacklogQueueCount: 1}
		spoil(r)
		_, err := r.tryPair(primary, o)
		require.ErrorContains(r, err, "cannot pair")
		require.NoError(r, errors.Join(primary.Err(), o.Secondary.Err()))

		r.secondary.DenyAuth(false)
		r.secondary.Delete(queue0)
		r.pairWith(primary, o)
	})
}

func TestProvisioningManyQueuesLeavesTheSecondaryItsCredits(t *testing.T) {
	bubbleWith(t, nil, &fakebus.Options{Credits: fakebus.StrictCredits}, func(r *rig) {
		s := r.pair(options{BacklogQueueCount: 200})
		pass(time.Minute)
		require.Equal(r, 200, s.BacklogQueueCount())
		require.Zero(r, r.secondary.Counts("").Throttled)
	})
}

func TestPremiumBacklogQueuesTakeTheTiersLargestMessage(t *testing.T) {
	for name, partitioned := range map[string]bool{"plain": false, "partitioned namespace": true} {
		t.Run(name, func(t *testing.T) {
			bubbleWith(t, premiumTier, &fakebus.Options{Tier: fakebus.Premium, Partitioned: partitioned}, func(r *rig) {
				r.primary.CreateQueue("scans", &fakebus.QueueOptions{MaxMessageSize: 4 << 20})
				s := r.pair(options{BacklogQueueCount: 1})
				require.Equal(r, int64(102400), *r.firstQueueProperties().MaxMessageSizeInKilobytes)
				require.Equal(r, partitioned, *r.firstQueueProperties().EnablePartitioning)
				require.NoError(r, s.FailOver("scans"))
				require.NoError(r, s.Send(r.ctx, "scans", &msg{Body: make([]byte, 2<<20)}))
			})
		})
	}
}

func TestAMessageTooLargeForAnOlderQueueIsParkedInANewerOne(t *testing.T) {
	bubbleWith(t, premiumTier, premiumTier, func(r *rig) {
		r.secondary.CreateQueue(queue0, soundQueue(func(*fakebus.QueueOptions) {}))
		s := r.failedOver(options{BacklogQueueCount: 2})
		for range 12 {
			require.NoError(r, r.entity(s, "orders").SendMessage(r.ctx, &msg{Body: make([]byte, 1<<20)}, nil))
		}
		require.Empty(r, outOfRotation(s))
	})
}

// soundQueue is the settings of a good backlog queue, with a change.
func soundQueue(change func(*fakebus.QueueOptions)) *fakebus.QueueOptions {
	o := &fakebus.QueueOptions{MaxDeliveryCount: 1 << 30, DeadLetterExpired: true}
	change(o)
	return o
}

// riskySettings are by the name that a warning must give.
var riskySettings = map[string]func(*fakebus.QueueOptions){
	"DeadLetteringOnMessageExpiration": func(o *fakebus.QueueOptions) { o.DefaultTTL, o.DeadLetterExpired = 30*24*time.Hour, false },
	"DefaultMessageTimeToLive":         func(o *fakebus.QueueOptions) { o.DefaultTTL = time.Hour },
	"AutoDeleteOnIdle":                 func(o *fakebus.QueueOptions) { o.AutoDeleteOnIdle = time.Hour },
	"ForwardDeadLetteredMessagesTo":    func(o *fakebus.QueueOptions) { o.ForwardDeadLettersTo = "elsewhere" },
	"MaxDeliveryCount":                 func(o *fakebus.QueueOptions) { o.MaxDeliveryCount = 10 },
	"Status":                           func(o *fakebus.QueueOptions) { o.Status = admin.EntityStatusReceiveDisabled },
}

func TestAnUnsoundQueueIsNamedAndUsedOnlyWhenNoSoundOneWorks(t *testing.T) {
	for setting, change := range riskySettings {
		t.Run(setting, func(t *testing.T) {
			bubble(t, func(r *rig) {
				r.secondary.CreateQueue("elsewhere", nil)
				r.secondary.CreateQueue(queue0, soundQueue(change))
				var log logbook
				s := r.failedOver(options{BacklogQueueCount: 2, Logger: log.logger()})
				pass(0)
				require.Regexp(r, "level=WARN .*queue="+queue0+".*"+setting, log.String())
				require.Equal(r, 2, s.BacklogQueueCount())
				require.Zero(r, r.secondary.Counts(queue0).AdminPuts)
				require.ErrorContains(r, s.Status().BacklogQueues[0].Unsound, setting)
				require.NoError(r, s.Status().BacklogQueues[1].Unsound)

				for range 20 {
					require.NoError(r, r.entity(s, "orders").SendMessage(r.ctx, text("x"), nil))
				}
				require.Equal(r, []string{secondQueue}, r.queuesInUse())

				r.secondary.Break(secondQueue, full)
				r.send(s, "orders", "for want of better")
				r.secondary.Mend(secondQueue)
				pass(30 * time.Second)
				r.send(s, "orders", "in the sound one again")
				require.Equal(r, []string{"for want of better"}, bodies(r.secondary.Messages(queue0)))
			})
		})
	}
}

func TestAQueueThatStrandsMessagesIsPreferredToOneThatLosesThem(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{DefaultTTL: time.Hour})
		r.secondary.CreateQueue(secondQueue, nil)
		r.secondary.CreateTopic("primary/x-servicebus-transfer/2", nil)
		s := r.failedOver(options{BacklogQueueCount: 3})
		for range 20 {
			require.NoError(r, r.entity(s, "orders").SendMessage(r.ctx, text("x"), nil))
		}
		pass(2 * time.Hour)
		require.Equal(r, 20, r.secondary.Depth(secondQueue))
	})
}
