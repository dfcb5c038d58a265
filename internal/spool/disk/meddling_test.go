//go:build unix

package disk

import (
	"bytes"
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

// These tests remove and replace open files, which Windows does not allow.

// aWhile is long enough for a store to notice what has been done to its folder.
const aWhile = time.Minute

func wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// drain takes the messages of "orders", including those that come to light later.
func (f *fixture) drain() (bodies []string) {
	for range 3 {
		bodies = append(bodies, f.takeAll("orders")...)
		wait(aWhile)
	}
	return bodies
}

func (f *fixture) reported() string {
	f.files.Lock()
	defer f.files.Unlock()
	return strings.Join(f.damage, "\n")
}

func copyFile(t testing.TB, from, to string) {
	content, err := os.ReadFile(from)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(to, content, fileMode))
}

// segmentOf returns a file of another spool, which holds those messages for a primary.
func segmentOf(t testing.TB, primary string, bodies ...string) string {
	s, err := Open(t.TempDir(), small)
	require.NoError(t, err)
	require.NoError(t, s.Claim(primary, func(error) {}))
	require.NoError(t, (&fixture{Store: s, t: t}).put("orders", bodies...))
	require.NoError(t, s.Close())
	return files(t, s.dir, "*.segment")[0]
}

func TestAFolderStaysLockedWhenItsMarkerIsRemoved(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	var bodies []string
	for range 2 { // while it is empty, and while a segment grows
		require.NoError(t, os.Remove(f.path(markerName)))
		_, err := Open(f.dir, small)
		require.ErrorContains(t, err, "in use")
		bodies = append(bodies, f.fill("orders", len(bodies), len(bodies)+10)...)
		require.FileExists(t, f.path(markerName))
	}
	require.Equal(t, bodies, f.takeAll("orders"))
}

func TestAFolderKnowsItsPrimaryWithoutItsIndex(t *testing.T) {
	dir, _ := crashed(t)
	require.NoError(t, os.Remove(filepath.Join(dir, indexName)))
	s, err := Open(dir, small)
	require.NoError(t, err)
	defer s.Close()
	require.ErrorContains(t, s.Claim("other", func(error) {}), "for the primary primary, not for other")
}

func TestWhatToolsLeaveInAFolderIsLeftAlone(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(dir, ".snapshot"), folderMode))
	left := []string{".DS_Store", ".gitkeep", ".snapshot/0000000000000001.segment", "Thumbs.db"}
	for _, name := range left {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), nil, fileMode))
	}
	f := openAt(t, dir, small)
	bodies := f.fill("orders", 0, 10)
	require.NoError(t, f.Close())

	left = append(left, "notes.txt", "0000000000000001.segment.bak") // now that it is known to be a spool
	for _, name := range left[len(left)-2:] {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), nil, fileMode))
	}
	f = openAt(t, dir, small)
	require.Equal(t, bodies, f.takeAll("orders"))
	require.NoError(t, f.Close())
	require.Empty(t, f.damage)
	for _, name := range left {
		require.FileExists(t, filepath.Join(dir, name))
	}
}

func TestTheGrowingSegmentIsWrittenAgainWhenItIsRemovedOrReplaced(t *testing.T) {
	for name, meddle := range map[string]func(f *fixture, path, earlier string) error{
		"removed":                     func(_ *fixture, path, _ string) error { return os.Remove(path) },
		"replaced by an earlier copy": func(_ *fixture, path, earlier string) error { return os.Rename(earlier, path) },
		"removed with its folder":     func(f *fixture, _, _ string) error { return cmp.Or(os.RemoveAll(f.dir), os.Mkdir(f.dir, folderMode)) },
	} {
		for _, appends := range []int{0, 1} {
			t.Run(name, func(t *testing.T) {
				f := openAt(t, t.TempDir(), small)
				bodies := f.fill("orders", 0, 5)
				earlier := files(t, f.crash(), "*.segment")[0]
				bodies = append(bodies, f.fill("orders", 5, 10)...)
				require.NoError(t, meddle(f, files(t, f.dir, "*.segment")[0], earlier))
				bodies = append(bodies, f.fill("orders", 10, 10+appends)...)
				require.NoError(t, f.Close())
				require.Equal(t, bodies, openAt(t, f.dir, small).take("orders", len(bodies)))
			})
		}
	}
}

func TestAFolderThatHasBeenMovedStillEmptiesAndWorksAgainOnceItIsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir, bodies := crashed(t)
		f, moved := openAt(t, dir, small), filepath.Join(t.TempDir(), "moved")
		require.NoError(t, os.Rename(dir, moved))
		require.ErrorContains(t, f.put("orders", "not acknowledged"), "no longer this spool's")
		require.Error(t, f.Check())
		require.Equal(t, bodies, f.drain())
		require.NoDirExists(t, dir)

		require.NoError(t, os.Rename(moved, dir))
		require.Equal(t, f.fill("orders", 0, 1), f.drain())
		require.Empty(t, files(t, dir, "*.segment"))
	})
}

func TestAFileThatIsPutBackIsSentHoweverSoon(t *testing.T) {
	for _, away := range []time.Duration{0, aWhile} {
		synctest.Test(t, func(t *testing.T) {
			dir, bodies := crashed(t)
			f, path, outside := openAt(t, dir, small), files(t, dir, "*.segment")[0], filepath.Join(t.TempDir(), "outside")
			require.NoError(t, os.Rename(path, outside))
			require.Equal(t, bodies[40:], f.takeAll("orders"))
			wait(away)
			require.NoError(t, os.Rename(outside, path))
			require.Equal(t, bodies[:40], f.drain())
			require.Contains(t, f.reported(), "40 of its messages have been spooled again")
			require.Len(t, files(t, dir, "*"), 2)
		})
	}
}

func TestAFileThatHasTheNameOfOneThatWasSentIsNotTakenForIt(t *testing.T) {
	for _, primary := range []string{"primary", "other"} {
		synctest.Test(t, func(t *testing.T) {
			f := openAt(t, t.TempDir(), small)
			f.fill("orders", 0, 1)
			require.NoError(t, f.Close())
			f = openAt(t, f.dir, small)
			require.Len(t, f.takeAll("orders"), 1)
			require.NoError(t, os.Rename(segmentOf(t, primary, "brought"), files(t, f.dir, "*.segment")[0]))
			if primary == "primary" {
				require.Equal(t, []string{"brought"}, f.drain())
				return
			}
			require.Empty(t, f.drain())
			require.Contains(t, f.reported(), "for the primary other")
			require.Len(t, files(t, f.dir, "*.damaged"), 1)
		})
	}
}

func TestALaterStateOfASegmentIsNotTakenForTheOneThatWasSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := openAt(t, t.TempDir(), small)
		bodies := f.fill("orders", 0, 5)
		backup := openAt(t, f.crash(), small)
		bodies = append(bodies, f.fill("orders", 5, 10)...)
		copyFile(t, files(t, f.dir, "*.segment")[0], files(t, backup.dir, "*.segment")[0])
		require.Equal(t, slices.Concat(bodies[:5], bodies), backup.drain())
	})
}

func TestAFileThatCannotBeSpooledAgainStaysUntilItCan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failing bool
		f := openWith(t, t.TempDir(), small, func(path string, flag int, mode os.FileMode) (*os.File, error) {
			if failing && flag != os.O_RDONLY {
				return nil, os.ErrPermission
			}
			return os.OpenFile(path, flag, mode)
		})
		setFailing := func(to bool) {
			f.files.Lock()
			defer f.files.Unlock()
			failing = to
		}
		setFailing(true)
		require.NoError(t, os.Rename(segmentOf(t, "primary", "brought"), f.numbered(7, segmentSuffix)))
		require.Empty(t, f.drain())
		require.Equal(t, 1, strings.Count(f.reported(), "cannot be sent yet"))
		setFailing(false)
		require.Equal(t, []string{"brought"}, f.drain())
	})
}

func TestADamagedFileThatIsBroughtInGivesWhatItCanAndIsKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, brought := openAt(t, t.TempDir(), small), segmentOf(t, "primary", "sound", "victim")
		edit(t, brought, func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("victim"), []byte("wictim")) })
		require.NoError(t, os.Rename(brought, f.numbered(7, segmentSuffix)))
		require.Equal(t, []string{"sound"}, f.drain())
		require.Len(t, files(t, f.dir, "*.damaged"), 1)
	})
}

// Every spool counts from 1, so a file that is brought in often needs another name.
func TestAFileThatIsBroughtInIsSentWhateverItIsCalled(t *testing.T) {
	for _, name := range []string{"restored.segment", "0000000000000001 (2).segment", "0000000000000001.damaged.segment"} {
		synctest.Test(t, func(t *testing.T) {
			f := openAt(t, t.TempDir(), small)
			require.NoError(t, os.Rename(segmentOf(t, "primary", "while it runs"), f.path(name)))
			require.Equal(t, []string{"while it runs"}, f.drain())
			require.NoError(t, f.Close())

			require.NoError(t, os.Rename(segmentOf(t, "primary", "while it does not"), f.path(name)))
			contents, err := Inspect(f.dir)
			require.NoError(t, err)
			require.Len(t, contents.Lanes, 1)
			require.Equal(t, []string{"while it does not"}, openAt(t, f.dir, small).drain())
			require.Empty(t, files(t, f.dir, "*.segment"))
		})
	}
}

// An older release deletes a file that the index does not list, and sets aside one that it calls damaged.
func TestAFileThatWaitsToBeSpooledAgainOutlastsARollBack(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	bodies := f.fill("orders", 0, 5)
	backup := files(t, f.crash(), "*.segment")[0]
	require.Equal(t, bodies, f.takeAll("orders"))
	require.NoError(t, f.Close())
	f = openAt(t, f.dir, small)
	copyFile(t, backup, f.numbered(1, segmentSuffix))
	require.NoError(t, f.Close())

	_, x, err := f.examine()
	require.NoError(t, err)
	require.Len(t, x.Segments, 1)
	require.Equal(t, uint64(1), x.Segments[0].First)
	require.True(t, x.Segments[0].Damaged)

	require.Equal(t, bodies, openAt(t, f.dir, small).takeAll("orders"), "and this release sends it")
}
