package pairedns_test

import (
	"bytes"
	"errors"
	"log/slog"
	"math"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/names"
)

func (r *rig) firstQueueProperties() admin.QueueProperties {
	client, err := admin.NewClientFromConnectionString(r.secondary.ConnectionString(), r.secondary.AdminOptions())
	require.NoError(r, err)
	found, err := client.GetQueue(r.ctx, queue0, nil)
	require.NoError(r, err)
	return found.QueueProperties
}

// A logbook collects log lines.
type logbook struct {
	mu    sync.Mutex
	lines bytes.Buffer
}

func (l *logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.Write(p)
}

func (l *logbook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.String()
}

func (l *logbook) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

// failedOver returns a process whose entity "orders" has failed over.
func (r *rig) failedOver(o options) *pairedns.Sender {
	s := r.pair(o)
	require.NoError(r, s.FailOver("orders"))
	return s
}

func (r *rig) queuesInUse() (queues []string) {
	for _, queue := range r.secondary.Queues() {
		if r.secondary.Depth(queue) > 0 {
			queues = append(queues, queue)
		}
	}
	return queues
}

func TestPairingCreatesTheBacklogQueuesWithoutThePrimary(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.Break("", silent)
		s := r.pair(options{})
		require.Equal(r, 10, s.BacklogQueueCount())
		require.Len(r, r.secondary.Queues(), 10)
		require.Equal(r, "primary/x-servicebus-transfer/9", r.secondary.Queues()[9])
		got := r.firstQueueProperties()
		require.Equal(r, int32(5120), *got.MaxSizeInMegabytes)
		require.Equal(r, int32(2147483647), *got.MaxDeliveryCount)
		require.Equal(r, "P10675199DT2H48M5.4775807S", *got.DefaultMessageTimeToLive)
		require.Equal(r, "P10675199DT2H48M5.4775807S", *got.AutoDeleteOnIdle)
		require.Equal(r, "PT1M", *got.LockDuration)
		require.True(r, *got.DeadLetteringOnMessageExpiration && *got.EnableBatchedOperations)
		require.Zero(r, r.primary.Counts(""))
	})
}

func TestExistingQueuesAreUsedAsTheyAreAndThosePastTheCountLeftAlone(t *testing.T) {
	bubble(t, func(r *rig) {
		const past = "primary/x-servicebus-transfer/1"
		r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{MaxDeliveryCount: 7})
		r.secondary.CreateQueue(past, nil)
		s := r.failedOver(options{BacklogQueueCount: 1, EnableSyphon: true})
		r.send(s, "orders", "x")
		pass(time.Second)
		require.Zero(r, r.secondary.Counts(queue0).AdminPuts)
		require.Equal(r, int32(7), *r.firstQueueProperties().MaxDeliveryCount)
		require.ElementsMatch(r, []string{queue0, past, names.Lease("primary")}, r.secondary.Queues())
		require.Zero(r, r.secondary.Counts(past))
	})
}

func TestLosingTheRaceToCreateAQueueIsSuccess(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.InterceptAdmin(func(method, entity string) int {
			if method == http.MethodPut {
				r.secondary.CreateQueue(entity, nil)
			}
			return 0
		})
		require.Equal(r, 10, r.pair(options{}).BacklogQueueCount())
	})
}

func TestAQueueThatCannotBeHadIsLeftOutWithAWarning(t *testing.T) {
	cases(t, map[string]func(r *rig){
		"over quota": func(r *rig) {
			r.secondary.InterceptAdmin(func(method, entity string) int {
				if method == http.MethodPut && entity == queue0 {
					return http.StatusForbidden
				}
				return 0
			})
		},
		"requires sessions":  func(r *rig) { r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{RequiresSession: true}) },
		"detects duplicates": func(r *rig) { r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{DuplicateDetection: true}) },
	}, func(r *rig, spoil func(*rig)) {
		spoil(r)
		var log logbook
		s := r.failedOver(options{BacklogQueueCount: 2, Logger: log.logger()})
		require.Equal(r, 1, s.BacklogQueueCount())
		require.Contains(r, log.String(), `level=WARN msg="a backlog queue is left out" primary=primary queue=`+queue0)
		for range 10 {
			require.NoError(r, r.entity(s, "orders").SendMessage(r.ctx, text("x"), nil))
		}
		require.Zero(r, r.secondary.Counts(queue0).Attaches)
	})
}

func TestSkipProvisioningNeedsNeitherManageNorTheSecondary(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.CreateQueue(queue0, nil)
		r.secondary.DenyManage(true)
		r.secondary.Break("", refuse)
		s := r.pair(options{SkipProvisioning: true, BacklogQueueCount: 2, EnableSyphon: true})
		r.secondary.Mend("")
		r.primary.Break("", refuse)
		r.send(s, "orders", "x")
		r.primary.Mend("")
		r.drained()
		require.Equal(r, []string{"x"}, r.arrived("orders"))
		require.Zero(r, r.secondary.Counts("").AdminGets+r.secondary.Counts("").AdminPuts)
	})
}

func TestABasicSecondaryGetsQueuesItAcceptsAndAWarning(t *testing.T) {
	bubbleWith(t, nil, &fakebus.Options{Tier: fakebus.Basic}, func(r *rig) {
		var log logbook
		require.Equal(r, 10, r.pair(options{Logger: log.logger()}).BacklogQueueCount())
		require.True(r, *r.firstQueueProperties().DeadLetteringOnMessageExpiration)
		require.Equal(r, 1, strings.Count(log.String(), "Basic tier"))
	})
}

func TestEachSenderPicksAQueueAtRandomAndStaysWithIt(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.failedOver(options{})
		r.send(s, "orders", numbered("by Send", 20)...)
		require.Len(r, r.queuesInUse(), 1)
		for _, name := range numbered("sender", 40) {
			e := r.entity(s, "orders")
			for range 3 {
				require.NoError(r, e.SendMessage(r.ctx, text(name), nil))
			}
		}
		require.Greater(r, len(r.queuesInUse()), 3)
		home := map[string]string{}
		for _, queue := range r.queuesInUse() {
			for _, body := range bodies(r.secondary.Messages(queue)) {
				require.Contains(r, []string{"", queue}, home[body])
				home[body] = queue
			}
		}
	})
}

func TestAFailedQueueLeavesTheRotationForEverySenderAndReturns(t *testing.T) {
	cases(t, map[string]fault{"full": full, "disabled": disabled, "silent": silent, "busy": busy}, func(r *rig, f fault) {
		s := r.failedOver(options{BacklogQueueCount: 2})
		r.send(s, "orders", "first")
		broken := r.queuesInUse()[0]
		r.secondary.Break(broken, f)
		r.send(s, "orders", "moves")
		require.Equal(r, []string{broken}, outOfRotation(s))

		before := r.secondary.Counts(broken)
		parkFromNewSenders := func() {
			for range 40 {
				require.NoError(r, r.entity(s, "orders").SendMessage(r.ctx, text("x"), nil))
			}
		}
		parkFromNewSenders()
		require.Equal(r, before, r.secondary.Counts(broken))

		r.secondary.Mend(broken)
		pass(30 * time.Second)
		require.Empty(r, outOfRotation(s))
		parkFromNewSenders()
		require.Greater(r, r.secondary.Depth(broken), 1)
	})
}

func TestWhenEveryQueueFailsTheErrorNamesBothCausesAndAllAreTriedAgainAtOnce(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.Break("orders", disabled)
		r.secondary.Break("", full)
		err := s.Send(r.ctx, "orders", text("x"))
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.Regexp(r, "primary primary: .*entity-disabled.*secondary secondary: .*resource-limit-exceeded", err.Error())
		_, reachable := errors.AsType[*amqp.Error](err)
		require.True(r, reachable)
		require.Len(r, outOfRotation(s), 10)

		r.secondary.Mend("")
		for _, queue := range names.Backlog("primary", 9) {
			r.secondary.Break(queue, full)
		}
		require.Zero(r, took(func() { r.send(s, "orders", "y") }))
		require.Len(r, outOfRotation(s), 9)
	})
}

func TestAMessageThatTheBacklogRefusesRemovesNoQueue(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.failedOver(options{})
		r.secondary.Break("", fault{Error: "com.microsoft:argument-error", OnSend: true})
		err := s.Send(r.ctx, "orders", text("x"))
		require.ErrorContains(r, err, "argument-error")
		require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.Empty(r, outOfRotation(s))
		require.Equal(r, 1, r.secondary.Counts("").Transfers)
	})
}

func TestASilentSecondaryCostsASendAboutOneTimeout(t *testing.T) {
	cases(t, map[string]fault{"connections": silent, "sends": onSend(silent)}, func(r *rig, f fault) {
		s := r.failedOver(options{})
		r.send(s, "orders", "warm-up")
		r.secondary.Break("", f)
		for range 3 {
			require.LessOrEqual(r, took(func() {
				require.ErrorIs(r, s.Send(r.ctx, "orders", text("x")), pairedns.ErrBacklogUnavailable)
			}), attemptTimeout*5/4)
		}
	})
}

func TestAHalfDeadConnectionToTheSecondaryIsReplacedInTheSameCall(t *testing.T) {
	cases(t, map[string]int{"one queue": 1, "ten queues": 10}, func(r *rig, count int) {
		s := r.failedOver(options{BacklogQueueCount: count})
		r.send(s, "orders", "warm-up")
		r.secondary.FreezeConnections()
		require.Equal(r, attemptTimeout, took(func() { r.send(s, "orders", "x") }))
	})
}

func TestParkingWaitsOutABusySecondary(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.failedOver(options{})
		r.secondary.Break("", fault{Error: busy.Error, OnSend: true, Times: 2})
		require.Equal(r, 10*time.Second, took(func() { r.send(s, "orders", "x") }))
	})
}

func TestADeletedBacklogQueueIsCreatedAgain(t *testing.T) {
	cases(t, map[string]bool{"by a sender": false, "by the syphon": true}, func(r *rig, syphon bool) {
		s := r.failedOver(options{BacklogQueueCount: 1, EnableSyphon: syphon})
		r.send(s, "orders", "goes with the queue")
		pass(time.Second)
		r.secondary.Delete(queue0)
		pass(time.Second)
		require.Equal(r, syphon, slices.Contains(r.secondary.Queues(), queue0))
		r.send(s, "orders", "x")
		require.Equal(r, int32(5120), *r.firstQueueProperties().MaxSizeInMegabytes)
		if syphon {
			require.NoError(r, s.FailBack("orders"))
			r.drained()
			require.Equal(r, []string{"x"}, r.arrived("orders"))
		}
	})
}

func TestACopyWhoseAcknowledgementWasLostIsDroppedAsADuplicate(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.CreateQueue("orders", &fakebus.QueueOptions{DuplicateDetection: true})
		s := r.pair(options{EnableSyphon: true})
		r.primary.Break("orders", fault{LoseAck: true, Times: 1})
		r.send(s, "orders", "once")
		require.Len(r, r.parked(), 1)
		r.drained()
		require.Equal(r, 2, r.primary.Counts("orders").Sent)
		require.Equal(r, []string{"once"}, r.arrived("orders"))
	})
}

func TestConcurrentSendsOfOneSenderShareItsQueue(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.failedOver(options{})
		r.secondary.SetLatency(time.Millisecond)
		var sends errgroup.Group
		for range 32 {
			sends.Go(func() error { return s.Send(r.ctx, "orders", text("x")) })
		}
		require.NoError(r, sends.Wait())
		require.Len(r, r.queuesInUse(), 1)
	})
}

func TestTheLargestOptionValuesDoNotOverflow(t *testing.T) {
	bubble(t, func(r *rig) {
		const most = math.MaxInt64
		s := r.failedOver(options{
			BacklogQueueCount: 2, AttemptTimeout: most, FailoverInterval: most, PingPrimaryInterval: most, ParkAfter: most,
			EnableSyphon: true, Syphon: syphonOptions{MaxBytes: most, MissingEntityGrace: most},
		})
		r.secondary.Break("", fault{Error: full.Error, Times: 1, Match: poisonous})
		r.send(s, "orders", "poison for one queue")
		require.NoError(r, s.FailBack("orders"))
		r.drained()
		require.Len(r, r.arrived("orders"), 1)
	})
}
