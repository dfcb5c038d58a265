package disk

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/pairedns/pairedns/internal/spool"
)

// This file deals with segments that the index does not list: files that were restored, put back
// or brought from another spool. Nothing shows that their messages were sent, so they are spooled again.

// An unlistedFile is what could be read of a file that the index does not list.
type unlistedFile struct {
	label
	records []spool.Record // in the order in which they were spooled
	damaged bool           // it may hold more
}

// mayBeginAt is false for a file that has been given another number.
func (u unlistedFile) mayBeginAt(first uint64) bool {
	if len(u.records) == 0 {
		return true
	}
	firstMayBeLost := u.damaged && u.records[0].Number > first
	return u.records[0].Number == first || firstMayBeLost
}

// readUnlisted fails only for a reason that says nothing against the file.
func (f folder) readUnlisted(path string) (found unlistedFile, err error) {
	d, err := openDatabase(f.open, path, false)
	if transient(err) || locked(err) || errors.Is(err, fs.ErrNotExist) {
		return found, err
	} else if err != nil {
		return unlistedFile{damaged: true}, nil
	}
	defer d.close()
	var labelErr error
	found.label, _, labelErr = d.identify()
	count, err := d.scan(&segment{}, nil, func(r spool.Record) bool {
		r.Message = bytes.Clone(r.Message)
		found.records = append(found.records, r)
		return true
	})
	slices.SortFunc(found.records, func(a, b spool.Record) int { return cmp.Compare(a.Number, b.Number) })
	found.damaged = err != nil || labelErr != nil || count != uint64(len(found.records)) || !metasAreSound(d.file)
	return found, nil
}

func (s *Store) isListed(first uint64) bool {
	return slices.ContainsFunc(s.segments, func(seg *segment) bool { return seg.First == first })
}

// unlisted returns the paths of a folder's segments that the index does not list.
func (s *Store) unlisted(found contents) (paths []string) {
	for _, first := range found.segments {
		if !s.isListed(first) {
			paths = append(paths, s.numbered(first, segmentSuffix))
		}
	}
	for _, name := range found.renamed {
		paths = append(paths, s.path(name))
	}
	return paths
}

// placeholders stand in the index for the unlisted files, in case of a roll-back. An older release
// takes a file that its index lacks for one that was sent, and deletes it. A damaged one it sets aside.
func (s *Store) placeholders() (segments []*segment) {
	found, _ := s.list()
	for _, first := range found.segments {
		if !s.isListed(first) {
			segments = append(segments, &segment{First: first, End: first, Damaged: true, Unlisted: true})
		}
	}
	return segments
}

// respoolUnlisted waits until a pair has named the primary. A file that cannot be dealt with now
// stays as it is, for the next tidy.
func (s *Store) respoolUnlisted() {
	found, err := s.list()
	if err != nil {
		return
	}
	s.change(func() { s.setAside = found.setAside })
	for _, path := range s.unlisted(found) {
		if !s.mayRespool || s.leftBehind[path] {
			continue
		}
		if err := s.respool(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			s.reportOnce(path, fmt.Errorf("%s is not in the index, and its messages cannot be sent yet: %w", path, err))
		}
	}
}

// respool copies a file's records to the ends of their lanes, and deletes it only if they are all
// on disk again. It does not heed the limit, since the file takes that room already.
func (s *Store) respool(path string) error {
	found, err := s.readUnlisted(path)
	if err != nil {
		return err
	}
	if !s.serves(found.Primary) {
		return s.setFileAside(path, fmt.Sprintf("its messages are for the primary %s, not for %s", found.Primary, s.primary))
	}
	s.assumeOrdered(found.records)
	if err := s.commit(found.records); err != nil {
		return err
	}
	if len(found.records) > 0 {
		s.report(fmt.Errorf("%s was not in the index, so %d of its messages have been spooled again: "+
			"they may arrive twice, or out of order", path, len(found.records)))
	}
	if found.damaged {
		err = s.setFileAside(path, "an unknown number of its messages could not be read")
	} else {
		err = os.Remove(path)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.leftBehind[path] = true
	}
	return nil
}
