package deadletter

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
)

// locks are the dead letters that a run holds. A queue offers its oldest message first, so
// those that are to stay are held to the end: given back sooner, they would hide the rest.
// Deferring them would hide them from other tools for good.
type locks struct {
	reader *reader.Reader
	log    *slog.Logger

	mu         sync.Mutex
	held       map[int64]reader.Lock // by sequence number
	length     lockterm.Estimate
	renewEvery time.Duration
}

func newLocks(r *reader.Reader, log *slog.Logger) *locks {
	return &locks{
		reader: r, log: log, held: map[int64]reader.Lock{},
		length: lockterm.Estimate{Expected: lockterm.Provisioned}, renewEvery: lockterm.MaxRenewal,
	}
}

// A letter is a dead letter that has been received.
type letter struct {
	alias.Label
	encoded []byte
}

// hold takes a lock in place of any earlier one on the same message, which has then run out.
func (l *locks) hold(delivery reader.Delivery) letter {
	label := alias.ReadLabel(delivery.Encoded)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held[label.Sequence] = delivery.Lock
	l.length.Observe(label.Enqueued, label.LockedUntil)
	l.renewEvery = min(l.renewEvery, l.length.Term(time.Now(), label.LockedUntil).RenewEvery)
	return letter{label, delivery.Encoded}
}

// keep renews the locks until ctx ends: those that are being settled too, since throttling can
// make that outlast a lock.
func (l *locks) keep(ctx context.Context) {
	for renewed := time.Now(); failure.Wait(ctx, lockterm.MinRenewal); {
		if due := l.dueSince(renewed); due != nil {
			renewed = time.Now()
			// A lock that runs out brings its message again, and a broken reader shows in its next use.
			_ = l.reader.Renew(due)
		}
	}
}

func (l *locks) dueSince(renewed time.Time) []reader.Lock {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(renewed) < l.renewEvery {
		return nil
	}
	return slices.Collect(maps.Values(l.held))
}

// release gives back all that is held.
func (l *locks) release() error {
	l.mu.Lock()
	all := slices.Sorted(maps.Keys(l.held))
	l.mu.Unlock()
	for some := range slices.Chunk(all, reader.PageSize) {
		for _, err := range l.settle(some, reader.Abandon) {
			if err != nil && failure.KindOf(err) != failure.LockLost {
				return fmt.Errorf("unlocking dead letters, which are free again when their locks run out: %w", err)
			}
		}
	}
	return nil
}

// settle returns a result for each of the messages that is held.
func (l *locks) settle(sequences []int64, outcome reader.Outcome) map[int64]error {
	var held []int64
	var settling []reader.Lock
	l.mu.Lock()
	for _, sequence := range sequences {
		if lock, ok := l.held[sequence]; ok {
			held, settling = append(held, sequence), append(settling, lock)
		}
	}
	l.mu.Unlock()

	notice := time.AfterFunc(noticeAfter, func() { l.log.Info("waiting for the secondary to settle dead letters; it may be throttling") })
	defer notice.Stop()
	errs := l.reader.SettleEach(settling, outcome)

	l.mu.Lock()
	defer l.mu.Unlock()
	results := make(map[int64]error, len(held))
	for i, sequence := range held {
		if results[sequence] = errs[i]; l.held[sequence] == settling[i] { // or it has come again
			delete(l.held, sequence)
		}
	}
	return results
}
