// Package disk is the spool's store: a folder of bbolt files, and an index of them.
package disk

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/spool"
)

var errClosed = errors.New("the spool is closed")

// A Store is a [spool.Store].
type Store struct {
	folder
	maxBytes int64
	lock     *flock.Flock
	appends  appends

	// files is held for all I/O, and guards these.
	files   sync.Mutex
	next    uint64
	growing *database // of the last segment, or nil
	tidying *time.Timer

	// mu is never held for I/O. What follows changes under both locks, so either will do to read it.
	mu         sync.Mutex
	closed     bool
	primary    string
	segments   []*segment // in order
	lanes      map[spool.LaneID]*spool.Lane
	setAside   int
	damaged    func(error) // nil until the store is claimed
	unreported []error
}

// change makes a change to what mu guards. The caller holds files.
func (s *Store) change(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// Claim refuses to let one namespace have the messages that were meant for another.
func (s *Store) Claim(primary string, damaged func(error)) error {
	s.files.Lock()
	defer s.files.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.closed:
		return errClosed
	case s.damaged != nil:
		return errors.New("the spool belongs to another pair")
	case len(s.lanes) > 0 && s.primary != "" && names.Key(s.primary) != names.Key(primary):
		return fmt.Errorf("the spool in %s holds messages for the primary %s, not for %s", s.dir, s.primary, primary)
	}
	s.primary, s.damaged = primary, damaged
	for _, err := range s.unreported {
		damaged(err)
	}
	return nil
}

// Unclaim implements [spool.Store].
func (s *Store) Unclaim() {
	s.files.Lock()
	defer s.files.Unlock()
	s.change(func() { s.damaged = nil })
}

func (s *Store) report(damage error) {
	if s.damaged == nil {
		s.unreported = append(s.unreported, damage)
	} else {
		s.damaged(damage)
	}
}

// add puts a record that is on disk at the end of its lane.
func (s *Store) add(seg *segment, r spool.Record) {
	id := laneOf(r)
	lane := s.lanes[id]
	if lane == nil {
		lane = &spool.Lane{LaneID: id, Name: r.Entity, First: r.Number, Oldest: r.Spooled}
		s.lanes[id] = lane
	}
	lane.Last = r.Number
	lane.Messages++
	lane.Bytes += int64(len(r.Message))
	seg.End = max(seg.End, r.Number+1)
	seg.Unsent++
}

// segmentFrom returns the first segment that may hold the record of that number or a later one.
func (s *Store) segmentFrom(number uint64) *segment {
	for _, seg := range s.segments {
		if seg.End > max(number, seg.First) {
			return seg
		}
	}
	return nil
}

// Read implements [spool.Store]. It lets appends in between one segment and the next.
func (s *Store) Read(id spool.LaneID, count int, bytes int64) ([]spool.Record, error) {
	for {
		if records, done, err := s.readSegment(id, count, bytes); done {
			return records, err
		}
	}
}

// readSegment reads a lane's records in the first segment that may have any, and moves the lane
// up to the first of them, or else past the segment.
func (s *Store) readSegment(id spool.LaneID, count int, room int64) (records []spool.Record, done bool, err error) {
	s.files.Lock()
	defer s.files.Unlock()
	lane := s.lanes[id]
	if s.closed {
		return nil, true, errClosed
	} else if lane == nil {
		return nil, true, nil
	}
	seg := s.segmentFrom(lane.First)
	if seg == nil {
		s.advance(lane, lane.Last+1)
		return nil, true, nil
	}
	d := s.growing
	if !seg.Growing {
		if d, err = openDatabase(s.open, s.numbered(seg.First, segmentSuffix), false); err == nil {
			defer d.close()
		}
	}
	if err == nil {
		_, err = d.scan(seg, key(id, lane.First), func(r spool.Record) bool {
			if room -= int64(len(r.Message)); laneOf(r) != id || r.Number >= seg.End || room < 0 && len(records) > 0 {
				return false
			}
			r.Message = bytes.Clone(r.Message)
			records = append(records, r)
			return len(records) < count
		})
	}
	switch {
	case len(records) > 0:
		s.change(func() { lane.Oldest = records[0].Spooled })
		s.advance(lane, records[0].Number)
		return records, true, nil
	case passing(err):
		return nil, true, err
	case seg.Growing && (err != nil || lane.Last < seg.End):
		s.seal() // it is damaged
	}
	s.advance(lane, seg.End)
	return nil, false, nil
}

// advance moves a lane's start. A record that it passes over stays among its segment's Unsent, and
// that is how tidy knows of damage of any kind.
func (s *Store) advance(lane *spool.Lane, first uint64) {
	if first == lane.First {
		return
	}
	s.change(func() {
		if lane.First = first; first > lane.Last {
			delete(s.lanes, lane.LaneID)
		}
	})
	s.tidySoon()
}

// Remove implements [spool.Store].
func (s *Store) Remove(records []spool.Record, queue string) {
	s.files.Lock()
	defer s.files.Unlock()
	if lane := s.lanes[laneOf(records[0])]; lane != nil {
		s.change(func() { lane.Queue = queue })
	}
	s.leave(records, true)
}

// leave takes the first records, which are of one segment, out of their lane. Unless they are safe
// elsewhere, their segment will be kept.
func (s *Store) leave(records []spool.Record, safe bool) {
	last := records[len(records)-1]
	lane, seg := s.lanes[laneOf(last)], s.segmentFrom(last.Number)
	s.change(func() {
		for _, r := range records {
			lane.Messages--
			lane.Bytes -= int64(len(r.Message))
		}
		if safe {
			seg.Unsent -= int64(len(records))
		}
		lane.Oldest = last.Spooled // until the next Read tells better
	})
	s.advance(lane, last.Number+1)
}

// Refuse implements [spool.Store]. It does not heed the limit, or a full spool could not empty.
func (s *Store) Refuse(r spool.Record) error {
	s.files.Lock()
	defer s.files.Unlock()
	moved := r
	moved.Refused = true
	if err := s.commit([]spool.Record{moved}); err != nil {
		return err
	}
	s.leave([]spool.Record{r}, true)
	return nil
}

// SetAside implements [spool.Store]. If no file can be written, it keeps the record's whole segment.
func (s *Store) SetAside(r spool.Record) (file string) {
	s.files.Lock()
	defer s.files.Unlock()
	file = s.numbered(r.Number, refusedSuffix)
	written := !s.closed && s.replace(file, encodeRecord(r)) == nil
	if written {
		s.change(func() { s.setAside++ })
	} else {
		file = s.numbered(s.segmentFrom(r.Number).First, damagedSuffix)
	}
	s.leave([]spool.Record{r}, written)
	return file
}

// Lanes returns the lanes, the one with the oldest record first.
func (s *Store) Lanes() []spool.Lane {
	s.mu.Lock()
	lanes := make([]spool.Lane, 0, len(s.lanes))
	for _, lane := range s.lanes {
		lanes = append(lanes, *lane)
	}
	s.mu.Unlock()
	slices.SortFunc(lanes, func(a, b spool.Lane) int {
		return cmp.Or(cmp.Compare(a.First, b.First), cmp.Compare(a.Last, b.Last))
	})
	return lanes
}

// Lane implements [spool.Store].
func (s *Store) Lane(id spool.LaneID) (spool.Lane, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if lane := s.lanes[id]; lane != nil {
		return *lane, true
	}
	return spool.Lane{}, false
}

// Usage implements [spool.Store].
func (s *Store) Usage() spool.Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	usage := spool.Usage{MaxBytes: s.maxBytes, SetAside: s.setAside}
	for _, seg := range s.segments {
		usage.Bytes += seg.Bytes
	}
	return usage
}

// Check implements [spool.Store].
func (s *Store) Check() error {
	s.files.Lock()
	defer s.files.Unlock()
	if s.closed {
		return errClosed
	}
	return cmp.Or(s.fits(s.Usage().Bytes, pageSize), explain(s.tryWriting()))
}

// Close finishes the appends under way, saves the index and lets go of the folder.
func (s *Store) Close() error {
	s.appends.close()
	s.files.Lock()
	defer s.files.Unlock()
	if s.closed {
		return nil
	}
	s.seal()
	s.tidy()
	s.change(func() { s.closed = true })
	if s.tidying != nil {
		s.tidying.Stop()
	}
	return s.lock.Close()
}
