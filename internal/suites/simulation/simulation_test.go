package simulation

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
)

var (
	schedules = flag.Int("schedules", 24, "how many schedules to run")
	firstSeed = flag.Uint64("seed", 1, "the first schedule's seed")
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	storm        = 4 * time.Minute // with the calm after it, inside the duplicate detection window
	calm         = 30 * time.Second
	backlogCount = 3
	// attemptTimeout is short, so that many timeouts fit in a storm.
	attemptTimeout = 2 * time.Second
)

var entities = map[string]fakebus.QueueOptions{
	"plain":       {},
	"deduped":     {DuplicateDetection: true},
	"sessions":    {DuplicateDetection: true, RequiresSession: true},
	"partitioned": {DuplicateDetection: true, Partitioned: true},
}

func TestNothingAcknowledgedIsLostOrAltered(t *testing.T) {
	var total tally
	for seed := *firstSeed; seed < *firstSeed+uint64(*schedules); seed++ {
		passed := t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { total.add(simulate(t, seed)) })
		})
		if !passed {
			t.Logf("to repeat: go test ./internal/suites/simulation -seed %d -schedules 1 -count 20", seed)
		}
	}
	t.Logf("%d schedules: %+v", *schedules, total)
	if *schedules >= 10 && !t.Failed() {
		require.Positive(t, min(total.Parked, total.SetAside, total.Crashes, total.Failed), "the schedules must bite")
	}
}

// A world is one schedule's namespaces and processes.
type world struct {
	t                  *testing.T
	primary, secondary *fakebus.Namespace
	// oneAtATime keeps one namespace up at all times, and sets ParkAfter: no send may then fail.
	oneAtATime bool
	// spareSecondary keeps the syphons to a pace at which the secondary does not throttle.
	spareSecondary bool
	ordered        []string // the option OrderedEntities
	orderAcross    bool     // the option OrderAcrossProcesses
	unsound        []string // backlog queues past backlogCount, which would lose what was parked in them
	ledger         ledger

	seed, streams uint64
	actors        sync.WaitGroup
}

func newWorld(t *testing.T, seed uint64) *world {
	standard := &fakebus.Options{Credits: []fakebus.CreditRule{fakebus.StrictCredits, fakebus.OverdrawnCredits}[seed%2]}
	w := &world{t: t, seed: seed, primary: fakebus.New("primary", standard), secondary: fakebus.New("secondary", standard)}
	for name, options := range entities {
		w.primary.CreateQueue(name, &options)
	}
	for _, queue := range names.Backlog("primary", backlogCount) {
		w.secondary.CreateQueue(queue, &fakebus.QueueOptions{LockDuration: 20 * time.Second, MaxDeliveryCount: 1 << 30})
	}
	return w
}

func (w *world) close() {
	w.secondary.Close()
	w.primary.Close()
}

// createLease keeps the syphons from working side by side.
func (w *world) createLease() {
	w.secondary.CreateQueue(names.Lease("primary"), &fakebus.QueueOptions{LockDuration: 10 * time.Second, RequiresSession: true})
}

// addUnsoundQueues gives the processes two more backlog queues, which they must never park in.
func (w *world) addUnsoundQueues() {
	w.unsound = names.Backlog("primary", backlogCount+2)[backlogCount:]
	w.secondary.CreateQueue(w.unsound[0], &fakebus.QueueOptions{DuplicateDetection: true})
	w.secondary.CreateQueue(w.unsound[1], &fakebus.QueueOptions{DefaultTTL: time.Second})
}

func (w *world) requireUnsoundQueuesUnused() {
	for _, queue := range w.unsound {
		require.Zero(w.t, w.secondary.Counts(queue).Sent, "messages were parked in %s", queue)
	}
}

func (w *world) dice() *rand.Rand {
	w.streams++
	return rand.New(rand.NewPCG(w.seed, w.streams))
}

func (w *world) act(ctx context.Context, actor func(context.Context, *rand.Rand)) {
	r := w.dice()
	w.actors.Go(func() { actor(ctx, r) })
}

func simulate(t *testing.T, seed uint64) tally {
	w := newWorld(t, seed)
	defer w.close()
	w.oneAtATime = seed%3 == 0
	w.addUnsoundQueues()
	if seed%5 != 0 {
		w.createLease()
	}

	ctx, cancel := context.WithTimeout(t.Context(), storm)
	defer cancel()
	if w.oneAtATime {
		w.act(ctx, w.strikeInTurn)
	} else {
		w.act(ctx, func(ctx context.Context, r *rand.Rand) { strike(ctx, r, w.primary, entityNames()) })
		w.act(ctx, func(ctx context.Context, r *rand.Rand) { strike(ctx, r, w.secondary, w.secondary.Queues()) })
	}
	w.act(ctx, w.serve)
	for range 2 {
		w.act(ctx, func(ctx context.Context, r *rand.Rand) {
			for ctx.Err() == nil {
				life, end := context.WithTimeout(ctx, upTo(r, 40*time.Second))
				w.serve(life, r)
				end()
			}
		})
	}
	w.act(ctx, w.changeMannersAndPeeks)
	w.act(ctx, w.keepSyphoning)
	w.act(ctx, w.keepSyphoning)
	w.actors.Wait()
	w.drain()
	w.requireUnsoundQueuesUnused()
	return w.audit()
}

// serve runs one sending process until ctx ends.
func (w *world) serve(ctx context.Context, r *rand.Rand) {
	s := w.start(r, false)
	var sending sync.WaitGroup
	for range 2 {
		r := rand.New(rand.NewPCG(r.Uint64(), 0))
		sending.Go(func() { w.keepSending(ctx, r, s) })
	}
	sending.Wait()
	assert.NoError(w.t, s.Close(w.t.Context()))
}

// drain has a last syphon empty the backlog, after a calm.
func (w *world) drain() {
	time.Sleep(calm)
	begun := time.Now()
	last := w.start(w.dice(), true)
	patience, cancel := context.WithTimeout(w.t.Context(), 3*time.Minute)
	defer cancel()
	for _, queue := range w.secondary.Queues() {
		require.NoError(w.t, w.secondary.WaitDepth(patience, queue, 0), "%s never drained: %+v", queue, last.Status().Syphon)
	}
	require.NoError(w.t, last.Close(w.t.Context()))
	w.ledger.recordLosses(last, begun)
}

// start begins a process with settings of its own.
func (w *world) start(r *rand.Rand, syphon bool) *pairedns.Sender { return w.startWith(r, syphon, nil) }

func (w *world) startWith(r *rand.Rand, syphon bool, spool pairedns.Spool) *pairedns.Sender {
	options := pairedns.SendAvailabilityOptions{
		Secondary: newFactory(w.t, w.secondary), BacklogQueueCount: backlogCount + len(w.unsound),
		SkipProvisioning:     syphon || r.IntN(2) == 0, // a syphon would create the lease
		FailoverInterval:     pick(r, 0, time.Second, 10*time.Second),
		PingPrimaryInterval:  pick(r, time.Second, 5*time.Second, 20*time.Second),
		AttemptTimeout:       attemptTimeout,
		ParkAfter:            pick(r, 0, 300*time.Millisecond),
		ProbeWithoutPings:    r.IntN(3) == 0,
		OrderedEntities:      w.ordered,
		OrderAcrossProcesses: w.orderAcross,
		EnableSyphon:         syphon,
		Spool:                spool,
		Syphon:               pairedns.SyphonOptions{MaxBytes: pick[int64](r, 0, 100<<10), MaxRate: pick(r, 0, 0, 20, 5000)},
		Logger:               slog.New(slog.DiscardHandler),
	}
	if w.spareSecondary {
		options.Syphon.MaxRate = min(options.Syphon.MaxRate, 330)
	}
	if w.oneAtATime || spool != nil {
		options.ParkAfter = pick(r, 300*time.Millisecond, 3*time.Second)
	}
	s, err := pairedns.PairNamespace(w.t.Context(), newFactory(w.t, w.primary), options)
	require.NoError(w.t, err)
	return s
}

// keepSyphoning starts syphons one after another, and crashes most of them in mid-transfer.
func (w *world) keepSyphoning(ctx context.Context, r *rand.Rand) {
	for sleep(ctx, upTo(r, 20*time.Second)) {
		begun := time.Now()
		s := w.start(r, true)
		sleep(ctx, upTo(r, 40*time.Second))
		for range 200 {
			if s.Status().Syphon.Held > 0 || !sleep(ctx, 20*time.Millisecond) {
				break
			}
		}
		crash := r.IntN(4) > 0
		if crash && s.Status().Syphon.Held > 0 {
			w.ledger.update(func(t *tally) { t.Crashes++ })
		}
		closing, cut := context.WithCancel(w.t.Context())
		if crash {
			cut()
		}
		_ = s.Close(closing) // a crash reports that it ran out of time
		cut()
		w.ledger.recordLosses(s, begun)
	}
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func upTo(r *rand.Rand, limit time.Duration) time.Duration {
	return time.Duration(r.Int64N(int64(limit)))
}

func sleep(ctx context.Context, d time.Duration) (completed bool) {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
