package orderplan

import (
	"errors"
	"fmt"
	"slices"
	"sort"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

const entity = "orders"

var faults = map[string]error{
	"down":   &failure.Error{Kind: failure.Unreachable, Err: errors.New("down")},
	"denied": &failure.Error{Kind: failure.Denied, Err: errors.New("denied")},
	"busy":   &failure.Error{Kind: failure.Throttled, Err: errors.New("wait 2 seconds")},
}

// A world is one sending process, one backlog queue and a syphon. It fails the test when a send goes
// straight to the primary while a message of its key is parked.
type world struct {
	testing.TB
	now    time.Time
	agenda []appointment

	roundTrip, parkTime time.Duration // parkTime is added to a park that fails
	peekLag             time.Duration
	shortPages          bool
	primaryDown         bool
	parkFault           error
	peekFault           error

	queue    []*stored
	sequence int64
	ahead    map[string]int  // acknowledged messages in the queue, by key
	stuck    map[string]bool // entities, and keys of the ordered one, that the syphon passes over
	passed   int             // how many of the first messages are known to be stuck
	syphon   int             // counts the syphons started

	orders  *Entity
	peeking bool
	wakeAt  time.Time
	held    []func()

	trace       func(line string)
	ways        map[string]int
	credits     int
	longestHold time.Duration
}

type stored struct {
	Message
	acknowledged, gone bool
}

type appointment struct {
	at time.Time
	do func()
}

func newWorld(t testing.TB) *world {
	return &world{
		TB: t, now: epoch, roundTrip: 10 * time.Millisecond,
		ahead: map[string]int{}, stuck: map[string]bool{}, ways: map[string]int{}, trace: func(string) {},
	}
}

func (w *world) after(d time.Duration, do func()) {
	at := w.now.Add(d)
	i := sort.Search(len(w.agenda), func(i int) bool { return w.agenda[i].at.After(at) })
	w.agenda = slices.Insert(w.agenda, i, appointment{at, do})
}

func (w *world) run(d time.Duration) {
	end := w.now.Add(d)
	for len(w.agenda) > 0 && !w.agenda[0].at.After(end) {
		next := w.agenda[0]
		w.agenda, w.now = w.agenda[1:], next.at
		next.do()
	}
	w.now = end
}

// every calls do so many times a second, for as long as it returns true.
func (w *world) every(perSecond int, do func() bool) {
	w.after(time.Second/time.Duration(perSecond), func() {
		if do() {
			w.every(perSecond, do)
		}
	})
}

func newEntity(now time.Time) *Entity {
	return New(now, Config{Entities: []string{entity}, QueueCount: 1, Capacity: capacity.New(), Random: pace.NoJitter}).Entities[0]
}

// decisionFor is the decision for a send that may not be held.
func decisionFor(e *Entity, keys ...string) Decision {
	return e.Admit(epoch, new(e.NewSend(keys)), false).Decision
}

func (w *world) start() {
	w.orders = newEntity(w.now)
	w.watch()
}

func (w *world) store(entity, key string) *stored {
	w.sequence++
	m := &stored{Message: Message{Sequence: w.sequence, Enqueued: w.now, Entity: entity, Key: key}}
	w.queue = append(w.queue, m)
	return m
}

func (w *world) acknowledge(m *stored) {
	if !m.gone && m.Entity == entity {
		m.acknowledged = true
		w.ahead[m.Key]++
	}
}

func (w *world) remove(m *stored) {
	if m.gone = true; m.acknowledged {
		w.ahead[m.Key]--
	}
}

// startSyphon takes the oldest message that can go, two round trips after it came at the earliest.
func (w *world) startSyphon(perSecond int) {
	w.syphon++
	if this := w.syphon; perSecond > 0 {
		w.every(perSecond, func() bool {
			for w.passed < len(w.queue) && w.isStuck(w.queue[w.passed]) {
				w.queue[w.passed].Deferred = true
				w.passed++
			}
			if i := w.passed; i < len(w.queue) && !w.primaryDown && w.now.Sub(w.queue[i].Enqueued) >= 2*w.roundTrip {
				w.remove(w.queue[i])
				w.queue = slices.Delete(w.queue, i, i+1)
			}
			return w.syphon == this
		})
	}
}

func (w *world) isStuck(m *stored) bool {
	return w.stuck[m.Entity] || m.Entity == entity && w.stuck[m.Key]
}

func (w *world) setStuck(name string, stuck bool) { w.stuck[name], w.passed = stuck, 0 }

// recreate deletes the queue, and creates it again.
func (w *world) recreate() {
	for _, m := range w.queue {
		w.remove(m)
	}
	w.queue, w.sequence, w.passed = nil, 0, 0
}

func (w *world) watch() {
	if w.peeking {
		return
	}
	q := w.orders.Queue
	peek, wake := q.BeginPeek(w.now)
	if peek.Count == 0 {
		if !wake.IsZero() && !wake.Equal(w.wakeAt) {
			require.True(w, wake.After(w.now), "it would spin")
			w.after(wake.Sub(w.now), w.watch)
		}
		w.wakeAt = wake
		return
	}
	w.peeking = true
	w.after(w.roundTrip/2, func() {
		page, err := w.page(peek)
		w.after(w.roundTrip/2, func() {
			w.trace(fmt.Sprintf("peek %d from %d: %s", peek.Count, peek.From, describe(page, err)))
			q.Peeked(w.now, page, err)
			held := w.held
			w.peeking, w.held = false, nil
			for _, ask := range held {
				ask()
			}
			w.watch()
		})
	})
}

func (w *world) page(peek Peek) (page []Message, err error) {
	if w.peekFault != nil {
		return nil, w.peekFault
	}
	require.LessOrEqual(w, peek.Count, reader.PageSize)
	if w.shortPages {
		peek.Count = (peek.Count + 1) / 2
	}
	first, _ := slices.BinarySearchFunc(w.queue, peek.From, func(m *stored, from int64) int { return int(m.Sequence - from) })
	for _, m := range w.queue[first:min(first+peek.Count, len(w.queue))] {
		if w.now.Sub(m.Enqueued) >= w.peekLag {
			page = append(page, m.Message)
		}
	}
	w.credits += costOf(page)
	return page, nil
}

func describe(page []Message, err error) string {
	switch {
	case err != nil:
		return err.Error()
	case len(page) == 0:
		return "none"
	case len(page) == 1:
		return fmt.Sprint(page[0].Sequence)
	}
	return fmt.Sprint(page[0].Sequence, " to ", page[len(page)-1].Sequence)
}

// send does with a batch of messages what a Sender does.
func (w *world) send(keys ...string) {
	begun, over, send := w.now, false, w.orders.NewSend(keys)
	var ask func()
	ask = func() {
		if over {
			return
		}
		verdict := w.orders.Admit(w.now, &send, !w.primaryDown && w.now.Sub(begun) < MaxHold)
		if verdict.Decision == Hold {
			if w.now.Equal(begun) {
				w.after(verdict.Until.Sub(w.now), ask)
			}
			w.held = append(w.held, ask)
			w.watch()
			return
		}
		over, w.longestHold = true, max(w.longestHold, w.now.Sub(begun))
		w.route(begun, keys, verdict)
	}
	ask()
}

func (w *world) route(begun time.Time, keys []string, verdict Verdict) {
	end := func(way string) {
		w.ways[way]++
		w.trace(fmt.Sprintf("send %v: %s", keys, way))
	}
	overtake := func(cause error) {
		if end("out of order"); w.orders.Lose(w.now, cause) {
			w.trace(fmt.Sprint("lost order: ", cause))
		}
	}
	switch {
	case verdict.Decision == Behind && !w.primaryDown && w.orders.Queue.Avoided(w.now) != nil:
		overtake(w.orders.Queue.Avoided(w.now))
	case verdict.Decision == Behind || w.primaryDown:
		w.park(keys, func(err error) {
			switch {
			case err == nil:
				end("parked")
			case w.primaryDown:
				end("failed")
			default:
				overtake(err)
			}
		})
	case verdict.Decision == Overtake:
		overtake(verdict.Cause)
	default:
		for _, key := range keys {
			require.Zero(w, w.ahead[key], "at %s, a send of %s passes a parked message", begun.Sub(epoch), key)
		}
		w.orders.SentInOrder()
		end("direct")
	}
}

func (w *world) park(keys []string, done func(error)) {
	begun, parking, err := w.now, w.orders.BeginParking(keys), w.parkFault
	w.after(w.roundTrip/2, func() {
		var landed []*stored
		back := w.roundTrip / 2
		if err != nil {
			back += w.parkTime
		} else {
			for _, key := range keys {
				landed = append(landed, w.store(entity, key))
			}
		}
		w.after(back, func() {
			for _, m := range landed {
				w.acknowledge(m)
			}
			w.orders.Queue.NoteParkResult(w.now, w.now.Sub(begun), err)
			w.orders.EndParking(w.now, parking, keys, err)
			done(err)
			w.watch()
		})
	})
}
