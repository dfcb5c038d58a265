package disk

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/spool"
)

// DefaultMaxBytes is how much a store holds unless it is told. It fits the smallest volumes that
// clouds offer.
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
			_ = lock.close()
		}
	}()
	// On a full disk the spool must open, or it could never empty.
	if err := explain(f.tryWriting()); err != nil && !errors.Is(err, spool.ErrFull) {
		return nil, fmt.Errorf("it cannot be written: %w", err)
	}
	s := &Store{
		folder: f, maxBytes: maxBytes, lock: lock, newLane: make(chan struct{}, 1),
		reported: map[string]bool{}, leftBehind: map[string]bool{},
	}
	s.files.Lock() // against the timer that a tidy may start
	defer s.files.Unlock()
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
	Ordering spool.Ordering
	SetAside int
	Damage   []error
	InUse    bool // a process is writing it, so its newest messages are not counted
}

// Inspect reads a spool and changes nothing. Of one that is in use, it sees what the index tells.
func Inspect(dir string) (Contents, error) {
	s := &Store{folder: folder{dir, os.OpenFile}}
	found, x, err := s.examine()
	isSpool := found.marked || len(found.segments) > 0 || x.Version > 0
	if err != nil || !isSpool {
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
	if !inUse { // or else its process is about to list them, or to delete them
		s.countUnlisted(found)
	}
	return Contents{s.primary, s.Lanes(), s.ordering(), s.setAside, s.unreported, inUse}, nil
}

// countUnlisted adds to the lanes of an inspected store what opening it would spool again.
func (s *Store) countUnlisted(folder contents) {
	for _, path := range s.unlisted(folder) {
		found, err := s.readUnlisted(path)
		if errors.Is(err, fs.ErrNotExist) || locked(err) {
			continue
		}
		s.report(cmp.Or(err, fmt.Errorf("%s is not in the index", path)))
		if s.serves(found.Primary) {
			s.assumeOrdered(found.records)
			for _, r := range found.records {
				s.add(&segment{}, r)
			}
		}
	}
}

// examine lists the folder and reads the index, whose Version is zero if it is missing or damaged.
// A folder that is not yet a spool must hold nothing but clutter, as its name may be a mistake.
// In one that is, other files are left alone.
func (f folder) examine() (contents, index, error) {
	found, err := f.list()
	if err != nil {
		return found, index{}, err
	}
	content, err := os.ReadFile(f.path(indexName))
	if transient(err) {
		return found, index{}, err
	}
	missing := errors.Is(err, fs.ErrNotExist)
	x, err := decodeIndex(content)
	if !errors.Is(err, errChecksum) && !errors.Is(err, errMalformed) {
		return found, x, err
	}
	switch {
	case found.marked, len(found.segments) > 0, found.setAside > 0:
	case found.foreign != "":
		return found, x, notOurs(found.foreign)
	case !missing:
		return found, x, notOurs(indexName)
	case exists(f.path(scratchName)):
		return found, x, notOurs(scratchName)
	}
	return found, x, nil
}

func (s *Store) inspecting() bool { return s.lock == nil }

// load brings the index up to date with the segments.
func (s *Store) load() error {
	found, x, err := s.examine()
	if err != nil {
		return err
	}
	s.primary, s.next, s.setAside = x.Primary, max(x.Next, 1), found.setAside
	s.segments = slices.DeleteFunc(x.Segments, func(seg *segment) bool { return seg.Unlisted })
	s.lanes = map[spool.LaneID]*spool.Lane{}
	for _, l := range x.Lanes {
		id := spool.LaneID{Entity: names.Key(l.Entity), Refused: l.Refused}
		s.lanes[id] = &spool.Lane{
			LaneID: id, Name: l.Entity, First: l.First, Last: l.Last,
			Messages: l.Messages, Bytes: l.Bytes, Oldest: l.Oldest, Queue: l.Queue,
		}
	}
	for _, seg := range s.segments {
		if x.Ordering == nil { // an older release has written the index, which drops the IDs in a roll-back
			if found, _, _ := s.identify(s.numbered(seg.First, segmentSuffix)); s.serves(found.Primary) {
				seg.ID = found.ID
			}
		}
		if seg.Growing {
			if err := s.replay(seg); err != nil {
				return err
			}
		}
	}
	s.loadOrdering(x.Ordering)
	for _, first := range found.segments {
		if first < s.next || s.isListed(first) {
			continue
		}
		if err := s.listNewer(first, x.Version > 0); err != nil {
			return err
		}
	}
	if x.Version == 0 && len(found.segments) > 0 {
		risk := "messages may be sent again"
		if s.primary == "" {
			risk += ", and no file tells which primary they are for"
		}
		s.report(fmt.Errorf("%s was missing or damaged, and has been rebuilt: %s", s.path(indexName), risk))
	}
	return nil
}

// listNewer lists a file whose name is past the end of the index, as when that is lost or was
// restored. A file that cannot be the next segment stays unlisted.
func (s *Store) listNewer(first uint64, indexed bool) error {
	path := s.numbered(first, segmentSuffix)
	found, err := s.readUnlisted(path)
	switch {
	case s.inspecting() && (locked(err) || errors.Is(err, fs.ErrNotExist)): // its process is at work
		return nil
	case locked(err):
		return errInUse
	case err != nil:
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	// A segment is listed before it gets a record. So this one's making was cut short, and it never had any.
	unfinished := indexed && first == s.next && info.Size() == 0
	empty := !found.damaged && len(found.records) == 0
	switch {
	case unfinished && s.inspecting():
		s.segments = append(s.segments, &segment{First: first, End: first})
		return nil
	case unfinished:
		return os.Remove(path)
	case !found.mayBeginAt(first), !s.serves(found.Primary), empty:
		s.primary = cmp.Or(s.primary, found.Primary)
		return nil
	}
	seg := &segment{ID: found.ID, First: first, End: first, Bytes: info.Size(), Damaged: found.damaged}
	for _, r := range found.records {
		s.add(seg, r)
	}
	s.assumeOrdered(found.records)
	s.segments, s.next, s.primary = append(s.segments, seg), seg.End, cmp.Or(s.primary, found.Primary)
	return nil
}

// replay adds to the lanes what a growing segment holds beyond its End.
func (s *Store) replay(seg *segment) error {
	known := seg.End
	var sound, count uint64
	d, err := openDatabase(s.open, s.numbered(seg.First, segmentSuffix), false)
	if err == nil {
		defer d.close()
		if d.isOtherThan(seg) {
			err = errReplaced
		}
	}
	if err == nil {
		count, err = d.scan(seg, nil, func(r spool.Record) bool {
			sound++
			if r.Number >= known {
				s.add(seg, r)
			}
			return true
		})
	}
	switch {
	case transient(err):
		return err
	case locked(err) && s.inspecting(): // its process is still writing it
		return nil
	case locked(err): // by a process of an older release, whose marker has been removed
		return errInUse
	}
	if info, err := os.Stat(s.numbered(seg.First, segmentSuffix)); err == nil {
		seg.Bytes = info.Size()
	}
	seg.Growing, seg.Damaged = false, err != nil || sound != count || !metasAreSound(d.file)
	s.next = max(s.next, seg.End)
	return nil
}
