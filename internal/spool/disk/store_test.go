package disk

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/spool"
)

// small gives segments of 128 KiB.
const small = 2 << 20

// A fixture is an open store, and the damage that it has reported.
type fixture struct {
	*Store
	t      testing.TB
	damage []string
}

func openAt(t testing.TB, dir string, maxBytes int64) *fixture {
	return openWith(t, dir, maxBytes, os.OpenFile)
}

func openWith(t testing.TB, dir string, maxBytes int64, opener opener) *fixture {
	t.Helper()
	s, err := open(dir, maxBytes, opener)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	f := &fixture{Store: s, t: t}
	require.NoError(t, s.Claim("primary", func(err error) { f.damage = append(f.damage, err.Error()) }))
	return f
}

func body(entity string, i int) string {
	return fmt.Sprintf("%s %05d %s", entity, i, strings.Repeat("x", 1000))
}

// fill appends the entity's messages numbered from one number up to another, ten at a time.
func (f *fixture) fill(entity string, from, to int) (bodies []string) {
	f.t.Helper()
	for i := from; i < to; i++ {
		bodies = append(bodies, body(entity, i))
	}
	for chunk := range slices.Chunk(bodies, 10) {
		require.NoError(f.t, f.put(entity, chunk...))
	}
	return bodies
}

func (f *fixture) put(entity string, bodies ...string) error {
	var messages [][]byte
	for _, body := range bodies {
		messages = append(messages, []byte(body))
	}
	return f.Append(context.Background(), entity, messages)
}

// take removes up to so many of the entity's messages.
func (f *fixture) take(entity string, most int) (bodies []string) {
	f.t.Helper()
	for len(bodies) < most {
		records, err := f.Read(spool.LaneID{Entity: entity}, min(most-len(bodies), 100), small)
		require.NoError(f.t, err)
		if len(records) == 0 {
			break
		}
		for _, r := range records {
			bodies = append(bodies, string(r.Message))
		}
		f.Remove(records, "")
	}
	return bodies
}

func (f *fixture) takeAll(entity string) []string { return f.take(entity, 1<<30) }

// crash returns a copy of the folder as a kill would leave it.
func (f *fixture) crash() string {
	f.files.Lock()
	defer f.files.Unlock()
	return copyOf(f.t, f.dir)
}

func copyOf(t testing.TB, dir string) string {
	copied := t.TempDir()
	require.NoError(t, os.CopyFS(copied, os.DirFS(dir)))
	return copied
}

func files(t testing.TB, dir, pattern string) []string {
	found, err := filepath.Glob(filepath.Join(dir, pattern))
	require.NoError(t, err)
	return found
}

func snapshot(t testing.TB, dir string) map[string]string {
	contents := map[string]string{}
	for _, path := range files(t, dir, "*") {
		content, _ := os.ReadFile(path)
		contents[filepath.Base(path)] = string(content)
	}
	return contents
}

func TestEachLaneComesOutInOrderAcrossSegmentsAndRestarts(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	var orders, invoices []string
	for i := 0; i < 200; i += 20 {
		orders = append(orders, f.fill("Orders", i, i+20)...)
		invoices = append(invoices, f.fill("invoices", i, i+5)...)
	}
	require.Greater(t, len(files(t, f.dir, "*.segment")), 3)
	require.Equal(t, orders[:90], f.take("orders", 90))
	require.NoError(t, f.Close())

	f = openAt(t, f.dir, small)
	lanes := f.Lanes()
	require.Equal(t, []string{"invoices", "Orders"}, []string{lanes[0].Name, lanes[1].Name})
	require.EqualValues(t, 110, lanes[1].Messages)
	require.EqualValues(t, 110*len(orders[0]), lanes[1].Bytes)
	orders = append(orders, f.fill("orders", 200, 210)...)
	require.Equal(t, orders[90:], f.takeAll("orders"))
	require.Equal(t, invoices, f.takeAll("invoices"))
	require.NoError(t, f.Close())
	require.Empty(t, f.damage)
}

func TestALaneRemembersItsBacklogQueue(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	f.fill("orders", 0, 2)
	records, err := f.Read(spool.LaneID{Entity: "orders"}, 1, small)
	require.NoError(t, err)
	f.Remove(records, "queue/3")
	require.NoError(t, f.Close())
	require.Equal(t, "queue/3", openAt(t, f.dir, small).Lanes()[0].Queue)
}

func TestAReadKeepsToItsBytesButAlwaysGivesOne(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	f.fill("orders", 0, 10)
	for bytes, want := range map[int64]int{1: 1, 3500: 3} {
		records, err := f.Read(spool.LaneID{Entity: "orders"}, 10, bytes)
		require.NoError(t, err)
		require.Len(t, records, want)
	}
}

func TestSpaceComesBackWhileAnotherLaneWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := openAt(t, t.TempDir(), small)
		f.fill("stuck", 0, 1)
		f.fill("orders", 0, 400)
		f.takeAll("orders")
		time.Sleep(time.Second)
		require.Len(t, files(t, f.dir, "*.segment"), 1)
		require.Len(t, f.takeAll("stuck"), 1)
		time.Sleep(time.Second)
		require.ElementsMatch(t, []string{indexName, markerName}, slices.Collect(maps.Keys(snapshot(t, f.dir))))
		require.Zero(t, f.Usage().Bytes)
	})
}

func TestAFullStoreDropsNothingAndTakesNoPartOfABatch(t *testing.T) {
	f := openAt(t, t.TempDir(), 200<<10)
	kept := f.fill("orders", 0, 40)
	require.ErrorIs(t, f.put("orders", slices.Repeat(kept[:1], 150)...), spool.ErrFull)
	for i := 40; f.put("orders", body("orders", i)) == nil; i++ {
		kept = append(kept, body("orders", i))
	}
	require.ErrorIs(t, f.Check(), spool.ErrFull)
	require.InEpsilon(t, 200<<10, f.Usage().Bytes, 0.2)
	require.Equal(t, kept, f.takeAll("orders"))
	require.NoError(t, f.Close())
	require.NoError(t, openAt(t, f.dir, 200<<10).Check())
}

func TestConcurrentAppendsShareASync(t *testing.T) {
	f := openAt(t, t.TempDir(), DefaultMaxBytes)
	f.fill("orders", 0, 1)
	f.files.Lock() // as a slow sync would
	before := f.growing.db.Stats().TxStats
	var appends sync.WaitGroup
	for i := range 64 {
		appends.Go(func() { assert.NoError(t, f.put("orders", fmt.Sprint(i))) })
	}
	for dump := make([]byte, 1<<20); strings.Count(string(dump[:runtime.Stack(dump, true)]), "[select]:\n"+appendFrame) < 64; {
		runtime.Gosched()
	}
	f.files.Unlock()
	appends.Wait()
	after := f.growing.db.Stats().TxStats
	require.Less(t, after.GetWrite()-before.GetWrite(), int64(20), "a transaction writes three pages or more")
	require.Len(t, f.takeAll("orders"), 65)
}

const appendFrame = "github.com/pairedns/pairedns/internal/spool/disk.(*Store).Append("

func TestAnAppendEndsWithItsContextWhenTheDiskHangs(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	f.files.Lock()
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	require.ErrorIs(t, f.Append(ctx, "orders", [][]byte{{1}}), context.DeadlineExceeded)
	f.files.Unlock()
	require.NoError(t, f.Close())
	require.Empty(t, f.Lanes())
	require.ErrorIs(t, f.put("orders", "late"), errClosed)
}

func TestOpeningReadsNoSegmentButTheOneThatWasGrowing(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	want := f.fill("orders", 0, 305)
	crashed := f.crash()
	require.NoError(t, f.Close())
	for dir, reads := range map[string]int{f.dir: 0, crashed: 1} {
		opened := 0
		again := openWith(t, dir, small, func(path string, flag int, mode os.FileMode) (*os.File, error) {
			if strings.HasSuffix(path, segmentSuffix) {
				opened++
			}
			return os.OpenFile(path, flag, mode)
		})
		require.Equal(t, reads, opened)
		require.EqualValues(t, len(want), again.Lanes()[0].Messages)
		require.Equal(t, want, again.takeAll("orders"))
	}
}

// The store opens a file between each two steps that change the folder, so a copy taken at every
// open is what a kill there would leave.
func TestACrashBetweenAnyTwoStepsLosesNothingAndReportsNoDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type crash struct {
			dir          string
			stored, sent int
		}
		var crashes []crash
		now := crash{dir: t.TempDir()}
		f := openWith(t, now.dir, small, func(path string, flag int, mode os.FileMode) (*os.File, error) {
			file, err := os.OpenFile(path, flag, mode)
			crashes = append(crashes, crash{copyOf(t, now.dir), now.stored, now.sent})
			return file, err
		})
		var all []string
		for range 3 {
			for range 9 {
				all = append(all, f.fill("orders", len(all), len(all)+10)...)
				now.stored = len(all)
			}
			now.sent = min(now.sent+100, now.stored)
			f.take("orders", 100)
			time.Sleep(time.Second)
			synctest.Wait()
		}
		require.Greater(t, len(crashes), 20)
		for _, c := range crashes {
			again := openAt(t, c.dir, small)
			require.Subset(t, again.takeAll("orders"), all[c.sent:c.stored])
			require.NoError(t, again.Close())
			require.Empty(t, again.damage)
			require.Len(t, files(t, c.dir, "*"), 2)
		}
	})
}

func TestAnIndexThatIsOlderThanASegmentLosesNothing(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	older, err := os.ReadFile(f.path(indexName))
	require.NoError(t, err)
	bodies := f.fill("orders", 0, 300)
	dir := f.crash()
	require.NoError(t, os.WriteFile(filepath.Join(dir, indexName), older, fileMode))
	require.Equal(t, bodies, openAt(t, dir, small).takeAll("orders"))
}

func TestARefusedMessageMakesWayAndIsKeptWhenSetAside(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	bodies := f.fill("orders", 0, 3)
	records, err := f.Read(spool.LaneID{Entity: "orders"}, 1, small)
	require.NoError(t, err)
	require.NoError(t, f.Refuse(records[0]))
	require.Equal(t, bodies[1:], f.takeAll("orders"))

	f = openAt(t, f.crash(), small)
	records, err = f.Read(spool.LaneID{Entity: "orders", Refused: true}, 5, small)
	require.NoError(t, err)
	require.Len(t, records, 1)
	content, err := os.ReadFile(f.SetAside(records[0]))
	require.NoError(t, err)
	kept, err := decodeRecord(content)
	require.NoError(t, err)
	require.Equal(t, bodies[0], string(kept.Message))
	require.NoError(t, f.Close())
	require.Equal(t, 1, openAt(t, f.dir, small).Usage().SetAside)
}

func TestAFolderThatIsNotThisSpoolsIsLeftUntouched(t *testing.T) {
	laterIndex, err := encodeIndex(index{Version: 2})
	require.NoError(t, err)
	for name, c := range map[string]struct{ file, content, want string }{
		"other files":         {"notes.txt", "mine", `holds "notes.txt"`},
		"another's index":     {indexName, "mine", `holds "index"`},
		"another's scratch":   {scratchName, "mine", `holds "scratch"`},
		"a later format":      {"pairedns-spool-2", "", "in format 2, and this release reads only format 1"},
		"only a later index":  {indexName, string(laterIndex), "in format 2"},
		"a name out of range": {"ffffffffffffffff.segment", "", "no part of a spool"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			require.NoError(t, os.WriteFile(filepath.Join(dir, c.file), []byte(c.content), 0o600))
			_, err := Open(dir, small)
			require.ErrorContains(t, err, c.want)
			require.Equal(t, map[string]string{c.file: c.content}, snapshot(t, dir))
		})
	}
}

func TestAFolderInUseIsRefusedButCanBeInspected(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	f.fill("orders", 0, 95)
	f.fill("orders", 95, 96)
	before := snapshot(t, f.dir)
	_, err := Open(f.dir, small)
	require.ErrorContains(t, err, "in use")
	contents, err := Inspect(f.dir)
	require.NoError(t, err)
	require.Equal(t, "orders", contents.Lanes[0].Name)
	require.Empty(t, contents.Damage)
	require.Equal(t, f.growing != nil, contents.InUse)
	require.Equal(t, before, snapshot(t, f.dir))
}

func TestInspectingDoesNotMakeASegmentThatIsMissing(t *testing.T) {
	dir, _ := crashed(t)
	require.NoError(t, os.Remove(files(t, dir, "*.segment")[2]))
	before := snapshot(t, dir)
	contents, err := Inspect(dir)
	require.NoError(t, err)
	require.Len(t, contents.Damage, 1)
	require.Equal(t, before, snapshot(t, dir))
}

func TestMessagesGoOnlyToThePrimaryThatTheyWereFor(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	f.fill("orders", 0, 1)
	require.ErrorContains(t, f.Claim("primary", func(error) {}), "another pair")
	s, err := Open(f.crash(), small)
	require.NoError(t, err)
	defer s.Close()
	require.ErrorContains(t, s.Claim("other", func(error) {}), "for the primary primary, not for other")
	(&fixture{Store: s, t: t}).takeAll("orders")
	require.NoError(t, s.Claim("other", func(error) {}))
}

func TestFilesArePrivateAndAVolumesRootWillDo(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("modes mean little there")
	}
	top := filepath.Join(t.TempDir(), "new")
	f := openAt(t, filepath.Join(top, "spool"), small)
	f.fill("orders", 0, 1)
	require.NoError(t, filepath.WalkDir(top, func(path string, entry fs.DirEntry, _ error) error {
		info, err := entry.Info()
		require.Zero(t, info.Mode().Perm()&0o077, path)
		return err
	}))
	require.NoError(t, f.Close())
	require.NoError(t, os.Mkdir(filepath.Join(f.dir, "lost+found"), 0o700))
	require.Len(t, openAt(t, f.dir, small).takeAll("orders"), 1)
}
