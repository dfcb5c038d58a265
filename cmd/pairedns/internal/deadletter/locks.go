package deadletter

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/reader"
)

// The bounds of the time between renewals, which is a third of the queue's lock.
const (
	minRenewal = 100 * time.Millisecond
	maxRenewal = 20 * time.Second
)

// locks are the dead letters that a redrive holds. A queue offers its oldest message first, so
// those that are to stay are held to the end: given back sooner, they would hide the rest.
// Deferring them would hide them from other tools for good.
type locks struct {
	reader *reader.Reader

	// mu is held through a request, so that no renewal names a lock that has just been settled.
	mu         sync.Mutex
	held       map[int64]reader.Lock // by sequence number
	renewEvery time.Duration
}

func newLocks(r *reader.Reader) *locks {
	return &locks{reader: r, held: map[int64]reader.Lock{}, renewEvery: maxRenewal}
}

// hold reports whether the message is new, and not one whose lock ran out.
func (l *locks) hold(label alias.Label, lock reader.Lock) (fresh bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, known := l.held[label.Sequence]
	l.held[label.Sequence] = lock
	if left := time.Until(label.LockedUntil); left > 0 { // the two clocks may differ
		l.renewEvery = min(l.renewEvery, left/3)
	}
	return !known
}

// keep renews the locks until ctx ends.
func (l *locks) keep(ctx context.Context) {
	for renewed := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(minRenewal):
		}
		l.mu.Lock()
		if time.Since(renewed) >= l.renewEvery {
			renewed = time.Now()
			// A lock that runs out brings its message again, and a broken reader shows in its next use.
			_ = l.reader.Renew(slices.Collect(maps.Values(l.held)))
		}
		l.mu.Unlock()
	}
}

func (l *locks) complete(sequences []int64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.settle(sequences, reader.Complete)
}

// release gives back all that is held.
func (l *locks) release() (failed error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for some := range slices.Chunk(slices.Sorted(maps.Keys(l.held)), reader.PageSize) {
		if err := l.settle(some, reader.Abandon); failure.KindOf(err) != failure.LockLost {
			failed = cmp.Or(failed, err)
		}
	}
	return failed
}

func (l *locks) settle(sequences []int64, outcome reader.Outcome) error {
	settled := make([]reader.Lock, len(sequences))
	for i, sequence := range sequences {
		settled[i] = l.held[sequence]
		delete(l.held, sequence)
	}
	return l.reader.Settle(settled, outcome)
}
