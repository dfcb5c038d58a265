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
	return &locks{reader: r, held: map[int64]reader.Lock{}, renewEvery: reader.MaxRenewal}
}

// hold reports whether the message is new, and not one whose lock ran out.
func (l *locks) hold(label alias.Label, lock reader.Lock) (fresh bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, known := l.held[label.Sequence]
	l.held[label.Sequence] = lock
	l.renewEvery = min(l.renewEvery, reader.RenewEvery(time.Until(label.LockedUntil)))
	return !known
}

// keep renews the locks until ctx ends.
func (l *locks) keep(ctx context.Context) {
	for renewed := time.Now(); failure.Wait(ctx, reader.MinRenewal); {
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
