package disk

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/gofrs/flock"

	"github.com/pairedns/pairedns/internal/spool"
)

// The files of a spool.
const (
	// The marker is empty, so that no damage can change the version. It also bears the lock.
	markerPrefix = "pairedns-spool-"
	markerName   = markerPrefix + "1"
	indexName    = "index"
	scratchName  = "scratch"

	// These follow a record's number.
	segmentSuffix = ".segment"
	damagedSuffix = ".damaged"
	refusedSuffix = ".refused"

	fileMode, folderMode = 0o600, 0o700
)

var numberedName = regexp.MustCompile(`^([0-7][0-9a-f]{15})(\.segment|\.damaged|\.refused)$`)

// An opener is os.OpenFile, or a test's failing disk.
type opener func(path string, flag int, mode os.FileMode) (*os.File, error)

// A folder is the directory of a spool.
type folder struct {
	dir  string
	open opener
}

func (f folder) path(name string) string { return filepath.Join(f.dir, name) }

func (f folder) numbered(number uint64, suffix string) string {
	return f.path(fmt.Sprintf("%016x%s", number, suffix))
}

// contents is what a folder holds.
type contents struct {
	marked   bool
	segments []uint64 // in order
	setAside int
	highest  uint64 // among the numbers in the files' names
}

// list fails if the folder holds anything but a spool of this version.
func (f folder) list() (found contents, err error) {
	entries, err := os.ReadDir(f.dir)
	var foreign error
	for _, entry := range entries {
		switch name, parts := entry.Name(), numberedName.FindStringSubmatch(entry.Name()); {
		case name == "lost+found": // the root of a volume has it
		case name == markerName:
			found.marked = true
		case strings.HasPrefix(name, markerPrefix):
			return found, laterFormat(strings.TrimPrefix(name, markerPrefix))
		case !entry.Type().IsRegular() || parts == nil && name != indexName && name != scratchName:
			foreign = cmp.Or(foreign, notOurs(name))
		case parts != nil:
			found.highest, _ = strconv.ParseUint(parts[1], 16, 64) // the entries are sorted
			if parts[2] == segmentSuffix {
				found.segments = append(found.segments, found.highest)
			} else {
				found.setAside++
			}
		}
	}
	return found, cmp.Or(err, foreign)
}

func notOurs(name string) error {
	return fmt.Errorf("it holds %q, which is no part of a spool; give the spool a folder of its own", name)
}

func laterFormat(found string) error {
	return fmt.Errorf("it is in format %s, and this release reads only format %d", found, version)
}

// create makes the folder and its parents, so that they outlast a power cut.
func (f folder) create() error {
	if _, err := os.Stat(f.dir); !errors.Is(err, fs.ErrNotExist) || filepath.Dir(f.dir) == f.dir {
		return err
	}
	parent := folder{filepath.Dir(f.dir), f.open}
	if err := parent.create(); err != nil {
		return err
	}
	if err := os.MkdirAll(f.dir, folderMode); err != nil {
		return err
	}
	return parent.sync()
}

// lock keeps others out until the lock is closed, or the process ends.
func (f folder) lock() (*flock.Flock, error) {
	lock := flock.New(f.path(markerName))
	locked, err := lock.TryLock()
	if err == nil && !locked {
		err = errors.New("it is in use, by another process or by this one; each needs a folder of its own")
	}
	return lock, err
}

// sync makes the folder's list of files durable.
func (f folder) sync() error {
	if runtime.GOOS == "windows" { // which cannot, and journals it
		return nil
	}
	dir, err := f.open(f.dir, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	return cmp.Or(dir.Sync(), dir.Close())
}

// replace gives a file its content durably, whole or not at all.
func (f folder) replace(path string, content []byte) error {
	defer os.Remove(f.path(scratchName))
	if err := f.writeScratch(content); err != nil {
		return err
	}
	if err := os.Rename(f.path(scratchName), path); err != nil {
		return err
	}
	return f.sync()
}

// tryWriting proves that a file can be made, written and synced.
func (f folder) tryWriting() error {
	defer os.Remove(f.path(scratchName))
	return f.writeScratch(make([]byte, pageSize))
}

func (f folder) writeScratch(content []byte) error {
	file, err := f.open(f.path(scratchName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return cmp.Or(err, file.Sync(), file.Close())
}

var (
	outOfResources = []syscall.Errno{syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOLCK, syscall.ESTALE}
	outOfSpace     = []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT}
	// These are ERROR_HANDLE_DISK_FULL and ERROR_DISK_FULL.
	outOfSpaceOnWindows = []syscall.Errno{39, 112}
)

// isAny also looks at the text, as bbolt does not wrap every error that it passes on.
func isAny(err error, errnos []syscall.Errno) bool {
	return err != nil && slices.ContainsFunc(errnos, func(errno syscall.Errno) bool {
		return errors.Is(err, errno) || strings.HasSuffix(err.Error(), errno.Error())
	})
}

// explain makes the error of a full disk one that Is spool.ErrFull.
func explain(err error) error {
	if isAny(err, outOfSpace) || runtime.GOOS == "windows" && isAny(err, outOfSpaceOnWindows) {
		return fmt.Errorf("%w: %w", spool.ErrFull, err)
	}
	return err
}
