package failover

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

// An Entity is a State with its lock and its timer, which runs to the failover while the
// entity is failing and to the next probe while it is failed over.
//
// failedOver is nil if, and only if, the phase is FailedOver. Once stopped is set, no timer runs and no
// move is reported. The table forgets no entity that has users.
type Entity struct {
	Name string // as first spelled
	// Backlog is the backlog queue that sends without an EntitySender stay with.
	Backlog Choice

	table  *Table
	users  int           // under table.mu
	recent *list.Element // in table.recent, under table.mu

	mu         sync.Mutex
	state      State
	timer      *time.Timer
	failedOver chan struct{}
	stopped    bool
}

// A Choice remembers a backlog queue's index. The zero Choice has none yet.
type Choice struct{ plusOne atomic.Int32 }

// Get returns the index, or -1.
func (c *Choice) Get() int { return int(c.plusOne.Load()) - 1 }

// Swap stores index, unless the choice is no longer old.
func (c *Choice) Swap(old, index int) bool {
	return c.plusOne.CompareAndSwap(int32(old)+1, int32(index)+1)
}

// A View is an entity's state at one moment.
type View struct {
	State
	// FailsOver is closed when the entity next fails over. It is nil if it already has.
	FailsOver <-chan struct{}
}

// View returns the current state.
func (e *Entity) View() View {
	e.mu.Lock()
	defer e.mu.Unlock()
	return View{e.state, e.failedOver}
}

// The arguments of [Entity.Begin].
const (
	UnlessFailedOver = false
	EvenIfFailedOver = true // unless that was by hand
)

// Begin is [State.Begin] or, with insist, [State.Insist]. It also returns the state it saw.
func (e *Entity) Begin(insist bool) (t Ticket, v View, ok bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if insist {
		t, ok = e.state.Insist()
	} else {
		t, ok = e.state.Begin()
	}
	return t, View{e.state, e.failedOver}, ok
}

// Record is [State.Record].
func (e *Entity) Record(t Ticket, err error) {
	e.update(func(s *State, now time.Time) { s.Record(t, err, now) })
}

// RecordFailure is Record for a request whose success does not show that the entity takes
// messages, such as a cancellation. Its ticket must not be a trial's.
func (e *Entity) RecordFailure(t Ticket, err error) {
	if err != nil {
		e.Record(t, err)
	}
}

// A RecordFunc is [Entity.Record] or [Entity.RecordFailure].
type RecordFunc func(*Entity, Ticket, error)

// RecordProbe is [State.RecordProbe].
func (e *Entity) RecordProbe(t Ticket, err error) {
	e.update(func(s *State, now time.Time) { s.RecordProbe(t, err, now) })
}

// OfferTrial is [State.OfferTrial].
func (e *Entity) OfferTrial(t Ticket) {
	e.update(func(s *State, now time.Time) { s.OfferTrial(t, now) })
}

// FailOver is [State.FailOver].
func (e *Entity) FailOver(cause error) {
	e.update(func(s *State, now time.Time) { s.FailOver(cause, now) })
}

// FailBack is [State.FailBack].
func (e *Entity) FailBack() { e.update((*State).FailBack) }

// ProbeAgain schedules the next probe, unless the failover of that generation is over.
func (e *Entity) ProbeAgain(generation uint64, after time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.state.Generation == generation {
		e.scheduleProbe(after)
	}
}

func (e *Entity) update(change func(*State, time.Time)) {
	config, now := &e.table.config, time.Now()
	e.mu.Lock()
	defer e.mu.Unlock()
	before := e.state
	change(&e.state, now)
	e.state.Expire(config.FailoverInterval, now)
	after := &e.state

	moved := after.Phase != before.Phase
	if moved || after.Generation != before.Generation {
		switch after.Phase {
		case Healthy:
			e.setTimer(0, nil)
		case Failing:
			e.setTimer(config.FailoverInterval, func() { e.update(func(*State, time.Time) {}) }) // which expires it
		case FailedOver:
			e.scheduleProbe(config.ProbeInterval)
		}
	}
	switch {
	case moved && after.Phase == FailedOver:
		close(e.failedOver)
		e.failedOver = nil
	case moved && before.Phase == FailedOver:
		e.failedOver = make(chan struct{})
	}
	if moved && !e.stopped {
		config.Moved(e.Name, before.Phase, *after)
	}
	admitsOthers := moved || after.Manual != before.Manual || after.trial != before.trial
	failsAnotherWay := after.MissingFor != before.MissingFor || failure.KindOf(after.Cause) != failure.KindOf(before.Cause)
	if admitsOthers || failsAnotherWay {
		e.table.notify()
	}
}

func (e *Entity) scheduleProbe(after time.Duration) {
	if e.state.Manual {
		e.setTimer(0, nil)
		return
	}
	generation := e.state.Generation
	e.setTimer(after, func() { e.table.config.Probe(e, generation) })
}

func (e *Entity) setTimer(after time.Duration, fire func()) {
	if e.timer != nil {
		e.timer.Stop()
		e.timer = nil
	}
	if fire != nil && !e.stopped {
		e.timer = time.AfterFunc(after, fire)
	}
}

func (e *Entity) stop() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.stopped = true
	e.setTimer(0, nil)
}

// Forgotten reports whether the table has let go of the entity.
func (e *Entity) Forgotten() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.stopped
}
