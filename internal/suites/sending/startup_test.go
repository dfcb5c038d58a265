package sending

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
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func mendSecondary(r *rig.Rig) {
	r.Secondary.Mend("")
	r.Secondary.InterceptAdmin(nil)
}

var secondaryOutages = map[string]func(r *rig.Rig){
	"refusing":  func(r *rig.Rig) { r.Secondary.Break("", rig.Refuse) },
	"silent":    func(r *rig.Rig) { r.Secondary.Break("", rig.Silent) },
	"503":       func(r *rig.Rig) { r.AnswerAdminWith(http.StatusServiceUnavailable) },
	"500":       func(r *rig.Rig) { r.AnswerAdminWith(http.StatusInternalServerError) },
	"forbidden": func(r *rig.Rig) { r.AnswerAdminWith(http.StatusForbidden) },
}

func TestPairingDoesNotWaitForTheSecondaryAndProvisionsOnceItIsBack(t *testing.T) {
	rig.Cases(t, secondaryOutages, func(r *rig.Rig, outage func(*rig.Rig)) {
		outage(r)
		var log rig.Logbook
		var s *pairedns.Sender
		require.LessOrEqual(r, rig.Took(func() { s = r.Pair(rig.Options{Logger: log.Logger()}) }), rig.AttemptTimeout)
		require.Zero(r, rig.Took(func() { r.Send(s, "orders", "direct") }))
		rig.Pass(0)
		require.Contains(r, log.String(), `level=WARN msg="the backlog queues are not ready`)
		require.Zero(r, s.BacklogQueueCount())

		rig.Pass(time.Hour)
		require.Less(r, r.Secondary.Counts("").AdminGets, 500, "it backs off, and asks about one queue only")
		mendSecondary(r)
		rig.Pass(2 * time.Minute)
		require.Equal(r, 10, s.BacklogQueueCount())
		require.Subset(r, r.Secondary.Queues(), names.Backlog("primary", 10))
	})
}

func TestAPairThatStartedWithoutTheSecondaryParksAsSoonAsItIsBack(t *testing.T) {
	rig.Cases(t, secondaryOutages, func(r *rig.Rig, outage func(*rig.Rig)) {
		outage(r)
		s := r.FailedOver(rig.Options{})
		rig.Pass(10 * time.Minute)
		mendSecondary(r)
		require.Less(r, rig.Took(func() { r.Send(s, "orders", "x") }), time.Second)
		require.Equal(r, []string{"x"}, rig.Bodies(r.Parked()))
	})
}

func TestOnlyQueuesThatHaveBeenExaminedAreUsedWhileTheManagementAPIIsDown(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		earlier := r.FailedOver(rig.Options{})
		r.AnswerAdminWith(http.StatusServiceUnavailable)
		later := r.FailedOver(rig.Options{})
		rig.Pass(3 * time.Hour)
		require.Zero(r, rig.Took(func() { r.Send(earlier, "orders", "x") }))
		require.ErrorIs(r, later.Send(r.Ctx, "orders", rig.Text("y")), pairedns.ErrBacklogUnavailable)
		require.ErrorContains(r, later.Status().BacklogQueues[0].NotExamined, "503")
		require.ErrorIs(r, later.Check(r.Within(time.Minute)), pairedns.ErrBacklogUnavailable)
	})
}

func TestPairingFitsInAShortDeadlineAndEndsWhenCancelled(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		primary, o := r.Factory(r.Primary), rig.Options{Secondary: r.Factory(r.Secondary), EnableSyphon: true, BacklogQueueCount: 1, Logger: new(rig.Logbook).Logger()}
		r.Secondary.Break("", rig.Silent)
		cancelled, cancel := context.WithCancel(r.Ctx)
		time.AfterFunc(time.Second, cancel)
		require.Equal(r, time.Second, rig.Took(func() {
			_, err := pairedns.PairNamespace(cancelled, primary, o)
			require.ErrorIs(r, err, context.Canceled)
		}))

		require.Less(r, rig.Took(func() {
			s, err := pairedns.PairNamespace(r.Within(time.Second), primary, o)
			require.NoError(r, err)
			r.Cleanup(func() { require.NoError(r, s.Close(context.Background())) })
		}), time.Second)
		r.Secondary.Mend("")
		rig.Pass(2 * time.Minute)
		r.Fill("orders", 1)
		r.Drained()
		require.Len(r, r.Arrived("orders"), 1, "the context bounded the call only")
	})
}

func TestOnlyAMissingRightIsBlamedOnManage(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		_, err := r.TryPair(r.Factory(r.Primary), rig.Options{Secondary: r.FactoryWithRights(r.Secondary, fakebus.Send)})
		require.ErrorContains(r, err, "Manage right")
		require.ErrorContains(r, err, "SkipProvisioning")

		r.Secondary.DenyAuth(true)
		_, err = r.TryPair(r.Factory(r.Primary), rig.Options{})
		require.ErrorContains(r, err, r.Secondary.Host())
		require.ErrorContains(r, err, "key or its name is wrong")
		require.NotRegexp(r, "Manage|SkipProvisioning", err.Error())
	})
}

func TestAFailedPairingLeavesBothFactoriesOpenToPairAgain(t *testing.T) {
	rig.Cases(t, map[string]func(r *rig.Rig){
		"denied": func(r *rig.Rig) { r.Secondary.DenyAuth(true) },
		"no queue is fit": func(r *rig.Rig) {
			r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{RequiresSession: true})
		},
	}, func(r *rig.Rig, spoil func(*rig.Rig)) {
		primary, o := r.Factory(r.Primary), rig.Options{Secondary: r.Factory(r.Secondary), BacklogQueueCount: 1}
		spoil(r)
		_, err := r.TryPair(primary, o)
		require.ErrorContains(r, err, "cannot pair")
		require.NoError(r, errors.Join(primary.Err(), o.Secondary.Err()))

		r.Secondary.DenyAuth(false)
		r.Secondary.Delete(rig.FirstQueue)
		r.PairWith(primary, o)
	})
}

func TestProvisioningManyQueuesLeavesTheSecondaryItsCredits(t *testing.T) {
	rig.BubbleWith(t, nil, &fakebus.Options{Credits: fakebus.StrictCredits}, func(r *rig.Rig) {
		s := r.Pair(rig.Options{BacklogQueueCount: 200})
		rig.Pass(time.Minute)
		require.Equal(r, 200, s.BacklogQueueCount())
		require.Zero(r, r.Secondary.Counts("").Throttled)
	})
}

func TestPremiumBacklogQueuesTakeTheTiersLargestMessage(t *testing.T) {
	for name, partitioned := range map[string]bool{"plain": false, "partitioned namespace": true} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, rig.PremiumTier, &fakebus.Options{Tier: fakebus.Premium, Partitioned: partitioned}, func(r *rig.Rig) {
				r.Primary.CreateQueue("scans", &fakebus.QueueOptions{MaxMessageSize: 4 << 20})
				s := r.Pair(rig.Options{BacklogQueueCount: 1})
				require.Equal(r, int64(102400), *r.FirstQueueProperties().MaxMessageSizeInKilobytes)
				require.Equal(r, partitioned, *r.FirstQueueProperties().EnablePartitioning)
				require.NoError(r, s.FailOver("scans"))
				require.NoError(r, s.Send(r.Ctx, "scans", &rig.Message{Body: make([]byte, 2<<20)}))
			})
		})
	}
}

func TestAMessageTooLargeForAnOlderQueueIsParkedInANewerOne(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, rig.PremiumTier, func(r *rig.Rig) {
		r.Secondary.CreateQueue(rig.FirstQueue, rig.SoundQueue(func(*fakebus.QueueOptions) {}))
		s := r.FailedOver(rig.Options{BacklogQueueCount: 2})
		for range 12 {
			require.NoError(r, r.Entity(s, "orders").SendMessage(r.Ctx, &rig.Message{Body: make([]byte, 1<<20)}, nil))
		}
		require.Empty(r, rig.OutOfRotation(s))
	})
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
			rig.Bubble(t, func(r *rig.Rig) {
				r.Secondary.CreateQueue("elsewhere", nil)
				r.Secondary.CreateQueue(rig.FirstQueue, rig.SoundQueue(change))
				var log rig.Logbook
				s := r.FailedOver(rig.Options{BacklogQueueCount: 2, Logger: log.Logger()})
				rig.Pass(0)
				require.Regexp(r, "level=WARN .*queue="+rig.FirstQueue+".*"+setting, log.String())
				require.Equal(r, 2, s.BacklogQueueCount())
				require.Zero(r, r.Secondary.Counts(rig.FirstQueue).AdminPuts)
				require.ErrorContains(r, s.Status().BacklogQueues[0].Unsound, setting)
				require.NoError(r, s.Status().BacklogQueues[1].Unsound)

				for range 20 {
					require.NoError(r, r.Entity(s, "orders").SendMessage(r.Ctx, rig.Text("x"), nil))
				}
				require.Equal(r, []string{rig.SecondQueue}, r.QueuesInUse())

				r.Secondary.Break(rig.SecondQueue, rig.Full)
				r.Send(s, "orders", "for want of better")
				r.Secondary.Mend(rig.SecondQueue)
				rig.Pass(30 * time.Second)
				r.Send(s, "orders", "in the sound one again")
				require.Equal(r, []string{"for want of better"}, rig.Bodies(r.Secondary.Messages(rig.FirstQueue)))
			})
		})
	}
}

func TestAQueueThatStrandsMessagesIsPreferredToOneThatLosesThem(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DefaultTTL: time.Hour})
		r.Secondary.CreateQueue(rig.SecondQueue, nil)
		r.Secondary.CreateTopic("primary/x-servicebus-transfer/2", nil)
		s := r.FailedOver(rig.Options{BacklogQueueCount: 3})
		for range 20 {
			require.NoError(r, r.Entity(s, "orders").SendMessage(r.Ctx, rig.Text("x"), nil))
		}
		rig.Pass(2 * time.Hour)
		require.Equal(r, 20, r.Secondary.Depth(rig.SecondQueue))
	})
}
