package disk

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/spool"
)

var kibibyte = [][]byte{make([]byte, 1024)}

func took(f func()) time.Duration {
	begun := time.Now()
	f()
	return time.Since(begun)
}

func median(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}

// appendFrom appends count messages of 1 KiB, one at a time from each of so many goroutines.
func (f *fixture) appendFrom(goroutines, count int) {
	var all errgroup.Group
	for range goroutines {
		all.Go(func() (err error) {
			for i := 0; i < count/goroutines && err == nil; i++ {
				err = f.Append(context.Background(), "orders", kibibyte)
			}
			return err
		})
	}
	require.NoError(f.t, all.Wait())
}

// BenchmarkAppend alternates with a loop that appends to a plain file and syncs each message.
func BenchmarkAppend(b *testing.B) {
	const each = 50
	for name, goroutines := range map[string]int{"1 goroutine": 1, "64 goroutines": 64} {
		b.Run(name, func(b *testing.B) {
			f := openAt(b, b.TempDir(), 1<<40)
			plain, err := os.Create(filepath.Join(b.TempDir(), "plain"))
			require.NoError(b, err)
			defer plain.Close()
			var ours, loop []float64
			for b.Loop() {
				ours = append(ours, float64(goroutines*each)/took(func() { f.appendFrom(goroutines, goroutines*each) }).Seconds())
				loop = append(loop, each/took(func() {
					for range each {
						_, err := plain.Write(kibibyte[0])
						require.NoError(b, err)
						require.NoError(b, plain.Sync())
					}
				}).Seconds())
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(ours), "ours/s")
			b.ReportMetric(median(loop), "loop/s")
			b.ReportMetric(median(ours)/median(loop), "ratio")
			b.ReportMetric(float64(f.Usage().Bytes)/float64(f.Lanes()[0].Bytes), "disk/byte")
		})
	}
}

// BenchmarkTenTimesTheMessages fills a spool, opens it again and empties it.
func BenchmarkTenTimesTheMessages(b *testing.B) {
	run := func(count int) (seconds, opening, heap float64) {
		dir := b.TempDir()
		noteHeap := func() {
			var stats runtime.MemStats
			runtime.GC()
			runtime.GC() // which empties bbolt's pools of pages
			runtime.ReadMemStats(&stats)
			heap = max(heap, float64(stats.HeapAlloc))
		}
		f := openAt(b, dir, DefaultMaxBytes)
		filling := took(func() { f.appendFrom(64, count) })
		noteHeap()
		require.NoError(b, f.Close())
		opening = took(func() { f = openAt(b, dir, DefaultMaxBytes) }).Seconds()
		emptying := took(func() {
			for left := count; left > 0; {
				records, err := f.Read(spool.LaneID{Entity: "orders"}, 256, 1<<20)
				require.NoError(b, err)
				f.Remove(records, "")
				left -= len(records)
			}
		})
		noteHeap()
		require.NoError(b, f.Close())
		return (filling + emptying).Seconds(), opening, heap
	}
	var times, openings, heaps []float64
	for b.Loop() {
		fewTime, fewOpening, fewHeap := run(12_800)
		manyTime, manyOpening, manyHeap := run(128_000)
		times, openings, heaps = append(times, manyTime/fewTime), append(openings, manyOpening/fewOpening), append(heaps, manyHeap/fewHeap)
		b.ReportMetric(manyOpening*1000, "open-ms")
		b.ReportMetric(manyHeap/(1<<20), "heap-MiB")
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(times), "time-ratio")
	b.ReportMetric(median(openings), "open-ratio")
	b.ReportMetric(median(heaps), "heap-ratio")
}
