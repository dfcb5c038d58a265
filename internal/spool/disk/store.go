// Package disk is the spool's store: a folder of bbolt files, and an index of them.
package disk

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/spool"
)

var errClosed = errors.New("the spool is closed")

// A Store is a [spool.Store].
//
// People and cleaners may remove, copy, restore and move its files at any time. So it changes the
// folder only after ensureLocked, never writes over a file of messages, and deletes one only in dispose and
// respool, which have proof that its messages are elsewhere.
type Store struct {
	folder
	maxBytes int64
	appends  appends
	newLane  chan struct{}

	// files is held for all I/O, and guards these.
	files   sync.Mutex
	lock    *folderLock // nil while the folder is only inspected
	next    uint64      // the next record's number, which is no less than any segment's End
	growing *database   // of the last segment, or nil
	tidying *time.Timer // nil unless a tidy is to come, at tidyAt
	tidyAt  time.Time
	// mayRespool is true from the first Claim, which tells whose messages are welcome, until Close.
	mayRespool bool
	// ordered has every entity whose spooled messages may need their order kept.
	ordered       map[string]bool
	backlogQueues int
	reported      map[string]bool // paths whose lasting trouble has been told of
	leftBehind    map[string]bool // paths of unlisted segments that were spooled again, and could not be removed

	// mu is never held for I/O. What follows changes under both locks, so either will do to read it.
	mu         sync.Mutex
	closed     bool
	primary    string
	segments   []*segment // in order, and no two overlap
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

// serves reports whether messages for a primary may go to this store's. An older release's
// segments do not name theirs.
func (s *Store) serves(primary string) bool {
	return primary == "" || s.primary == "" || names.Key(primary) == names.Key(s.primary)
}

// Claim refuses to let one namespace have the messages that were meant for another.
func (s *Store) Claim(primary string, damaged func(error)) error {
	s.files.Lock()
	defer s.files.Unlock()
	switch {
	case s.closed:
		return errClosed
	case s.damaged != nil:
		return errors.New("the spool belongs to another pair")
	case len(s.lanes) > 0 && !s.serves(primary):
		return fmt.Errorf("the spool in %s holds messages for the primary %s, not for %s", s.dir, s.primary, primary)
	}
	s.change(func() { s.primary = primary })
	s.mayRespool = true
	s.tidy()
	s.change(func() { s.damaged = damaged })
	for _, err := range s.unreported { // which stay, in case this claim is undone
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

// reportOnce is for trouble that each tidy meets again.
func (s *Store) reportOnce(path string, damage error) {
	if !s.reported[path] {
		s.reported[path] = true
		s.report(damage)
	}
}

// add puts a record that is on disk at the end of its lane.
func (s *Store) add(seg *segment, r spool.Record) {
	id := laneOf(r)
	lane := s.lanes[id]
	if lane == nil {
		lane = &spool.Lane{LaneID: id, Name: r.Entity, First: r.Number, Oldest: r.Spooled}
		s.lanes[id] = lane
		select {
		case s.newLane <- struct{}{}:
		default:
		}
	}
	lane.Last = r.Number
	lane.Messages++
	lane.Bytes += int64(len(r.Message))
	seg.End = max(seg.End, r.Number+1)
	seg.Unsent++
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

// NewLane implements [spool.Store].
func (s *Store) NewLane() <-chan struct{} { return s.newLane }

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

// Folder implements [spool.Store].
func (s *Store) Folder() string { return s.dir }

// Check implements [spool.Store].
func (s *Store) Check() error {
	s.files.Lock()
	defer s.files.Unlock()
	if s.closed {
		return errClosed
	}
	if err := s.ensureLocked(); err != nil {
		return err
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
	s.mayRespool = false // so that the last tidy starts no segment
	s.seal()
	s.tidy()
	s.change(func() { s.closed = true })
	if s.tidying != nil {
		s.tidying.Stop()
	}
	return s.lock.close()
}
