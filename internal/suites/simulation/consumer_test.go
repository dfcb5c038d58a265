package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const consumerLock = 20 * time.Second

var sideNames = [2]pairedns.Side{pairedns.SidePrimary, pairedns.SideSecondary}

// eachSchedule runs a simulation of receivers for each seed. The totals named by biting must not stay zero.
func eachSchedule(t *testing.T, biting []string, simulate func(t *testing.T, seed uint64, total map[string]int)) {
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.DiscardHandler))
	total := map[string]int{}
	for seed := *firstSeed; seed < *firstSeed+uint64(*schedules); seed++ {
		if !t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { simulate(t, seed, total) })
		}) {
			t.Logf("to repeat: go test ./internal/suites/simulation -run %s -seed %d -schedules 1 -count 20", t.Name(), seed)
		}
	}
	t.Logf("%d schedules: %v", *schedules, total)
	if *schedules >= 10 && !t.Failed() {
		for _, what := range biting {
			require.Positive(t, total[what], "the schedules must bite: %s", what)
		}
	}
}

// A sessionOnSide is the messages of one session on one side, and a job is one of them.
type (
	sessionOnSide struct {
		side    pairedns.Side
		session string
	}
	job struct {
		sessionOnSide
		number int
	}
)

// A consumerWorld is one schedule's queue "orders" on both sides. Messages are put straight in, whatever the faults.
type consumerWorld struct {
	t             *testing.T
	sides         [2]*fakebus.Namespace
	sessions      bool
	seed, streams uint64
	actors        sync.WaitGroup

	mu      sync.Mutex
	stocked map[sessionOnSide]int
	done    map[job]bool
	total   map[string]int
}

func newConsumerWorld(t *testing.T, seed uint64, sessions bool, total map[string]int) *consumerWorld {
	w := &consumerWorld{t: t, seed: seed, sessions: sessions, total: total, stocked: map[sessionOnSide]int{}, done: map[job]bool{}}
	for i, side := range sideNames {
		ns := fakebus.New(string(side), nil)
		t.Cleanup(ns.Close)
		ns.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: sessions, LockDuration: consumerLock, MaxDeliveryCount: 1 << 30})
		w.sides[i] = ns
	}
	return w
}

func (w *consumerWorld) dice() *rand.Rand {
	w.streams++
	return rand.New(rand.NewPCG(w.seed, w.streams))
}

func (w *consumerWorld) act(actor func(*rand.Rand)) {
	r := w.dice()
	w.actors.Go(func() { actor(r) })
}

func (w *consumerWorld) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *consumerWorld) count(what string) { w.locked(func() { w.total[what]++ }) }

// keepStocking puts bursts of messages on both sides, up to pause apart.
func (w *consumerWorld) keepStocking(ctx context.Context, pause time.Duration) {
	for i, ns := range w.sides {
		w.act(func(r *rand.Rand) {
			for sleep(ctx, upTo(r, pause)) {
				for range pick(r, 1, 1, 2, 10) {
					l := sessionOnSide{side: sideNames[i]}
					if w.sessions {
						l.session = pick(r, "a", "b", "c", "d", "e", "f")
					}
					w.stock(ns, l, pick(r, 0, 0, 0, 0, 50<<10))
				}
			}
		})
	}
}

func (w *consumerWorld) stock(ns *fakebus.Namespace, l sessionOnSide, size int) {
	var number int
	w.locked(func() {
		number = w.stocked[l]
		w.stocked[l]++
		w.total["stocked"]++
	})
	encoded, err := (&amqp.Message{
		Data: [][]byte{make([]byte, size)}, Properties: &amqp.MessageProperties{GroupID: &l.session},
		ApplicationProperties: map[string]any{"number": int64(number)},
	}).MarshalBinary()
	assert.NoError(w.t, err)
	assert.NoError(w.t, ns.Put("orders", encoded))
}

func (w *consumerWorld) jobOf(receiver *pairedns.Receiver, m *azservicebus.ReceivedMessage) job {
	number, _ := m.ApplicationProperties["number"].(int64)
	return job{sessionOnSide{receiver.SideOf(m), *m.SessionID}, int(number)}
}

func newFactory(t *testing.T, ns *fakebus.Namespace) *pairedns.Factory {
	f, err := pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), rig.FactoryOptions(ns))
	require.NoError(t, err)
	return f
}

// open starts a process.
func (w *consumerWorld) open() (receiver *pairedns.Receiver, crash, closeAll func()) {
	primary, secondary := newFactory(w.t, w.sides[0]), newFactory(w.t, w.sides[1])
	receiver, err := pairedns.NewReceiverForQueue(primary, secondary, "orders", nil)
	require.NoError(w.t, err)
	crash = func() {
		primary.Fault(errors.New("a crash"))
		secondary.Fault(errors.New("a crash"))
	}
	return receiver, crash, func() {
		ctx := w.t.Context()
		assert.NoError(w.t, errors.Join(receiver.Close(ctx), primary.Close(ctx), secondary.Close(ctx)))
	}
}

// finishWith runs a consumer through the storm, and on until both sides are empty.
func (w *consumerWorld) finishWith(consume func(context.Context, *rand.Rand)) {
	ctx, stop := context.WithCancel(w.t.Context())
	var survivor sync.WaitGroup
	defer survivor.Wait()
	defer stop()
	r := w.dice()
	survivor.Go(func() { consume(ctx, r) })
	w.actors.Wait()
	inTime, cancel := context.WithTimeout(ctx, time.Hour)
	defer cancel()
	for _, ns := range w.sides {
		require.NoError(w.t, ns.WaitDepth(inTime, "orders", 0), "messages are stranded on %s", ns.Host())
	}
}
