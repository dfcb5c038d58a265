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

	"github.com/pairedns/pairedns/internal/spool"
)

// The files of a spool.
const (
	// The marker is empty, so that no damage can change the version. It also bears a lock.
	markerName  = "pairedns-spool-1"
	indexName   = "index"
	scratchName = "scratch"

	// These follow a record's number.
	segmentSuffix = ".segment"
	damagedSuffix = ".damaged"
	refusedSuffix = ".refused"

	fileMode, folderMode = 0o600, 0o700
)

var (
	numberedName = regexp.MustCompile(`^([0-7][0-9a-f]{15})(\.segment|\.damaged|\.refused)$`)
	anyMarker    = regexp.MustCompile(`^pairedns-spool-([0-9]+)$`)
	// clutter is what systems and tools leave in any folder, such as .DS_Store, .snapshot, @eaDir,
	// #recycle and $RECYCLE.BIN. It does not show that the folder is somebody else's.
	clutter = regexp.MustCompile(`(?i)^([.@#$~].*|lost\+found|System Volume Information|Thumbs\.db|desktop\.ini|CACHEDIR\.TAG|Icon\r)$`)
)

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

// numberOf returns the number in a file's name, or zero if it has none.
func numberOf(name string) (number uint64) {
	if parts := numberedName.FindStringSubmatch(name); parts != nil {
		number, _ = strconv.ParseUint(parts[1], 16, 64)
	}
	return number
}

// unusedName returns the first path, from that number on, that no file has. A file that is there
// may be the only copy of its messages.
func (f folder) unusedName(number uint64, suffix string) string {
	for exists(f.numbered(number, suffix)) {
		number++
	}
	return f.numbered(number, suffix)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// contents is what a folder holds.
type contents struct {
	marked   bool
	segments []uint64 // in order
	renamed  []string // segments that have no number for a name, such as restored.segment
	setAside int
	foreign  string // a file that is neither a spool's nor clutter, if there is one
}

// list fails if the folder holds a spool of another version.
func (f folder) list() (found contents, err error) {
	entries, err := os.ReadDir(f.dir)
	for _, entry := range entries {
		name := entry.Name()
		marker, numbered := anyMarker.FindStringSubmatch(name), numberedName.FindStringSubmatch(name)
		switch {
		case name == markerName:
			found.marked = true
		case marker != nil:
			return found, laterFormat(marker[1])
		case name == indexName, name == scratchName, clutter.MatchString(name):
		case numbered == nil, entry.IsDir():
			found.foreign = cmp.Or(found.foreign, name)
			if strings.HasSuffix(name, segmentSuffix) && !entry.IsDir() {
				found.renamed = append(found.renamed, name)
			}
		case numbered[2] == segmentSuffix:
			found.segments = append(found.segments, numberOf(name)) // the entries are sorted
		default:
			found.setAside++
		}
	}
	return found, err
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
	_ = os.Remove(f.path(scratchName)) // one that was restored may be a link, or another user's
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

func isDiskFull(err error) bool {
	return isAny(err, outOfSpace) || runtime.GOOS == "windows" && isAny(err, outOfSpaceOnWindows)
}

// explain makes the error of a full disk one that Is spool.ErrFull.
func explain(err error) error {
	if isDiskFull(err) {
		return fmt.Errorf("%w: %w", spool.ErrFull, err)
	}
	return err
}
