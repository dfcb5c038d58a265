package disk

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/spool"
)

// A segment is sealed at a sixteenth of the store's limit, within these bounds. It is the unit in
// which space comes back, and the most that damage to one file can cost.
const minSegmentBytes, maxSegmentBytes = 64 << 10, 4 << 20

// appends are those that wait for the writer, which runs while there are any.
type appends struct {
	mu      sync.Mutex
	waiting []*request
	writing bool
	closed  bool
	writer  sync.WaitGroup
}

// A request is one call of Append.
type request struct {
	ctx      context.Context
	entity   string
	messages [][]byte
	done     chan error
}

// Append implements [spool.Store]. If ctx ends first, the messages may yet be stored.
func (s *Store) Append(ctx context.Context, entity string, messages [][]byte) error {
	a := &s.appends
	r := &request{ctx, entity, messages, make(chan error, 1)}
	a.mu.Lock()
	if a.closed {
		a.mu.Unlock()
		return errClosed
	}
	a.waiting = append(a.waiting, r)
	if !a.writing {
		a.writing = true
		a.writer.Go(func() {
			for group := a.take(0); len(group) > 0; group = a.take(len(group)) {
				s.write(group)
			}
		})
	}
	a.mu.Unlock()
	select {
	case err := <-r.done:
		return err
	case <-ctx.Done():
		return fmt.Errorf("the disk has not answered yet: %w", ctx.Err())
	}
}

// take returns the requests that are to share the next sync. If there are none, the writer must end.
func (a *appends) take(answered int) (group []*request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	// Those who were just answered may be about to append again. Going on without them would split
	// busy senders into two groups that take turns, at half the rate. A timer is too coarse for this.
	const mostIdleYields = 64
	for expected, idle := len(a.waiting)+answered, 0; expected > 1 && len(a.waiting) < expected && idle < mostIdleYields; idle++ {
		before := len(a.waiting)
		a.mu.Unlock()
		runtime.Gosched()
		a.mu.Lock()
		if len(a.waiting) > before {
			idle = 0
		}
	}
	group, a.waiting = a.waiting, nil
	a.writing = len(group) > 0
	return group
}

func (a *appends) close() {
	a.mu.Lock()
	a.closed = true
	a.mu.Unlock()
	a.writer.Wait()
}

// write commits the requests that fit, and answers them all.
func (s *Store) write(group []*request) {
	s.files.Lock()
	defer s.files.Unlock()
	used, now := s.Usage().Bytes, time.Now()
	records := make([]spool.Record, 0, len(group))
	admitted := make([]*request, 0, len(group))
	for _, r := range group {
		var size int64
		for _, m := range r.messages {
			size += int64(len(m))
		}
		if err := s.fits(used, size); err != nil {
			r.done <- err
		} else if r.ctx.Err() == nil {
			used, admitted = used+size, append(admitted, r)
			for _, m := range r.messages {
				records = append(records, spool.Record{Spooled: now, Entity: r.entity, Message: m})
			}
		}
	}
	err := s.commit(records)
	for _, r := range admitted {
		r.done <- err
	}
}

func (s *Store) fits(used, size int64) error {
	if used+size > s.maxBytes {
		return fmt.Errorf("%w: it takes %d bytes, and MaxBytes is %d", spool.ErrFull, used, s.maxBytes)
	}
	return nil
}

// commit numbers the records, syncs them to disk and adds them to their lanes.
func (s *Store) commit(records []spool.Record) error {
	if len(records) == 0 {
		return nil
	} else if s.closed {
		return errClosed
	}
	if s.growing == nil {
		if err := s.startSegment(); err != nil {
			return explain(err)
		}
	}
	seg := s.segments[len(s.segments)-1]
	for i := range records { // a number is never used again, since a failed commit may be on disk
		records[i].Number = s.next
		s.next++
	}
	size, err := s.growing.append(records)
	if err != nil {
		// After a failed sync the system may have dropped the pages, and let the next sync succeed.
		s.seal()
		s.tidySoon()
		return explain(err)
	}
	s.change(func() {
		seg.Bytes = size
		for _, r := range records {
			s.add(seg, r)
		}
	})
	if size >= min(max(s.maxBytes/16, minSegmentBytes), maxSegmentBytes) {
		s.seal()
	}
	return nil
}

// startSegment makes a segment, and lists it in the index so that it would be missed.
func (s *Store) startSegment() error {
	path := s.numbered(s.next, segmentSuffix)
	d, err := openDatabase(s.open, path, true)
	if err != nil {
		_ = os.Remove(path) // if it stays, the next try or the next Open meets it
		return err
	}
	s.growing = d
	s.change(func() {
		s.segments = append(s.segments, &segment{First: s.next, End: s.next, Growing: true, walked: true})
	})
	if err := s.saveIndex(s.segments); err != nil {
		s.seal()
		s.next++
		s.tidy()
		return err
	}
	return nil
}

// seal ends the growth of the last segment.
func (s *Store) seal() {
	if s.growing != nil {
		s.growing.close()
		s.growing = nil
		s.change(func() { s.segments[len(s.segments)-1].Growing = false })
	}
}
