package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"
)

const (
	// tidyDelay is how long progress may go unsaved. What was sent in that time is sent again after a crash.
	tidyDelay = 500 * time.Millisecond
	// tidyRetry is how soon a tidy that failed is tried again.
	tidyRetry = 5 * time.Second
)

func (s *Store) tidySoon() { s.tidyAfter(tidyDelay) }

func (s *Store) tidyAfter(delay time.Duration) {
	if s.tidying != nil || s.closed {
		return
	}
	s.tidying = time.AfterFunc(delay, func() {
		s.files.Lock()
		defer s.files.Unlock()
		s.tidying = nil
		if !s.closed {
			s.tidy()
		}
	})
}

// tidy saves the index, and gets rid of the segments that no lane needs.
func (s *Store) tidy() {
	var kept, finished []*segment
	for _, seg := range s.segments {
		if s.needed(seg) {
			kept = append(kept, seg)
			continue
		}
		if seg.Growing {
			s.seal()
		}
		if seg.Unsent == 0 && !seg.Damaged {
			finished = append(finished, seg)
		} else if !s.setSegmentAside(seg) {
			kept = append(kept, seg)
			s.tidyAfter(tidyRetry)
		}
	}
	// The index goes first, or a crash would leave it listing files that are gone. But they go even
	// if it cannot be saved: on a full disk, that is what makes room for it.
	err := s.saveIndex(kept)
	for _, seg := range finished {
		if err := os.Remove(s.numbered(seg.First, segmentSuffix)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			kept = append(kept, seg)
			s.tidyAfter(tidyRetry)
		}
	}
	if err != nil && s.saveIndex(kept) != nil {
		s.tidyAfter(tidyRetry)
	}
	s.change(func() {
		s.segments = slices.DeleteFunc(s.segments, func(seg *segment) bool { return !slices.Contains(kept, seg) })
	})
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

// setSegmentAside keeps a segment under another name, and reports whether that is done.
func (s *Store) setSegmentAside(seg *segment) bool {
	path, aside := s.numbered(seg.First, segmentSuffix), s.numbered(seg.First, damagedSuffix)
	lost := fmt.Sprint(seg.Unsent)
	if seg.Damaged {
		lost = "an unknown number"
	}
	if err := os.Rename(path, aside); err == nil {
		s.change(func() { s.setAside++ })
	} else if !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	if _, err := os.Stat(aside); err != nil {
		s.report(fmt.Errorf("%s is missing, and with it %s of the spool's messages", path, lost))
	} else {
		s.report(fmt.Errorf("%s has been set aside, as %s of its messages could not be read or sent", aside, lost))
	}
	return true
}

func (s *Store) saveIndex(segments []*segment) error {
	x := index{Version: version, Primary: s.primary, Next: s.next, Segments: segments}
	for _, l := range s.Lanes() {
		x.Lanes = append(x.Lanes, indexLane{l.Name, l.Refused, l.First, l.Last, l.Messages, l.Bytes, l.Oldest.UTC(), l.Queue})
	}
	content, err := encodeIndex(x)
	if err != nil {
		return err
	}
	return s.replace(s.path(indexName), content)
}
