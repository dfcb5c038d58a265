//go:build unix

package disk

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

var meddlings = flag.Int("meddlings", 8, "how many seeded histories of meddling to try")

// A meddler does to a spool what people and cleaners do. It keeps each segment that it takes away
// or writes over, and gives them all back in the end. So only the store can have lost a message.
type meddler struct {
	*testing.T
	random  *rand.Rand
	dir     string
	running *fixture // or nil
	backups []string // folders
	taken   string   // the folder of what it has taken away
	serial  uint64
	owed    map[string]bool // acknowledged, and not yet sent
}

func TestNoMeddlingLosesAMessageOrSendsItToAnotherPrimary(t *testing.T) {
	for seed := range uint64(*meddlings) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := &meddler{T: t, random: rand.New(rand.NewPCG(seed, 0)), dir: t.TempDir(), taken: t.TempDir(), owed: map[string]bool{}}
				m.restart()
				for range 30 {
					m.work()
					m.meddle()
				}
				m.giveBack()
				require.Empty(t, m.owed)
			})
		})
	}
}

func (m *meddler) next() uint64 {
	m.serial++
	return m.serial
}

func (m *meddler) chance(oneIn int) bool { return m.random.IntN(oneIn) == 0 }

// pick returns one of a folder's files, or "" if none matches.
func (m *meddler) pick(dir, pattern string) string {
	if found := files(m, dir, pattern); len(found) > 0 {
		return found[m.random.IntN(len(found))]
	}
	return ""
}

// start returns nil if the folder is in use, or refuses the primary.
func (m *meddler) start(primary string) *fixture {
	s, err := Open(m.dir, small)
	if err != nil {
		require.ErrorContains(m, err, "in use")
		return nil
	}
	m.Cleanup(func() { require.NoError(m, s.Close()) })
	if err := s.Claim(primary, func(error) {}); err != nil {
		require.ErrorContains(m, err, "holds messages for the primary")
		require.NoError(m, s.Close())
		return nil
	}
	return &fixture{Store: s, t: m}
}

func (m *meddler) stop() {
	if m.running != nil {
		require.NoError(m, m.running.Close())
		m.running = nil
	}
}

func (m *meddler) restart() {
	m.stop()
	if m.chance(4) {
		m.empty("other")
	}
	m.running = m.start("primary")
}

// spool has every append of one size, so that no count can tell two files apart.
func (m *meddler) spool(f *fixture) {
	name := fmt.Sprint("primary ", m.next())
	if f.put("orders", name+"/"+strings.Repeat("x", 30<<10)) == nil {
		m.owed[name] = true
	}
}

func (m *meddler) sent(primary string, bodies []string) {
	for _, body := range bodies {
		name, _, _ := strings.Cut(body, "/")
		require.True(m, strings.HasPrefix(name, primary), "%s went to %s", name, primary)
		delete(m.owed, name)
	}
}

func (m *meddler) empty(primary string) {
	if f := m.start(primary); f != nil {
		m.sent(primary, f.drain())
		require.NoError(m, f.Close())
	}
}

func (m *meddler) work() {
	if m.running == nil {
		if m.chance(2) {
			m.restart()
		}
		return
	}
	for range m.random.IntN(4) {
		switch m.random.IntN(5) {
		case 0:
			wait([]time.Duration{time.Second, aWhile}[m.random.IntN(2)])
		case 1, 2:
			m.sent("primary", m.running.take("orders", 1+m.random.IntN(3)))
		default:
			m.spool(m.running)
		}
	}
}

func (m *meddler) meddle() {
	actions := []func(){
		m.stop, m.restart, m.kill, m.startAnother, m.moveFolderAndBack, m.replaceFolder, m.restoreFile, m.restoreFile,
		m.bringFile, m.bringFile,
		func() { m.backups = append(m.backups, copyOf(m, m.dir)) },
		func() { m.takeAway(m.pick(m.dir, "*.segment")) },
		func() { _ = os.Remove(filepath.Join(m.dir, indexName)) },
		func() { _ = os.Remove(filepath.Join(m.dir, markerName)) },
	}
	actions[m.random.IntN(len(actions))]()
}

func (m *meddler) takeAway(path string) {
	if _, err := os.Stat(path); err == nil {
		require.NoError(m, os.Rename(path, filepath.Join(m.taken, fmt.Sprint(m.next()))))
	}
}

// place copies a file into the folder, as a new file or over the content of an old one.
func (m *meddler) place(from, name string) {
	to := filepath.Join(m.dir, name)
	if _, err := os.Stat(to); err == nil && strings.HasSuffix(name, segmentSuffix) {
		if m.chance(2) {
			m.takeAway(to)
		} else {
			copyFile(m, to, filepath.Join(m.taken, fmt.Sprint(m.next())))
		}
	}
	copyFile(m, from, to)
}

func (m *meddler) restoreFile() {
	if len(m.backups) == 0 {
		return
	}
	pattern := []string{indexName, "*.segment"}[m.random.IntN(2)]
	if from := m.pick(m.backups[m.random.IntN(len(m.backups))], pattern); from != "" {
		m.place(from, filepath.Base(from))
	}
}

// bringFile brings a segment of another spool, under its own name or that of one in the folder.
func (m *meddler) bringFile() {
	primary := []string{"primary", "other"}[m.random.IntN(2)]
	names := []string{fmt.Sprint(primary, " ", m.next()), fmt.Sprint(primary, " ", m.next())}[m.random.IntN(2):]
	for _, name := range names {
		m.owed[name] = true
	}
	from := segmentOf(m, primary, names...)
	if existing := m.pick(m.dir, "*.segment"); existing != "" && !m.chance(3) {
		m.place(from, filepath.Base(existing))
	} else {
		m.place(from, filepath.Base(from))
	}
}

func (m *meddler) kill() {
	if m.running == nil {
		return
	}
	m.running.files.Lock()
	defer m.running.files.Unlock()
	m.running.change(func() { m.running.closed = true })
	if growing := m.running.growing; growing != nil {
		growing.close()
	}
	require.NoError(m, m.running.lock.close())
	m.running = nil
}

// startAnother may get the folder if that has just been replaced. The two then work side by side.
func (m *meddler) startAnother() {
	if another := m.start("primary"); another != nil {
		m.spool(another)
		if m.running != nil {
			m.work()
		}
		m.spool(another)
		require.NoError(m, another.Close())
	}
}

func (m *meddler) moveFolderAndBack() {
	if m.running == nil {
		return
	}
	moved := filepath.Join(m.TempDir(), "moved")
	require.NoError(m, os.Rename(m.dir, moved))
	m.work()
	m.replaceWith(moved)
}

func (m *meddler) replaceFolder() {
	if len(m.backups) > 0 && !m.chance(3) {
		m.replaceWith(copyOf(m, m.backups[m.random.IntN(len(m.backups))]))
	} else {
		m.replaceWith(m.TempDir())
	}
	if m.chance(2) {
		m.startAnother()
	}
}

func (m *meddler) replaceWith(folder string) {
	for _, path := range files(m, m.dir, "*.*") {
		m.takeAway(path)
	}
	require.NoError(m, os.RemoveAll(m.dir))
	require.NoError(m, os.Rename(folder, m.dir))
}

// giveBack returns what was taken away or set aside, and lets each primary have its messages.
func (m *meddler) giveBack() {
	m.stop()
	const unused = 1 << 32
	for _, primary := range []string{"primary", "other", "primary"} {
		for _, path := range append(files(m, m.taken, "*"), files(m, m.dir, "*.damaged")...) {
			require.NoError(m, os.Rename(path, folder{dir: m.dir}.numbered(unused+m.next(), segmentSuffix)))
		}
		m.empty(primary)
	}
}
