package disk

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const (
	// tidyDelay is how long progress may go unsaved. What was sent in that time is sent again after a
	// crash, and each save costs two syncs.
	tidyDelay = 500 * time.Millisecond
	// tidyRetry is how soon a tidy that failed is tried again. A full disk gains nothing from haste.
	tidyRetry = 5 * time.Second
	// tidyIdle is how often a store with nothing to save looks for what others have done to its
	// folder. Somebody who has put a file there will wait that long, and a look writes nothing.
	tidyIdle = 30 * time.Second
)

func (s *Store) tidySoon() { s.tidyAfter(tidyDelay) }

// tidyAfter has a tidy come no later than delay from now.
func (s *Store) tidyAfter(delay time.Duration) {
	at := time.Now().Add(delay)
	switch {
	case s.closed:
	case s.tidying == nil:
		s.tidyAt = at
		s.tidying = time.AfterFunc(delay, func() {
			s.files.Lock()
			defer s.files.Unlock()
			s.tidying = nil
			if !s.closed {
				s.tidy()
			}
		})
	case at.Before(s.tidyAt) && s.tidying.Stop():
		s.tidyAt = at
		s.tidying.Reset(delay)
	}
}

// tidy gets rid of the segments that no lane needs, takes in those that the index does not list,
// and saves the index.
func (s *Store) tidy() {
	if err := s.ensureLocked(); err != nil {
		s.reportOnce(s.dir, err)
		s.tidyAfter(tidyRetry)
		return
	}
	delete(s.reported, s.dir)
	// The index goes first, or after a crash it would miss files that were sent. But they go even
	// if it cannot be saved: on a full disk, that is what makes room for it.
	if s.growing != nil && !s.needed(s.segments[len(s.segments)-1]) {
		s.seal()
	}
	_ = s.saveIndex()
	s.disposeUnneeded()
	s.respoolUnlisted()
	if s.saveIndex() != nil {
		s.tidyAfter(tidyRetry)
	} else if s.mayRespool {
		s.tidyAfter(tidyIdle)
	}
}

func (s *Store) disposeUnneeded() {
	for _, seg := range slices.Clone(s.segments) {
		if seg.Growing || s.needed(seg) {
			continue
		}
		if s.dispose(seg) != nil {
			s.tidyAfter(tidyRetry)
			continue
		}
		s.change(func() {
			s.segments = slices.DeleteFunc(s.segments, func(other *segment) bool { return other == seg })
		})
	}
}

func (s *Store) needed(seg *segment) bool {
	if seg.Unsent == 0 {
		return false
	}
	for _, lane := range s.lanes {
		if lane.First < seg.End && lane.Last >= seg.First {
			return true
		}
	}
	return false
}

// dispose deals with the file of a segment that no lane needs, so that the index may forget it. It
// deletes the file only if all of the segment's records were sent, and the file is that segment and
// holds no others.
func (s *Store) dispose(seg *segment) error {
	path := s.numbered(seg.First, segmentSuffix)
	found, count, err := s.identify(path)
	allSent := seg.Unsent == 0 && !seg.Damaged
	lost := fmt.Sprint(seg.Unsent)
	if seg.Damaged || seg.Unsent <= 0 {
		lost = "an unknown number"
	}
	// An older release's files have no label, and nor has one that is empty or damaged.
	replaced := err == nil && found.ID != "" && found.ID != seg.ID
	gone := errors.Is(err, fs.ErrNotExist) || replaced
	same := found.ID == seg.ID || count == 0
	switch {
	case transient(err), locked(err):
		return err
	case gone:
		if !allSent {
			s.report(fmt.Errorf("%s is missing, and with it %s of the spool's messages", path, lost))
		}
		return nil // what has its name is now an unlisted file
	case seg.absent:
		return nil // it has been put back since, and is now an unlisted file
	case err != nil, !same, !allSent:
		return s.setFileAside(path, lost+" of its messages could not be read or sent")
	case count != seg.count():
		return nil // it is an earlier or a later state of the segment, and now an unlisted file
	}
	return os.Remove(path)
}

// setFileAside keeps a segment's file under another name, for an operator.
func (s *Store) setFileAside(path, reason string) error {
	aside := s.unusedName(cmp.Or(numberOf(filepath.Base(path)), s.next), damagedSuffix)
	if err := os.Rename(path, aside); err != nil {
		return err
	}
	s.change(func() { s.setAside++ })
	s.report(fmt.Errorf("%s has been set aside, as %s", aside, reason))
	return nil
}

// saveIndex writes nothing if the file is as it should be.
func (s *Store) saveIndex() error {
	x := index{
		Version: version, Primary: s.primary, Next: s.next,
		Segments: slices.Concat(s.segments, s.placeholders()), Ordering: new(indexOrdering(s.ordering())),
	}
	for _, l := range s.Lanes() {
		x.Lanes = append(x.Lanes, indexLane{l.Name, l.Refused, l.First, l.Last, l.Messages, l.Bytes, l.Oldest.UTC(), l.Queue})
	}
	content, err := encodeIndex(x)
	if err != nil {
		return err
	}
	if saved, _ := os.ReadFile(s.path(indexName)); bytes.Equal(saved, content) {
		return nil
	}
	return s.replace(s.path(indexName), content)
}
