package deadletter_test

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/browse"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/alias"
)

const (
	queue = "shop/x-servicebus-transfer/0"
	lock  = 9 * time.Second
)

var (
	redriveAll  = deadletter.Job{Picks: func(alias.Label) bool { return true }}
	discardAll  = deadletter.Job{Picks: redriveAll.Picks, Discard: true}
	redriveEven = deadletter.Job{Picks: func(label alias.Label) bool { return label.Sequence%2 == 0 }}
)

// A rig is a Standard namespace whose backlog queue has dead letters.
type rig struct {
	*testing.T
	ns    *fakebus.Namespace
	queue deadletter.Queue
}

func withDeadLetters(t *testing.T, n int, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		ns := fakebus.New("spare", &fakebus.Options{Credits: fakebus.StrictCredits})
		t.Cleanup(ns.Close)
		ns.CreateQueue(queue, &fakebus.QueueOptions{LockDuration: lock})
		encoded, err := (&amqp.Message{Data: [][]byte{nil}, ApplicationProperties: map[string]any{"x-ms-path": "orders"}}).MarshalBinary()
		require.NoError(t, err)
		for range n {
			require.NoError(t, ns.Put(queue, encoded))
		}
		e, err := endpoint.FromConnectionString(ns.ConnectionString(), ns.ClientOptions())
		require.NoError(t, err)
		dialer := conn.NewDialer(t.Context(), e, 10*time.Second)
		t.Cleanup(dialer.Close)
		r := &rig{t, ns, deadletter.Queue{
			Secondary: dialer, Name: queue,
			Pace: &browse.Pace{Rate: browse.DefaultRate}, Log: slog.New(slog.DiscardHandler),
		}}
		r.settle(queue, n, reader.DeadLetter("Test", ""))
		time.Sleep(time.Second) // for fresh credits
		test(r)
	})
}

// settle gives the first n messages at a path an outcome.
func (r *rig) settle(path string, n int, outcome reader.Outcome) {
	other, err := reader.Open(r.Context(), r.queue.Secondary.Endpoint(), path, r.queue.Secondary.Timeout())
	require.NoError(r, err)
	defer other.Close()
	link, err := other.Attach()
	require.NoError(r, err)
	require.NoError(r, link.Grant(n))
	for n > 0 {
		deliveries, err := link.Receive(r.Context())
		require.NoError(r, err)
		for _, delivery := range deliveries {
			require.NoError(r, other.Settle([]reader.Lock{delivery.Lock}, outcome))
		}
		n -= len(deliveries)
	}
}

func (r *rig) plan(job deadletter.Job) *deadletter.Plan {
	plan, err := r.queue.Plan(r.Context(), job)
	require.NoError(r, err)
	return plan
}

func (r *rig) run(plan *deadletter.Plan, want deadletter.Result) (took time.Duration) {
	r.Helper()
	begun := time.Now()
	result, err := plan.Run(r.Context())
	require.NoError(r, err)
	require.Equal(r, want, result)
	require.Equal(r, want.Copied, r.ns.Depth(queue))
	require.Len(r, r.ns.DeadLetters(queue), want.Skipped)
	return time.Since(begun)
}

func TestRedriveSitsOutThrottlingUpToAPoint(t *testing.T) {
	for name, c := range map[string]struct {
		throttles      int
		deadline, took time.Duration
		redriven       int
		err            string
	}{
		"for longer than a lock lasts": {throttles: 30, deadline: time.Hour, took: time.Minute, redriven: 1},
		"for too long":                 {throttles: 31, deadline: time.Hour, took: time.Minute, err: "server-busy"},
		"until it is interrupted":      {throttles: 31, deadline: 15 * time.Second, took: 15 * time.Second, err: "deadline exceeded"},
	} {
		t.Run(name, func(t *testing.T) {
			withDeadLetters(t, 1, func(r *rig) {
				r.ns.Break(queue, fakebus.Fault{
					Error: "com.microsoft:server-busy", Description: "Please wait 2 seconds and try again.",
					Times: c.throttles, Match: func(*amqp.Message) bool { return true },
				})
				ctx, cancel := context.WithTimeout(r.Context(), c.deadline)
				defer cancel()

				begun := time.Now()
				result, err := r.plan(redriveAll).Run(ctx)
				if c.err == "" {
					require.NoError(r, err)
				} else {
					require.ErrorContains(r, err, c.err)
				}
				require.InDelta(r, c.took, time.Since(begun), float64(time.Second))
				require.Equal(r, deadletter.Result{Copied: c.redriven, Removed: c.redriven}, result)
				require.Equal(r, c.redriven, r.ns.Depth(queue))
				require.Len(r, r.ns.DeadLetters(queue), 1-c.redriven)
			})
		})
	}
}

func TestPeeksReceivesAndSendsKeepToThePace(t *testing.T) {
	const n = 1200
	withDeadLetters(t, n, func(r *rig) {
		throttled, begun := r.ns.Counts("").Throttled, time.Now()
		r.run(r.plan(redriveAll), deadletter.Result{Copied: n, Removed: n})
		require.InEpsilon(r, 3*n/browse.DefaultRate, time.Since(begun).Seconds(), 0.05)
		require.Equal(r, throttled, r.ns.Counts("").Throttled)
	})
}

func TestAPaceSlowerThanTheTimeoutLeavesNothingStuck(t *testing.T) {
	withDeadLetters(t, 5, func(r *rig) {
		hasty := conn.NewDialer(r.Context(), r.queue.Secondary.Endpoint(), 500*time.Millisecond)
		defer hasty.Close()
		r.queue.Secondary, r.queue.Pace.Rate = hasty, 1
		r.run(r.plan(redriveAll), deadletter.Result{Copied: 5, Removed: 5})
	})
}

func TestNoLockRunsOutWhileCompletionsAreThrottled(t *testing.T) {
	for name, job := range map[string]deadletter.Job{"redrive": redriveAll, "discard": discardAll} {
		t.Run(name, func(t *testing.T) {
			withDeadLetters(t, 20, func(r *rig) {
				r.ns.SetManners(fakebus.Manners{ThrottleSettlements: true, BadTokenFailsAll: true})
				time.AfterFunc(4*lock, func() { r.ns.SetManners(fakebus.Manners{}) })
				delivered, plan := r.ns.Counts(queue).Delivered, r.plan(job)
				require.GreaterOrEqual(r, r.run(plan, plan.DryRun()), 3*lock)
				require.Equal(r, delivered+20, r.ns.Counts(queue).Delivered)
			})
		})
	}
}

func TestADrainThatIsNeverAnsweredLeavesNothingLocked(t *testing.T) {
	withDeadLetters(t, 10, func(r *rig) {
		r.ns.SetManners(fakebus.Manners{IgnoreDrains: true})
		require.Less(r, r.run(r.plan(redriveEven), deadletter.Result{Copied: 5, Removed: 5, Skipped: 5}), 2*time.Second)
		begun := time.Now()
		r.settle(reader.DeadLetterPath(queue), 5, reader.Complete)
		require.Less(r, time.Since(begun), time.Second)
	})
}

func TestADeferredDeadLetterThatHasGoneIsSkipped(t *testing.T) {
	for name, manners := range map[string]fakebus.Manners{"404": {}, "500": {RecallGives500: true}} {
		t.Run(name, func(t *testing.T) {
			withDeadLetters(t, 2, func(r *rig) {
				r.settle(reader.DeadLetterPath(queue), 2, reader.Defer)
				r.ns.SetManners(manners)
				plan := r.plan(redriveAll)
				_, err := r.plan(deadletter.Job{Picks: redriveEven.Picks, Discard: true}).Run(r.Context())
				require.NoError(r, err)
				r.run(plan, deadletter.Result{Copied: 1, Removed: 1})
			})
		})
	}
}

func TestARecallWithNoLockTokenCopiesNothing(t *testing.T) {
	withDeadLetters(t, 1, func(r *rig) {
		r.settle(reader.DeadLetterPath(queue), 1, reader.Defer)
		r.ns.SetManners(fakebus.Manners{RecallWithoutToken: true})
		_, err := r.plan(redriveAll).Run(r.Context())
		require.ErrorContains(r, err, "no lock token")
		require.Zero(r, r.ns.Depth(queue))
	})
}

func TestAPeekThatDoesNotAdvanceStopsAndSaysSo(t *testing.T) {
	withDeadLetters(t, 50, func(r *rig) {
		r.ns.SetManners(fakebus.Manners{StuckPeeks: true})
		visits := 0
		err := r.queue.List(r.Context(), func(alias.Label, []byte) error {
			visits++
			return nil
		})
		require.ErrorContains(r, err, "does not advance")
		require.Equal(r, r.queue.Pace.Batch(), visits)
	})
}
