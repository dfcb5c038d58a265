package simulation

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

var orderedEntities = []string{"plain", "sessions"}

// TestOrderIsKeptOrItsLossIsReported has the secondary healthy throughout for an even seed.
func TestOrderIsKeptOrItsLossIsReported(t *testing.T) {
	var healthy, struck orderTally
	for seed := *firstSeed; seed < *firstSeed+uint64(*schedules); seed++ {
		total := []*orderTally{&healthy, &struck}[seed%2]
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { simulateOrder(t, seed, total) })
		})
	}
	t.Logf("with a healthy secondary: %+v", healthy)
	t.Logf("with faults on both sides: %+v", struck)
	if *schedules >= 20 && !t.Failed() {
		require.Positive(t, min(healthy.Parked, healthy.SyphonCrashes, struck.Disordered), "the schedules must bite")
	}
}

// An orderTally adds schedules up. Reported and Disordered count those that reported a loss of order,
// and those in which a message was overtaken.
type orderTally struct{ Schedules, Reported, Disordered, Messages, Parked, SyphonCrashes int }

// A history is the messages of one key, in the order sent. One goroutine at a time adds to it.
type history struct {
	entity string
	key    *string
	sends  []orderedSend
}

type orderedSend struct {
	subject      string
	begun        time.Time
	acknowledged bool
	inEpisode    bool // its process had lost order at some time during the send
}

func simulateOrder(t *testing.T, seed uint64, total *orderTally) {
	w := newWorld(t, seed)
	defer w.close()
	healthy := seed%2 == 0
	w.ordered, w.spareSecondary = orderedEntities, healthy
	if healthy || seed%5 != 0 {
		w.createLease()
	}

	ctx, cancel := context.WithTimeout(t.Context(), storm/4)
	defer cancel()
	w.act(ctx, func(ctx context.Context, r *rand.Rand) { strike(ctx, r, w.primary, orderedEntities) })
	if !healthy {
		w.act(ctx, func(ctx context.Context, r *rand.Rand) { strike(ctx, r, w.secondary, w.secondary.Queues()) })
		w.act(ctx, w.changeManners)
	}
	services := [][]*history{
		{{entity: "plain"}, {entity: "plain", key: new("a")}, {entity: "sessions", key: new("a")}},
		{{entity: "sessions", key: new("b")}, {entity: "sessions", key: new("c")}},
	}
	for _, histories := range services {
		w.act(ctx, func(ctx context.Context, r *rand.Rand) { w.keepRestarting(ctx, r, histories) })
		w.act(ctx, w.keepSyphoning)
	}
	w.actors.Wait()
	w.drain()

	counts, overtaken := w.audit(), 0
	for _, histories := range services {
		for _, h := range histories {
			overtaken += w.auditOrder(h)
		}
	}
	if healthy {
		require.Empty(t, w.ledger.losses, "%+v", w.ledger.losses)
		require.Zero(t, overtaken)
	}
	total.Schedules++
	total.Reported += min(len(w.ledger.losses), 1)
	total.Disordered += min(overtaken, 1)
	total.Messages += counts.Acknowledged
	total.Parked += counts.Parked
	total.SyphonCrashes += counts.Crashes
}

// keepRestarting runs one process of a service after another, and crashes each in mid-send.
func (w *world) keepRestarting(ctx context.Context, r *rand.Rand, histories []*history) {
	for ctx.Err() == nil {
		s, begun := w.start(r, false), time.Now()
		life, end := context.WithTimeout(ctx, upTo(r, 40*time.Second))
		var sending sync.WaitGroup
		for _, h := range histories {
			r := rand.New(rand.NewPCG(r.Uint64(), 0))
			sending.Go(func() { w.keepSendingInOrder(life, r, s, h) })
		}
		for sleep(life, upTo(r, 30*time.Second)) {
			entity := pick(r, orderedEntities...)
			require.NoError(w.t, s.FailOver(entity))
			sleep(life, upTo(r, 5*time.Second))
			require.NoError(w.t, s.FailBack(entity))
		}
		end()
		_ = s.Close(life) // a crash reports that it ran out of time
		sending.Wait()
		w.ledger.recordLosses(s, begun)
	}
}

func (w *world) keepSendingInOrder(ctx context.Context, r *rand.Rand, s *pairedns.Sender, h *history) {
	status := func() pairedns.OrderStatus { return s.Status().Ordered[slices.Index(orderedEntities, h.entity)] }
	for sleep(ctx, upTo(r, pick(r, 20*time.Millisecond, 4*time.Second))) {
		messages := make([]*azservicebus.Message, pick(r, 1, 1, 1, 3))
		for i := range messages {
			messages[i] = invent(r, h.entity)
			messages[i].SessionID, messages[i].Body = h.key, []byte(*messages[i].Subject)
		}
		begun, before := time.Now(), status()
		err := w.send(s, h.entity, messages, pick(r, 100*time.Millisecond, 5*time.Second, time.Minute))
		inEpisode := before.Lost != nil || status().Losses > before.Losses
		w.ledger.record(h.entity, messages, err)
		for _, m := range messages {
			h.sends = append(h.sends, orderedSend{*m.Subject, begun, err == nil, inEpisode})
		}
	}
}

// A loss is a process that has reported lost order for an entity.
type loss struct {
	entity       string
	inBackground bool
	begun, ended time.Time
	cause        string
}

// recordLosses is called once a process has ended.
func (l *ledger) recordLosses(s *pairedns.Sender, begun time.Time) {
	status := s.Status()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, entity := range status.Ordered {
		if entity.Losses > 0 {
			l.losses = append(l.losses, loss{entity.Name, status.Syphon != nil || status.Spool != nil, begun, time.Now(), fmt.Sprint(entity.Lost)})
		}
	}
}

// lostInBackground reports whether a syphon or a spool that ran between two times has reported lost order.
func (l *ledger) lostInBackground(entity string, from, to time.Time) bool {
	return slices.ContainsFunc(l.losses, func(l loss) bool {
		return l.inBackground && l.entity == entity && !l.begun.After(to) && !l.ended.Before(from)
	})
}

// auditOrder checks every pair of a key's messages, and counts those that are out of order.
func (w *world) auditOrder(h *history) (overtaken int) {
	type arrival struct {
		place int
		at    time.Time
	}
	first := map[string]arrival{}
	for place, m := range slices.Backward(w.primary.Messages(h.entity)) {
		first[*m.Properties.Subject] = arrival{place, m.Annotations["x-opt-enqueued-time"].(time.Time)}
	}
	for i, later := range h.sends {
		passing, arrived := first[later.subject]
		for j, earlier := range h.sends[:i] {
			if arrived && earlier.acknowledged && passing.place < first[earlier.subject].place {
				overtaken++
				inBackground := w.ledger.lostInBackground(h.entity, earlier.begun, passing.at.Add(time.Millisecond)) // the stamp is rounded down
				require.True(w.t, earlier.inEpisode || later.inEpisode || inBackground,
					"on %s, message %d of a key passed message %d in silence at %s: %+v", h.entity, i, j, passing.at, w.ledger.losses)
			}
		}
	}
	return overtaken
}
