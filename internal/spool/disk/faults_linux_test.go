package disk

import (
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/spool"
)

// Writes to these devices fail with ENOSPC, or succeed and then cannot be synced.
const fullDisk, failingSync = "/dev/full", "/dev/null"

// divert makes an open file's writes go to a device.
func divert(t *testing.T, file *os.File, device string) {
	to, err := os.OpenFile(device, os.O_RDWR, 0)
	require.NoError(t, err)
	defer to.Close()
	require.NoError(t, syscall.Dup3(int(to.Fd()), int(file.Fd()), syscall.O_CLOEXEC))
}

// diverting sends the writes to files that are opened while failing is set to a device.
func diverting(t *testing.T, failing *atomic.Bool, device string) opener {
	return func(path string, flag int, mode os.FileMode) (*os.File, error) {
		file, err := os.OpenFile(path, flag, mode)
		if err == nil && flag != os.O_RDONLY && failing.Load() {
			divert(t, file, device)
		}
		return file, err
	}
}

func TestAFailedSyncFailsThatAppendAndNoOther(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	before := f.fill("orders", 0, 10)
	// These leave free pages. If the file had to grow, bbolt would notice the device before it syncs.
	for _, body := range []string{"a", "b", "c"} {
		require.NoError(t, f.put("orders", body))
		before = append(before, body)
	}
	divert(t, f.growing.file, failingSync)
	require.ErrorIs(t, f.put("orders", "not acknowledged"), syscall.EINVAL)
	want := append(before, f.fill("orders", 10, 20)...)
	require.Equal(t, want, openAt(t, f.crash(), small).takeAll("orders"))
	require.Equal(t, want, f.takeAll("orders"))
}

func TestNoAppendSucceedsWhileAnyOfItsSyncsFails(t *testing.T) {
	for _, target := range []string{segmentSuffix, scratchName, "folder"} {
		var failing bool
		f := openWith(t, filepath.Join(t.TempDir(), "folder"), small, func(path string, flag int, mode os.FileMode) (*os.File, error) {
			file, err := os.OpenFile(path, flag, mode)
			if failing && strings.HasSuffix(path, target) {
				divert(t, file, failingSync)
			}
			return file, err
		})
		failing = true
		require.ErrorIs(t, f.put("orders", "not acknowledged"), syscall.EINVAL, target)
		failing = false
		require.Equal(t, f.fill("orders", 0, 1), f.takeAll("orders"))
	}
}

func TestOnAFullDiskItOpensAndEmpties(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var full atomic.Bool
		f := openWith(t, t.TempDir(), DefaultMaxBytes, diverting(t, &full, fullDisk))
		bodies := f.fill("orders", 0, 100)
		full.Store(true)
		divert(t, f.growing.file, fullDisk)
		for range 2 { // in the segment, and then in making the next
			require.ErrorIs(t, f.put("orders", "not acknowledged"), spool.ErrFull)
		}
		require.ErrorIs(t, f.Check(), spool.ErrFull)
		require.NoError(t, f.Close())

		f = openWith(t, f.dir, small, diverting(t, &full, fullDisk))
		require.Empty(t, f.damage)
		require.NotEmpty(t, f.Lanes())
		records, err := f.Read(spool.LaneID{Entity: "orders"}, 1, small)
		require.NoError(t, err)
		require.ErrorIs(t, f.Refuse(records[0]), spool.ErrFull)
		kept := f.SetAside(records[0])
		require.Equal(t, bodies[1:], f.takeAll("orders"))
		time.Sleep(tidyRetry + time.Second)
		require.Empty(t, files(t, f.dir, "*.segment"))
		content, err := os.ReadFile(kept)
		require.NoError(t, err)
		require.Contains(t, string(content), bodies[0])

		full.Store(false)
		time.Sleep(time.Minute)
		again := openAt(t, f.crash(), small)
		require.Empty(t, again.Lanes())
		require.Empty(t, again.damage)
	})
}

func TestRunningOutOfDescriptorsIsNotDamage(t *testing.T) {
	dir, bodies := crashed(t)
	var failing atomic.Bool
	f := openWith(t, dir, small, func(path string, flag int, mode os.FileMode) (*os.File, error) {
		if failing.Load() {
			return nil, &os.PathError{Op: "open", Path: path, Err: syscall.EMFILE}
		}
		return os.OpenFile(path, flag, mode)
	})
	failing.Store(true)
	_, err := f.Read(spool.LaneID{Entity: "orders"}, 1, small)
	require.ErrorIs(t, err, syscall.EMFILE)
	failing.Store(false)
	require.Equal(t, bodies, f.takeAll("orders"))
}

func TestAReadOnlyFolderIsRefusedAndLeftUntouched(t *testing.T) {
	dir, _ := crashed(t)
	before := snapshot(t, dir)
	_, err := open(dir, small, func(path string, flag int, mode os.FileMode) (*os.File, error) {
		if flag != os.O_RDONLY { // as no mode would stop root
			return nil, &os.PathError{Op: "open", Path: path, Err: syscall.EROFS}
		}
		return os.OpenFile(path, flag, mode)
	})
	require.ErrorContains(t, err, "cannot be written")
	require.ErrorIs(t, err, syscall.EROFS)
	require.Equal(t, before, snapshot(t, dir))
	openAt(t, dir, small) // the lock was let go
}
