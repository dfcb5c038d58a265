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
	"github.com/pairedns/pairedns/internal/fakebus"
)

var orderedEntities = []string{"plain", "sessions"}

// TestOrderIsKeptOrItsLossIsReported has the secondary healthy throughout for an even seed. Of every four
// seeds, two set OrderAcrossProcesses and send each message through any of three replicas.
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
	w.ordered, w.spareSecondary, w.orderAcross = orderedEntities, healthy, seed%4 >= 2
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
	w.act(ctx, w.misleadPeeks)
	services := [][]*history{
		{{entity: "plain"}, {entity: "plain", key: new("a")}, {entity: "sessions", key: new("a")}},
		{{entity: "sessions", key: new("b")}, {entity: "sessions", key: new("c")}},
	}
	for _, histories := range services {
		replicas := make([]replica, 1)
		if w.orderAcross {
			replicas = make([]replica, 3)
		}
		for i := range replicas {
			w.act(ctx, func(ctx context.Context, r *rand.Rand) { w.keepRestarting(ctx, r, &replicas[i]) })
		}
		for _, h := range histories {
			w.act(ctx, func(ctx context.Context, r *rand.Rand) { w.keepBalancing(ctx, r, replicas, h) })
		}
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

// misleadPeeks has the secondary's peeks err in each way that order allows for.
func (w *world) misleadPeeks(ctx context.Context, r *rand.Rand) {
	defer w.secondary.SetManners(fakebus.Manners{})
	lag := pick(r, 0, 50*time.Millisecond, 100*time.Millisecond)
	for more := true; more; more = sleep(ctx, time.Second+upTo(r, 5*time.Second)) {
		manners := fakebus.Manners{PeekLag: lag, EmptyPeekGives404: r.IntN(2) == 0}
		*pick(r, &manners.EmptyPeeks, &manners.NotFoundPeeks) = 1
		w.secondary.SetManners(manners)
	}
}

// A replica is one process of a service after another.
type replica struct {
	mu      sync.Mutex
	process *pairedns.Sender // nil between two
	sending sync.WaitGroup
}

func (p *replica) set(s *pairedns.Sender) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.process = s
}

// use calls send with the replica's process, if one runs.
func (p *replica) use(send func(*pairedns.Sender)) {
	p.mu.Lock()
	s := p.process
	if s == nil {
		p.mu.Unlock()
		return
	}
	p.sending.Add(1)
	p.mu.Unlock()
	defer p.sending.Done()
	send(s)
}

// keepRestarting starts each of a replica's processes at any moment of any fault, and crashes it in mid-send.
func (w *world) keepRestarting(ctx context.Context, r *rand.Rand, p *replica) {
	for pause := upTo(r, 10*time.Second); sleep(ctx, pause); pause = pick(r, 0, upTo(r, 5*time.Second)) {
		s, begun := w.start(r, false), time.Now()
		p.set(s)
		life, end := context.WithTimeout(ctx, upTo(r, 40*time.Second))
		for sleep(life, upTo(r, 30*time.Second)) {
			entity := pick(r, orderedEntities...)
			require.NoError(w.t, s.FailOver(entity))
			sleep(life, upTo(r, 5*time.Second))
			require.NoError(w.t, s.FailBack(entity))
		}
		end()
		p.set(nil)
		_ = s.Close(life) // a crash reports that it ran out of time
		p.sending.Wait()
		w.ledger.recordLosses(s, begun)
	}
}

func pauseBetweenSends(r *rand.Rand) time.Duration {
	return upTo(r, pick(r, 20*time.Millisecond, 4*time.Second))
}

// keepBalancing sends each of a key's messages through any of the replicas.
func (w *world) keepBalancing(ctx context.Context, r *rand.Rand, replicas []replica, h *history) {
	for sleep(ctx, pauseBetweenSends(r)) {
		replicas[r.IntN(len(replicas))].use(func(s *pairedns.Sender) { w.sendInOrder(r, s, h) })
	}
}

func (w *world) keepSendingInOrder(ctx context.Context, r *rand.Rand, s *pairedns.Sender, h *history) {
	for sleep(ctx, pauseBetweenSends(r)) {
		w.sendInOrder(r, s, h)
	}
}

func (w *world) sendInOrder(r *rand.Rand, s *pairedns.Sender, h *history) {
	status := func() pairedns.OrderStatus { return s.Status().Ordered[slices.Index(orderedEntities, h.entity)] }
	messages := make([]*azservicebus.Message, pick(r, 1, 1, 1, 3))
	for i := range messages {
		messages[i] = invent(r, h.entity)
		messages[i].SessionID, messages[i].Body = h.key, []byte(*messages[i].Subject)
	}
	deadline := pick(r, 100*time.Millisecond, 5*time.Second, time.Minute)
	if w.orderAcross && w.spareSecondary { // a send that parks just before its deadline reports a possible loss
		deadline = time.Minute
	}
	begun, before := time.Now(), status()
	err := w.send(s, h.entity, messages, deadline)
	inEpisode := before.Lost != nil || status().Losses > before.Losses
	w.ledger.record(h.entity, messages, err)
	for _, m := range messages {
		h.sends = append(h.sends, orderedSend{*m.Subject, begun, err == nil, inEpisode})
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
