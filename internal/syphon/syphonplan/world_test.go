package syphonplan

import (
	"container/heap"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/health/failover"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// A world is a model of two namespaces and some syphons, run one event at a time in made-up time.
// It fails the test as soon as a syphon breaks a rule.
type world struct {
	testing.TB
	now     time.Time
	pending timeline
	ticket  int
	delay   func() time.Duration // of an answer
	// queued is how long news from the primary waits for the syphon's loop, during which other news may pass it.
	queued func() time.Duration
	trace  func(p *process, action Action)
	config Config
	// checksInactive has each step taken again with every destination active, which must change nothing.
	checksInactive bool

	secondary
	primary
	processes []*process
}

func newWorld(t testing.TB, queues int) *world {
	w := &world{TB: t, now: epoch, delay: func() time.Duration { return 10 * time.Millisecond }, config: Config{
		Timeout: 10 * time.Second, MaxRetry: time.Minute, MissingGrace: time.Hour, GiveUpAfter: 24 * time.Hour, MaxBytes: 64 << 20,
	}}
	for i := range queues {
		w.config.Queues = append(w.config.Queues, fmt.Sprint("q", i))
	}
	w.backlog, w.faults = make([][]*parked, queues), map[string]error{}
	w.queued = func() time.Duration { return 0 }
	w.lockDuration, w.leaseDuration = time.Minute, time.Minute
	return w
}

type moment struct {
	at     time.Time
	ticket int
	happen func()
}

type timeline []moment

func (t timeline) Len() int      { return len(t) }
func (t timeline) Swap(i, j int) { t[i], t[j] = t[j], t[i] }
func (t *timeline) Push(x any)   { *t = append(*t, x.(moment)) }

func (t timeline) Less(i, j int) bool {
	return t[i].at.Before(t[j].at) || t[i].at.Equal(t[j].at) && t[i].ticket < t[j].ticket
}

func (t *timeline) Pop() (last any) {
	last, *t = (*t)[len(*t)-1], (*t)[:len(*t)-1]
	return last
}

func (w *world) after(d time.Duration, happen func()) {
	w.ticket++
	heap.Push(&w.pending, moment{w.now.Add(d), w.ticket, happen})
}

// run lets time pass, or less of it if done comes true.
func (w *world) run(d time.Duration, done func() bool) {
	const mostEvents = 2_000_000
	end := w.now.Add(d)
	for events := 0; len(w.pending) > 0 && !w.pending[0].at.After(end); events++ {
		if done != nil && done() {
			return
		}
		if events == mostEvents {
			w.Fatal("a syphon is spinning")
		}
		next := heap.Pop(&w.pending).(moment)
		w.now = next.at
		next.happen()
	}
	w.now = end
}

// A process is one syphon, with the health of its entities as its senders would keep it.
type process struct {
	*world
	name        string
	machine     *Machine
	dead        bool
	alarm       time.Time
	connections []*modelConnection
	health      map[string]*failover.State
	locks       map[*Message]int // the tokens
	sent        []time.Time      // a moment for each message, within the last second
	carriedKeys bool
}

func (w *world) start() {
	config := w.config
	config.PrimaryCapacity, config.SecondaryCapacity = capacity.New(), capacity.New()
	p := &process{
		world: w, name: string(rune('A' + len(w.processes))),
		connections: make([]*modelConnection, len(w.backlog)), health: map[string]*failover.State{}, locks: map[*Message]int{},
	}
	config.Health = p.healthOf
	p.machine = New(config)
	w.processes = append(w.processes, p)
	w.after(0, func() { p.step(nil) })
}

func (w *world) living() []*process {
	return slices.DeleteFunc(slices.Clone(w.processes), func(p *process) bool { return p.dead })
}

func (p *process) step(event Event) {
	if p.dead {
		return
	}
	if event != nil {
		p.machine.Step(p.now, event)
	}
	actions, wake := p.machine.Plan(p.now)
	if p.checksInactive {
		p.machine.activateAll()
		if missed, _ := p.machine.Plan(p.now); len(missed) > 0 {
			p.Fatalf("a inactive destination had something to do: %+v", missed)
		}
	}
	for _, action := range actions {
		if p.trace != nil {
			p.trace(p, action)
		}
		p.onLease(action)
		p.onSecondary(action)
		p.onPrimary(action)
	}
	if p.machine.Done() {
		p.dead = true
		p.freeLease()
	}
	if !wake.IsZero() && (!p.alarm.After(p.now) || wake.Before(p.alarm)) {
		p.alarm = wake
		p.after(wake.Sub(p.now), func() {
			if p.alarm.Equal(p.now) {
				p.step(nil)
			}
		})
	}
}

// answer gives the machine an event after a round trip.
func (p *process) answer(event Event) { p.after(p.delay(), func() { p.step(event) }) }

func (p *process) healthChanged() { p.after(p.queued(), func() { p.step(HealthChanged{}) }) }
