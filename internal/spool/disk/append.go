package disk

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/spool"
)

// A segment is sealed at a sixteenth of the store's limit, within these bounds. It is the unit in
// which space comes back, and the most that damage to one file can cost.
const minSegmentBytes, maxSegmentBytes, leastSegments = 64 << 10, 4 << 20, 16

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
	// busy senders into two groups that alternate, at half the rate. A timer is too coarse for this.
	const mostIdleYields = 64 // which take far less time than a sync
	expected := len(a.waiting) + answered
	shared := expected > 1 // a lone sender has nobody to wait for
	for idle := 0; shared && len(a.waiting) < expected && idle < mostIdleYields; idle++ {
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
	if err := s.ensureLocked(); err != nil {
		return err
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
	size, err := s.growing.append(seg, s.primary, records)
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
	if size >= min(max(s.maxBytes/leastSegments, minSegmentBytes), maxSegmentBytes) {
		s.seal()
	}
	return nil
}

// startSegment makes a segment, and lists it in the index so that it would be missed.
func (s *Store) startSegment() error {
	for exists(s.numbered(s.next, segmentSuffix)) || s.isListed(s.next) {
		s.next++
	}
	path, made := s.numbered(s.next, segmentSuffix), false
	d, err := openDatabase(func(path string, flag int, mode os.FileMode) (*os.File, error) {
		file, err := s.open(path, flag|os.O_EXCL, mode)
		made = err == nil
		return file, err
	}, path, true)
	if err != nil {
		if made {
			_ = os.Remove(path) // if it stays, a tidy sets it aside
		}
		return err
	}
	s.growing = d
	s.change(func() {
		s.segments = append(s.segments, &segment{ID: rand.Text(), First: s.next, End: s.next, Growing: true, walked: true})
	})
	if err := s.saveIndex(); err != nil {
		s.seal()
		s.disposeUnneeded()
		s.tidySoon()
		return err
	}
	return nil
}

// seal ends the growth of the last segment.
func (s *Store) seal() {
	if s.growing == nil {
		return
	}
	seg := s.segments[len(s.segments)-1]
	if seg.Unsent > 0 && s.growing.displaced() && s.renewLock() == nil {
		s.putBack(seg)
	}
	s.growing.close()
	s.growing = nil
	s.change(func() { seg.Growing = false })
}

// putBack writes the growing segment under its name again, after its file has been removed, moved
// or replaced. What is open may be the only copy. If this fails, the segment is reported as missing.
func (s *Store) putBack(seg *segment) {
	path := s.numbered(seg.First, segmentSuffix)
	content, err := io.ReadAll(io.NewSectionReader(s.growing.file, 0, math.MaxInt64))
	if err != nil {
		return
	}
	if exists(path) {
		if other, _ := os.ReadFile(path); bytes.Equal(other, content) {
			return
		}
		if os.Rename(path, s.unusedName(s.next, segmentSuffix)) != nil {
			return
		}
	}
	_ = s.replace(path, content)
}
