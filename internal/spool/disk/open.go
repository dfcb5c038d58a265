package disk

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/spool"
)

// DefaultMaxBytes is how much a store holds unless it is told.
const DefaultMaxBytes = 1 << 30

// Open opens the spool in a folder, and makes both if need be. It reads the index and, after a
// crash, the one segment that was growing.
func Open(dir string, maxBytes int64) (*Store, error) { return open(dir, maxBytes, os.OpenFile) }

func open(dir string, maxBytes int64, open opener) (_ *Store, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	f := folder{dir, open}
	if err := f.create(); err != nil {
		return nil, err
	}
	if _, _, err := f.examine(); err != nil { // before the lock, which makes a file
		return nil, err
	}
	lock, err := f.lock()
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = lock.Close()
		}
	}()
	// On a full disk the spool must open, or it could never empty.
	if err := explain(f.tryWriting()); err != nil && !errors.Is(err, spool.ErrFull) {
		return nil, fmt.Errorf("it cannot be written: %w", err)
	}
	s := &Store{folder: f, maxBytes: maxBytes, lock: lock, newLane: make(chan struct{}, 1)}
	if err := s.load(); err != nil {
		return nil, err
	}
	s.tidy()
	return s, nil
}

// Contents is what a spool holds.
type Contents struct {
	Primary  string
	Lanes    []spool.Lane
	SetAside int
	Damage   []error
	InUse    bool // a process is writing it, so its newest messages are not counted
}

// Inspect reads a spool and changes nothing. Of one that is in use, it sees what the index tells.
func Inspect(dir string) (Contents, error) {
	s := &Store{folder: folder{dir, os.OpenFile}}
	if found, _, err := s.examine(); err != nil || !found.marked && len(found.segments) == 0 {
		return Contents{}, cmp.Or(err, errors.New("it holds no spool"))
	}
	if err := s.load(); err != nil {
		return Contents{}, err
	}
	var inUse bool
	for _, seg := range s.segments {
		inUse = inUse || seg.Growing
		if seg.Damaged {
			s.report(fmt.Errorf("%s is damaged", s.numbered(seg.First, segmentSuffix)))
		}
	}
	return Contents{s.primary, s.Lanes(), s.setAside, s.unreported, inUse}, nil
}

// examine lists the folder and reads the index, whose Version is zero if it is missing or damaged.
func (f folder) examine() (contents, index, error) {
	found, err := f.list()
	if err != nil {
		return found, index{}, err
	}
	content, err := os.ReadFile(f.path(indexName))
	if passing(err) {
		return found, index{}, err
	}
	missing := errors.Is(err, fs.ErrNotExist)
	x, err := decodeIndex(content)
	if !errors.Is(err, errChecksum) && !errors.Is(err, errMalformed) {
		return found, x, err
	}
	if !found.marked && found.highest == 0 { // so nothing shows that files with these names are a spool's
		if !missing {
			return found, x, notOurs(indexName)
		}
		if _, err := os.Lstat(f.path(scratchName)); err == nil {
			return found, x, notOurs(scratchName)
		}
	}
	return found, x, nil
}

// load brings the index up to date with the segments.
func (s *Store) load() error {
	found, x, err := s.examine()
	if err != nil {
		return err
	}
	s.primary, s.next, s.segments, s.setAside = x.Primary, x.Next, x.Segments, found.setAside
	s.lanes = map[spool.LaneID]*spool.Lane{}
	for _, l := range x.Lanes {
		id := spool.LaneID{Entity: names.Key(l.Entity), Refused: l.Refused}
		s.lanes[id] = &spool.Lane{
			LaneID: id, Name: l.Entity, First: l.First, Last: l.Last,
			Messages: l.Messages, Bytes: l.Bytes, Oldest: l.Oldest, Queue: l.Queue,
		}
	}
	if x.Version == 0 && len(found.segments) > 0 {
		s.report(fmt.Errorf("%s was missing or damaged, and has been rebuilt: messages may be sent again", s.path(indexName)))
	}
	for _, seg := range s.segments {
		if seg.Growing {
			if err := s.replay(seg); err != nil {
				return err
			}
		}
	}
	for _, first := range found.segments {
		if slices.ContainsFunc(s.segments, func(seg *segment) bool { return seg.First == first }) {
			continue
		}
		seg := &segment{First: first, End: first}
		if first >= x.Next { // or else it has been sent, and a crash came before its deletion
			if err := s.replay(seg); err != nil {
				return err
			}
		}
		// A segment is listed before it gets a record. This one's making was cut short.
		if x.Version > 0 && seg.Unsent == 0 {
			seg.Damaged = false
		}
		s.segments = append(s.segments, seg)
	}
	slices.SortFunc(s.segments, func(a, b *segment) int { return cmp.Compare(a.First, b.First) })
	s.next = max(s.next, found.highest+1)
	return nil
}

// replay adds to the lanes what a segment holds beyond its End.
func (s *Store) replay(seg *segment) error {
	known := seg.End
	var sound, count uint64
	d, err := openDatabase(s.open, s.numbered(seg.First, segmentSuffix), false)
	if err == nil {
		defer d.close()
		count, err = d.scan(seg, nil, func(r spool.Record) bool {
			sound++
			if r.Number >= known {
				s.add(seg, r)
			}
			return true
		})
	}
	switch {
	case passing(err):
		return err
	case s.lock == nil && locked(err): // its process is still writing it
		return nil
	}
	if info, err := os.Stat(s.numbered(seg.First, segmentSuffix)); err == nil {
		seg.Bytes = info.Size()
	}
	seg.Growing, seg.Damaged = false, err != nil || sound != count || !metasAreSound(d.file)
	s.next = max(s.next, seg.End)
	return nil
}
