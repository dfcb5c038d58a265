package pairedns_test

import (
	"errors"
	"math"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestPairingCreatesTheBacklogQueuesWithoutThePrimary(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.Break("", rig.Silent)
		s := r.Pair(rig.Options{})
		require.Equal(r, 10, s.BacklogQueueCount())
		require.Len(r, r.Secondary.Queues(), 10)
		require.Equal(r, "primary/x-servicebus-transfer/9", r.Secondary.Queues()[9])
		got := r.FirstQueueProperties()
		require.Equal(r, int32(5120), *got.MaxSizeInMegabytes)
		require.Equal(r, int32(2147483647), *got.MaxDeliveryCount)
		require.Equal(r, "P10675199DT2H48M5.4775807S", *got.DefaultMessageTimeToLive)
		require.Equal(r, "P10675199DT2H48M5.4775807S", *got.AutoDeleteOnIdle)
		require.Equal(r, "PT1M", *got.LockDuration)
		require.True(r, *got.DeadLetteringOnMessageExpiration && *got.EnableBatchedOperations)
		require.Zero(r, r.Primary.Counts(""))
	})
}

func TestExistingQueuesAreUsedAsTheyAreAndThosePastTheCountLeftAlone(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		const past = "primary/x-servicebus-transfer/1"
		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{MaxDeliveryCount: 7})
		r.Secondary.CreateQueue(past, nil)
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1, EnableSyphon: true})
		r.Send(s, "orders", "x")
		rig.Pass(time.Second)
		require.Zero(r, r.Secondary.Counts(rig.FirstQueue).AdminPuts)
		require.Equal(r, int32(7), *r.FirstQueueProperties().MaxDeliveryCount)
		require.ElementsMatch(r, []string{rig.FirstQueue, past, names.Lease("primary")}, r.Secondary.Queues())
		require.Zero(r, r.Secondary.Counts(past))
	})
}

func TestLosingTheRaceToCreateAQueueIsSuccess(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.InterceptAdmin(func(method, entity string) int {
			if method == http.MethodPut {
				r.Secondary.CreateQueue(entity, nil)
			}
			return 0
		})
		require.Equal(r, 10, r.Pair(rig.Options{}).BacklogQueueCount())
	})
}

func TestAQueueThatCannotBeHadIsLeftOutWithAWarning(t *testing.T) {
	rig.Cases(t, map[string]func(r *rig.Rig){
		"over quota": func(r *rig.Rig) {
			r.Secondary.InterceptAdmin(func(method, entity string) int {
				if method == http.MethodPut && entity == rig.FirstQueue {
					return http.StatusForbidden
				}
				return 0
			})
		},
		"requires sessions": func(r *rig.Rig) {
			r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{RequiresSession: true})
		},
		"detects duplicates": func(r *rig.Rig) {
			r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DuplicateDetection: true})
		},
	}, func(r *rig.Rig, spoil func(*rig.Rig)) {
		spoil(r)
		var log rig.Logbook
		s := r.FailedOver(rig.Options{BacklogQueueCount: 2, Logger: log.Logger()})
		require.Equal(r, 1, s.BacklogQueueCount())
		require.Contains(r, log.String(), `level=WARN msg="a backlog queue is left out" primary=primary queue=`+rig.FirstQueue)
		for range 10 {
			require.NoError(r, r.Entity(s, "orders").SendMessage(r.Ctx, rig.Text("x"), nil))
		}
		require.Zero(r, r.Secondary.Counts(rig.FirstQueue).Attaches)
	})
}

func TestSkipProvisioningNeedsNeitherManageNorTheSecondary(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue(rig.FirstQueue, nil)
		r.Secondary.DenyManage(true)
		r.Secondary.Break("", rig.Refuse)
		s := r.Pair(rig.Options{SkipProvisioning: true, BacklogQueueCount: 2, EnableSyphon: true})
		r.Secondary.Mend("")
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "x")
		r.Primary.Mend("")
		r.Drained()
		require.Equal(r, []string{"x"}, r.Arrived("orders"))
		rig.Pass(3 * time.Hour)
		require.LessOrEqual(r, r.Secondary.Counts("").AdminGets, 4, "it learns once that it may not read the queues")
		require.Zero(r, r.Secondary.Counts("").AdminPuts)
	})
}

func TestABasicSecondaryGetsQueuesItAcceptsAndAWarning(t *testing.T) {
	rig.BubbleWith(t, nil, &fakebus.Options{Tier: fakebus.Basic}, func(r *rig.Rig) {
		var log rig.Logbook
		require.Equal(r, 10, r.Pair(rig.Options{Logger: log.Logger()}).BacklogQueueCount())
		require.True(r, *r.FirstQueueProperties().DeadLetteringOnMessageExpiration)
		require.Equal(r, 1, strings.Count(log.String(), "Basic tier"))
	})
}

func TestEachSenderPicksAQueueAtRandomAndStaysWithIt(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{})
		r.Send(s, "orders", rig.Numbered("by Send", 20)...)
		require.Len(r, r.QueuesInUse(), 1)
		for _, name := range rig.Numbered("sender", 40) {
			e := r.Entity(s, "orders")
			for range 3 {
				require.NoError(r, e.SendMessage(r.Ctx, rig.Text(name), nil))
			}
		}
		require.Greater(r, len(r.QueuesInUse()), 3)
		home := map[string]string{}
		for _, queue := range r.QueuesInUse() {
			for _, body := range rig.Bodies(r.Secondary.Messages(queue)) {
				require.Contains(r, []string{"", queue}, home[body])
				home[body] = queue
			}
		}
	})
}

func TestAFailedQueueLeavesTheRotationForEverySenderAndReturns(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"full": rig.Full, "disabled": rig.Disabled, "silent": rig.Silent, "busy": rig.Busy}, func(r *rig.Rig, f rig.Fault) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: 2})
		r.Send(s, "orders", "first")
		broken := r.QueuesInUse()[0]
		r.Secondary.Break(broken, f)
		r.Send(s, "orders", "moves")
		require.Equal(r, []string{broken}, rig.OutOfRotation(s))

		before := r.Secondary.Counts(broken)
		parkFromNewSenders := func() {
			for range 40 {
				require.NoError(r, r.Entity(s, "orders").SendMessage(r.Ctx, rig.Text("x"), nil))
			}
		}
		parkFromNewSenders()
		require.Equal(r, before, r.Secondary.Counts(broken))

		r.Secondary.Mend(broken)
		rig.Pass(30 * time.Second)
		require.Empty(r, rig.OutOfRotation(s))
		parkFromNewSenders()
		require.Greater(r, r.Secondary.Depth(broken), 1)
	})
}

func TestWhenEveryQueueFailsTheErrorNamesBothCausesAndAllAreTriedAgainAtOnce(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("orders", rig.Disabled)
		r.Secondary.Break("", rig.Full)
		err := s.Send(r.Ctx, "orders", rig.Text("x"))
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.Regexp(r, "primary primary: .*entity-disabled.*secondary secondary: .*resource-limit-exceeded", err.Error())
		_, reachable := errors.AsType[*amqp.Error](err)
		require.True(r, reachable)
		require.Len(r, rig.OutOfRotation(s), 10)

		r.Secondary.Mend("")
		for _, queue := range names.Backlog("primary", 9) {
			r.Secondary.Break(queue, rig.Full)
		}
		require.Zero(r, rig.Took(func() { r.Send(s, "orders", "y") }))
		require.Len(r, rig.OutOfRotation(s), 9)
	})
}

func TestAMessageThatTheBacklogRefusesRemovesNoQueue(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{})
		r.Secondary.Break("", rig.Fault{Error: "com.microsoft:argument-error", OnSend: true})
		err := s.Send(r.Ctx, "orders", rig.Text("x"))
		require.ErrorContains(r, err, "argument-error")
		require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.Empty(r, rig.OutOfRotation(s))
		require.Equal(r, 1, r.Secondary.Counts("").Transfers)
	})
}

func TestASilentSecondaryCostsASendAboutOneTimeout(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"connections": rig.Silent, "sends": rig.OnSend(rig.Silent)}, func(r *rig.Rig, f rig.Fault) {
		s := r.FailedOver(rig.Options{})
		r.Send(s, "orders", "warm-up")
		r.Secondary.Break("", f)
		for range 3 {
			require.LessOrEqual(r, rig.Took(func() {
				require.ErrorIs(r, s.Send(r.Ctx, "orders", rig.Text("x")), pairedns.ErrBacklogUnavailable)
			}), rig.AttemptTimeout*5/4)
		}
	})
}

func TestAHalfDeadConnectionToTheSecondaryIsReplacedInTheSameCall(t *testing.T) {
	rig.Cases(t, map[string]int{"one queue": 1, "ten queues": 10}, func(r *rig.Rig, count int) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: count})
		r.Send(s, "orders", "warm-up")
		r.Secondary.FreezeConnections()
		require.Equal(r, rig.AttemptTimeout, rig.Took(func() { r.Send(s, "orders", "x") }))
	})
}

func TestParkingWaitsOutABusySecondary(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{})
		r.Secondary.Break("", rig.Fault{Error: rig.Busy.Error, OnSend: true, Times: 2})
		r.RequireThrottledFor(10*time.Second, func() { r.Send(s, "orders", "x") })
	})
}

func TestADeletedBacklogQueueIsCreatedAgain(t *testing.T) {
	rig.Cases(t, map[string]bool{"by a sender": false, "by the syphon": true}, func(r *rig.Rig, syphon bool) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1, EnableSyphon: syphon})
		r.Send(s, "orders", "goes with the queue")
		rig.Pass(time.Second)
		r.Secondary.Delete(rig.FirstQueue)
		rig.Pass(time.Second)
		require.Equal(r, syphon, slices.Contains(r.Secondary.Queues(), rig.FirstQueue))
		r.Send(s, "orders", "x")
		require.Equal(r, int32(5120), *r.FirstQueueProperties().MaxSizeInMegabytes)
		if syphon {
			require.NoError(r, s.FailBack("orders"))
			r.Drained()
			require.Equal(r, []string{"x"}, r.Arrived("orders"))
		}
	})
}

func TestACopyWhoseAcknowledgementWasLostIsDroppedAsADuplicate(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.CreateQueue("orders", &fakebus.QueueOptions{DuplicateDetection: true})
		s := r.Pair(rig.Options{EnableSyphon: true})
		r.Primary.Break("orders", rig.Fault{LoseAck: true, Times: 1})
		r.Send(s, "orders", "once")
		require.Len(r, r.Parked(), 1)
		r.Drained()
		require.Equal(r, 2, r.Primary.Counts("orders").Sent)
		require.Equal(r, []string{"once"}, r.Arrived("orders"))
	})
}

func TestConcurrentSendsOfOneSenderShareItsQueue(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{})
		r.Secondary.SetLatency(time.Millisecond)
		var sends errgroup.Group
		for range 32 {
			sends.Go(func() error { return s.Send(r.Ctx, "orders", rig.Text("x")) })
		}
		require.NoError(r, sends.Wait())
		require.Len(r, r.QueuesInUse(), 1)
	})
}

func TestTheLargestOptionValuesDoNotOverflow(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		const most = math.MaxInt64
		s := r.FailedOver(rig.Options{
			BacklogQueueCount: 2, AttemptTimeout: most, FailoverInterval: most, PingPrimaryInterval: most, ParkAfter: most,
			EnableSyphon: true, Syphon: rig.SyphonOptions{MaxBytes: most, MissingEntityGrace: most},
		})
		r.Secondary.Break("", rig.Fault{Error: rig.Full.Error, Times: 1, Match: rig.Poisonous})
		r.Send(s, "orders", "poison for one queue")
		require.NoError(r, s.FailBack("orders"))
		r.Drained()
		require.Len(r, r.Arrived("orders"), 1)
	})
}
