//go:build unix

package bench

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

func processorTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	require.NoError(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkDrainCostByEntities is the processor time of a drain of 20,000, the fakes' included.
func BenchmarkDrainCostByEntities(b *testing.B) {
	cost := func(count int) float64 {
		entities := make([]string, count)
		for i := range entities {
			entities[i] = fmt.Sprint("entity", i)
		}
		var spent time.Duration
		drainRateTo(b, entities, 20_000, drainRoundTrip, func(r *rig.Rig) func() {
			before := processorTime(b)
			stop := bySyphon(r)
			return func() {
				spent = processorTime(b) - before
				stop()
			}
		})
		return spent.Seconds()
	}
	var many, few []float64
	for b.Loop() {
		many, few = append(many, cost(5000)), append(few, cost(50))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(many), "5000-entities-cpu-s")
	b.ReportMetric(median(few), "50-entities-cpu-s")
	b.ReportMetric(median(many)/median(few), "ratio")
}
