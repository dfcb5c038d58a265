package failover

import (
	"container/list"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/format/names"
)

// DefaultProbeInterval is how often a failed-over entity is probed unless it is told. It is the default
// of Microsoft's paired namespaces.
const DefaultProbeInterval = time.Minute

// Config is what a Table's entities have in common. Its functions must not block.
type Config struct {
	FailoverInterval time.Duration
	ProbeInterval    time.Duration
	// Capacity is how many entities are remembered, beyond those in use or failed over by hand.
	Capacity int
	// Moved is called, under the entity's lock, when its phase changes.
	Moved func(name string, from Phase, now State)
	// Probe is called when a failed-over entity is due a probe. It is not called again for that
	// generation before ProbeAgain.
	Probe func(e *Entity, generation uint64)
}

// A Table is the entities of one pair. It forgets those least recently used: the next send to
// one finds out its health afresh.
//
// entities and recent always have the same members. The table's lock comes before an entity's.
type Table struct {
	config  Config
	changed atomic.Pointer[chan struct{}]

	mu       sync.Mutex
	entities map[string]*Entity
	recent   list.List // of *Entity, the most recently used first
	closed   bool
}

// NewTable returns an empty table.
func NewTable(config Config) *Table {
	t := &Table{config: config, entities: map[string]*Entity{}}
	t.changed.Store(new(make(chan struct{})))
	return t
}

// Acquire returns the entity of that name, which is not forgotten before Put.
func (t *Table) Acquire(name string) *Entity {
	key := names.Key(name)
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entities[key]
	if e == nil {
		t.forget()
		e = &Entity{Name: name, table: t, failedOver: make(chan struct{}), stopped: t.closed}
		e.state.Since = time.Now()
		e.recent = t.recent.PushFront(e)
		t.entities[key] = e
	}
	e.users++
	return e
}

// Put undoes one Acquire.
func (t *Table) Put(e *Entity) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e.users--
	t.recent.MoveToFront(e.recent)
}

// forgetAmong is how many entities forget looks at: a few only, so that a table full of entities in
// use costs no more than any other.
const forgetAmong = 8

// forget makes room for one entity.
func (t *Table) forget() {
	for range forgetAmong {
		if len(t.entities) < t.config.Capacity {
			return
		}
		e := t.recent.Back().Value.(*Entity)
		if e.users > 0 || e.View().Manual {
			t.recent.MoveToFront(e.recent)
			continue
		}
		e.stop()
		t.recent.Remove(e.recent)
		delete(t.entities, names.Key(e.Name))
	}
}

// Entities returns every entity that is remembered, in no order.
func (t *Table) Entities() []*Entity {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.entities))
}

// Changed returns a channel that is closed when any entity's prospects next change.
func (t *Table) Changed() <-chan struct{} { return *t.changed.Load() }

func (t *Table) notify() { close(*t.changed.Swap(new(make(chan struct{})))) }

// Close stops every timer.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	for _, e := range t.entities {
		e.stop()
	}
}
