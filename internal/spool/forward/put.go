package forward

import (
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/spool"
)

// Put spools messages that neither namespace has taken, or would take.
func (f *Forwarder) Put(ctx context.Context, entity string, messages []*message.Message, cause error) error {
	encoded := make([][]byte, len(messages))
	for i, m := range messages {
		var err error
		if encoded[i], err = message.Encode(m); err != nil {
			return err
		}
	}
	f.mu.Lock()
	f.cause = cause
	f.mu.Unlock()

	err := f.store.Append(ctx, entity, encoded)

	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case err == nil:
		f.status.Unwritable = nil
		f.noteSpooling(entity)
	case ctx.Err() == nil:
		if f.status.Unwritable == nil {
			f.report.Unwritable(entity, err)
		}
		f.status.Unwritable = err
	}
	return err
}

// Check proves that the store can be written, and if so forgets that a Put has failed.
func (f *Forwarder) Check() error {
	err := f.store.Check()
	if err == nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.status.Unwritable = nil
	}
	return err
}

// NoteBacklogDown follows a Put of messages that the backlog was tried for.
func (f *Forwarder) NoteBacklogDown() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.backlogDown.Store(f.spooling.Load())
}

// NoteFollowed follows a Put of messages that were spooled only to stay behind the entity's others.
func (f *Forwarder) NoteFollowed(entity string, count int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.plan.Followed(laneOf(entity), count)
	if !f.offline.Load() {
		f.wakeRun()
	}
}

func laneOf(entity string) spool.LaneID { return spool.LaneID{Entity: names.Key(entity)} }

// AwaitEmpty waits for an entity's spooled messages to leave if they are nearly gone, though not past
// until, and reports whether none is left. Under steady traffic, the lane could not empty otherwise.
func (f *Forwarder) AwaitEmpty(ctx context.Context, entity string, until time.Time) (empty bool) {
	var late <-chan time.Time
	for id := laneOf(entity); ; {
		f.mu.Lock()
		caughtUp, progress := f.plan.CaughtUp(id), f.progress
		_, holds := f.store.Lane(id)
		f.mu.Unlock()
		if !holds || !caughtUp {
			return !holds
		}
		if late == nil {
			late = time.After(time.Until(until))
		}
		select {
		case <-progress:
		case <-late:
			return false
		case <-ctx.Done():
			return false
		}
	}
}
