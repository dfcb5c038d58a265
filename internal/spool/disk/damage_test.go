package disk

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/spool"
)

var damages = flag.Int("damages", 60, "how many seeded kinds of damage to try")

func edit(t testing.TB, path string, change func([]byte) []byte) {
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, change(content), 0o600))
}

// crashed returns a folder of three segments, the last of them growing, and its messages.
func crashed(t testing.TB) (dir string, bodies []string) {
	f := openAt(t, t.TempDir(), DefaultMaxBytes)
	for _, count := range []int{40, 40, 20} {
		f.files.Lock()
		f.seal()
		f.files.Unlock()
		bodies = append(bodies, f.fill("orders", len(bodies), len(bodies)+count)...)
	}
	return f.crash(), bodies
}

// salvage empties a damaged folder twice over, and requires the second time to be quiet.
func salvage(t testing.TB, dir string) (bodies []string, damage string) {
	f := openAt(t, dir, small)
	bodies = f.takeAll("orders")
	require.NoError(t, f.Close())
	again := openAt(t, dir, small)
	require.Equal(t, again.fill("orders", 0, 1), again.takeAll("orders"))
	require.NoError(t, again.Close())
	require.Empty(t, again.damage)
	require.Empty(t, files(t, dir, "*.segment"))
	return bodies, strings.Join(f.damage, "\n")
}

func TestAFlippedBitCostsOneMessageAndItsFileIsKept(t *testing.T) {
	for _, victim := range []int{5, 95} {
		dir, bodies := crashed(t)
		for _, path := range files(t, dir, "*.segment") {
			edit(t, path, func(b []byte) []byte {
				return bytes.ReplaceAll(b, []byte(bodies[victim]), []byte(bodies[victim][:1000]+"y"+bodies[victim][1001:]))
			})
		}
		got, damage := salvage(t, dir)
		require.Equal(t, slices.Delete(bodies, victim, victim+1), got)
		require.Contains(t, damage, "has been set aside")
		require.Len(t, files(t, dir, "*.damaged"), 1)
	}
}

func TestAZeroedPageCostsOnlyItsOwnMessages(t *testing.T) {
	dir, bodies := crashed(t)
	edit(t, files(t, dir, "*.segment")[0], func(b []byte) []byte {
		for page := range slices.Chunk(b, pageSize) {
			if bytes.Contains(page, []byte(bodies[0])) || bytes.Contains(page, []byte(bodies[20])) {
				clear(page)
			}
		}
		return b
	})
	got, damage := salvage(t, dir)
	require.GreaterOrEqual(t, len(got), len(bodies)-8)
	require.Contains(t, damage, fmt.Sprintf("as %d of its messages", len(bodies)-len(got)))
}

func TestALostSegmentIsReportedAndTheOthersGoOn(t *testing.T) {
	for name, lose := range map[string]func(string) error{
		"missing":   os.Remove,
		"emptied":   func(path string) error { return os.Truncate(path, 0) },
		"truncated": func(path string) error { return os.Truncate(path, 3*pageSize) },
		"zeroed":    func(path string) error { return os.WriteFile(path, make([]byte, 64<<10), 0o600) },
	} {
		for i, kept := range []func([]string) []string{
			func(all []string) []string { return all[40:] },
			func(all []string) []string { return slices.Concat(all[:40], all[80:]) },
			func(all []string) []string { return all[:80] },
		} {
			t.Run(fmt.Sprint(name, i), func(t *testing.T) {
				dir, bodies := crashed(t)
				path := files(t, dir, "*.segment")[i]
				require.NoError(t, lose(path))
				got, damage := salvage(t, dir)
				require.Equal(t, kept(bodies), got)
				require.Contains(t, damage, strings.TrimSuffix(path, segmentSuffix))
			})
		}
	}
}

func TestALostIndexLosesNoMessage(t *testing.T) {
	for _, lose := range []func(string) error{os.Remove, func(path string) error { return os.Truncate(path, 50) }} {
		dir, bodies := crashed(t)
		require.NoError(t, lose(filepath.Join(dir, indexName)))
		require.NoError(t, os.Remove(filepath.Join(dir, markerName)))
		got, damage := salvage(t, dir)
		require.Equal(t, bodies, got)
		require.Contains(t, damage, "rebuilt")
	}
}

func TestABranchThatIsItsOwnChildDoesNotOverflowTheStack(t *testing.T) {
	dir, bodies := crashed(t)
	edit(t, files(t, dir, "*.segment")[0], func(b []byte) []byte {
		for page := range slices.Chunk(b, pageSize) {
			if binary.NativeEndian.Uint16(page[pageFlagsAt:]) == 1 {
				copy(page[pageHeaderSize+childAt:], page[:8])
			}
		}
		return b
	})
	got, damage := salvage(t, dir)
	require.Equal(t, bodies[40:], got)
	require.Contains(t, damage, "40 of its messages")
}

func TestTheLastTransactionIsNotLostInSilence(t *testing.T) {
	for page := range 2 {
		dir, _ := crashed(t)
		edit(t, files(t, dir, "*.segment")[2], func(b []byte) []byte {
			b[page*pageSize+pageHeaderSize+20]++
			return b
		})
		_, damage := salvage(t, dir)
		require.Contains(t, damage, "set aside")
	}
}

func TestATruncatedGrowingSegmentFailsOneAppendAtMost(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	f.fill("orders", 0, 10)
	if os.Truncate(files(t, f.dir, "*.segment")[0], 0) != nil {
		t.Skip("this system protects open files")
	}
	require.Error(t, f.put("orders", "not acknowledged"))
	require.Equal(t, f.fill("orders", 10, 20), f.takeAll("orders"))
	require.NoError(t, f.Close())
	require.Contains(t, strings.Join(f.damage, "\n"), "10 of")
}

func TestNoDamageAltersReordersOrSilentlyLosesAMessage(t *testing.T) {
	original, bodies := crashed(t)
	for seed := range uint64(*damages) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random, dir := rand.New(rand.NewPCG(seed, 0)), copyOf(t, original)
			paths := append(files(t, dir, "*.segment"), filepath.Join(dir, indexName))
			edit(t, paths[random.IntN(len(paths))], func(b []byte) []byte {
				at := random.IntN(len(b))
				switch random.IntN(8) {
				case 0:
					return b[:at]
				case 1:
					clear(b[at:min(at+random.IntN(2*pageSize), len(b))])
				case 2:
					b[at] ^= 1 << random.IntN(8)
				default: // where a page keeps its structure
					for range 1 + random.IntN(4) {
						b[min(random.IntN(len(b))/pageSize*pageSize+random.IntN(100), len(b)-1)] ^= 1 << random.IntN(8)
					}
				}
				return b
			})
			got, damage := salvage(t, dir)
			require.Subset(t, bodies, got)
			require.True(t, slices.IsSorted(got))
			require.Len(t, slices.Compact(slices.Clone(got)), len(got))
			require.GreaterOrEqual(t, len(got), len(bodies)-40, "only one segment was damaged")
			if len(got) < len(bodies) {
				require.Contains(t, damage, "set aside")
			}
		})
	}
}

func FuzzRecordAndIndex(f *testing.F) {
	x, err := encodeIndex(index{Version: version, Segments: []*segment{{End: 1}}, Lanes: []indexLane{{Entity: "orders"}}})
	require.NoError(f, err)
	f.Add(x[len(checksumLine(nil)):])
	f.Add(encodeRecord(spool.Record{Entity: "orders", Message: []byte("body")})[versionAt:])
	f.Fuzz(func(t *testing.T, content []byte) { // with a right checksum, so as to get past it
		record := append(binary.BigEndian.AppendUint32(nil, checksum(content)), content...)
		if r, err := decodeRecord(record); err == nil {
			require.Equal(t, record, encodeRecord(r))
		}
		if x, err := decodeIndex(append(checksumLine(content), content...)); err == nil {
			require.Equal(t, version, x.Version)
			require.NotContains(t, x.Segments, (*segment)(nil))
		}
	})
}

func FuzzSegment(f *testing.F) {
	dir, bodies := crashed(f)
	original, err := os.ReadFile(files(f, dir, "*.segment")[2])
	require.NoError(f, err)
	f.Add(uint16(2*pageSize), []byte{1})
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		content, path := bytes.Clone(original), filepath.Join(t.TempDir(), "segment")
		copy(content[int(at)%len(content):], patch)
		require.NoError(t, os.WriteFile(path, content, 0o600))
		if d, err := openDatabase(os.OpenFile, path, false); err == nil {
			defer d.close()
			var got []string
			_, _ = d.scan(&segment{}, nil, func(r spool.Record) bool {
				got = append(got, string(r.Message))
				return true
			})
			require.Subset(t, bodies, got)
		}
	})
}
