package disk

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// This file keeps a folder to one process. A lock belongs to a file and not to its name, so it is
// worth nothing once that file has been removed, moved or replaced. The store therefore calls ensureLocked
// before every change to the folder.

var errInUse = errors.New("it is in use, by another process or by this one; each needs a folder of its own")

// A folderLock keeps others out until it is closed, or the process ends.
type folderLock struct {
	root *os.Root // the folder, wherever it has been moved
	// dir bears a lock that no cleaner can take away.
	dir     *os.File
	dirInfo fs.FileInfo
	// The marker's is the only lock that older releases look at, and the only one on Windows.
	marker     *flock.Flock
	markerInfo fs.FileInfo
}

// lock makes the marker if there is none.
func (f folder) lock() (_ *folderLock, err error) {
	l := &folderLock{marker: flock.New(f.path(markerName))}
	if l.root, err = os.OpenRoot(f.dir); err != nil {
		return nil, err
	}
	if l.dir, err = l.root.Open("."); err == nil {
		l.dirInfo, err = l.dir.Stat()
	}
	if err == nil {
		err = lockDirectory(l.dir)
	}
	if err == nil {
		err = l.lockMarker()
	}
	if err != nil {
		_ = l.close()
		return nil, err
	}
	return l, nil
}

func (l *folderLock) lockMarker() error {
	_ = l.marker.Close() // of the file that had the name before
	l.markerInfo = nil
	locked, err := l.marker.TryLock()
	switch {
	case isDiskFull(err): // the spool must still empty, and the folder's own lock holds
		return nil
	case err != nil:
		return err
	case !locked:
		return errInUse
	}
	l.markerInfo, err = os.Stat(l.marker.Path())
	return err
}

// open is an opener for the files of the folder that was locked, even if that has been moved.
func (l *folderLock) open(path string, flag int, mode os.FileMode) (*os.File, error) {
	return l.root.OpenFile(filepath.Base(path), flag, mode)
}

func (l *folderLock) close() error {
	return cmp.Or(l.marker.Close(), l.dir.Close(), l.root.Close())
}

// isAt reports whether a path still leads to a file.
func isAt(path string, file fs.FileInfo) bool {
	now, err := os.Stat(path)
	return err == nil && os.SameFile(now, file)
}

// displaced reports whether an open segment has been removed, moved or replaced.
func (d *database) displaced() bool { return !isAt(d.db.Path(), d.info) }

// ensureLocked returns nil if this store alone may change the folder at its path. It also puts back the
// growing segment, if that has been removed or replaced.
func (s *Store) ensureLocked() error {
	if err := s.renewLock(); err != nil {
		return fmt.Errorf("the folder %s is no longer this spool's: %w", s.dir, err)
	}
	if s.growing != nil && s.growing.displaced() {
		s.seal()
		s.tidySoon()
	}
	return nil
}

// renewLock takes the locks again if they have been lost. It never makes the folder: one that is
// missing may be a volume that is missing, and what was written there would not outlive the process.
func (s *Store) renewLock() error {
	switch {
	case !isAt(s.dir, s.lock.dirInfo):
		return s.lockNewFolder()
	case !isAt(s.path(markerName), s.lock.markerInfo):
		return s.lock.lockMarker()
	}
	return nil
}

// lockNewFolder takes over the folder that has replaced the store's own. It may be empty, a copy or
// another spool. Each segment is recognized by its label, so the index in memory stays true.
func (s *Store) lockNewFolder() error {
	_, x, err := s.examine()
	if err != nil {
		return err
	}
	if len(x.Lanes) > 0 && !s.serves(x.Primary) {
		return fmt.Errorf("it holds messages for the primary %s", x.Primary)
	}
	lock, err := s.folder.lock()
	if err != nil {
		return err
	}
	_ = s.lock.close()
	s.lock = lock
	s.tidySoon()
	return nil
}
