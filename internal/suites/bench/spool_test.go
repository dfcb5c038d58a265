package bench

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

// BenchmarkHealthySendWithASpool runs in memory with no added round trip, where a cost would show most.
func BenchmarkHealthySendWithASpool(b *testing.B) {
	r := rig.New(b, nil, nil)
	sink(r.Primary, "sink")
	spool, err := pairspool.Open(b.TempDir(), nil)
	require.NoError(b, err)
	sends := [2]rig.SendFunc{
		r.Warm(r.Entity(r.Pair(rig.Options{Spool: spool}), "sink")),
		r.Warm(r.Entity(r.Pair(rig.Options{}), "sink")),
	}
	var times [2][]time.Duration
	for b.Loop() {
		for i, send := range sends {
			times[i] = append(times[i], rig.Took(func() { err = send(&rig.Message{Body: rig.Kibibyte}) }))
			require.NoError(b, err)
		}
	}
	allocations := func(send rig.SendFunc) float64 {
		return testing.AllocsPerRun(1000, func() { require.NoError(b, send(&rig.Message{Body: rig.Kibibyte})) })
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(median(times[0]))/float64(median(times[1])), "ratio")
	b.ReportMetric(allocations(sends[0])-allocations(sends[1]), "more-allocs")
}
