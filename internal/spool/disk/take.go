package disk

import (
	"bytes"
	"errors"
	"io/fs"

	"github.com/pairedns/pairedns/internal/spool"
)

// This file takes records out of their lanes. That changes only the index, and so needs no room.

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
	open := s.open
	if s.ensureLocked() != nil { // reading changes nothing, so it goes on wherever the folder now is
		open = s.lock.open
	}
	seg := s.segmentFrom(lane.First)
	if seg == nil {
		s.advance(lane, lane.Last+1)
		return nil, true, nil
	}
	d := s.growing
	if !seg.Growing {
		d, err = openDatabase(open, s.numbered(seg.First, segmentSuffix), false)
		if err == nil {
			defer d.close()
		}
	}
	if err == nil && d.isOtherThan(seg) {
		err = errReplaced
	}
	if err == nil {
		_, err = d.scan(seg, key(id, lane.First), func(r spool.Record) bool {
			room -= int64(len(r.Message))
			pastLane := laneOf(r) != id || r.Number >= seg.End
			if outOfRoom := room < 0 && len(records) > 0; pastLane || outOfRoom {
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
	case transient(err), locked(err):
		return nil, true, err
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, errReplaced):
		seg.absent = true
		if seg.Growing {
			s.seal()
		}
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
		lane.First = first
		if first > lane.Last {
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
	s.takeOut(records, true)
}

// takeOut takes the first records, which are of one segment, out of their lane. Unless they are safe
// elsewhere, their segment will be kept.
func (s *Store) takeOut(records []spool.Record, safe bool) {
	last := records[len(records)-1]
	lane, seg := s.lanes[laneOf(last)], s.segmentFrom(last.Number)
	s.change(func() {
		for _, r := range records {
			lane.Messages--
			lane.Bytes -= int64(len(r.Message))
		}
		if listed := seg != nil && seg.First <= last.Number; safe && listed {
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
	s.takeOut([]spool.Record{r}, true)
	return nil
}

// SetAside implements [spool.Store]. If no file can be written, it keeps the record's whole segment.
func (s *Store) SetAside(r spool.Record) (file string) {
	s.files.Lock()
	defer s.files.Unlock()
	file = s.unusedName(r.Number, refusedSuffix)
	written := !s.closed && s.ensureLocked() == nil && s.replace(file, encodeRecord(r)) == nil
	if written {
		s.change(func() { s.setAside++ })
	} else if seg := s.segmentFrom(r.Number); seg != nil {
		file = s.unusedName(seg.First, damagedSuffix)
	}
	s.takeOut([]spool.Record{r}, written)
	return file
}
