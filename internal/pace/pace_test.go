package pace

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var start = time.Unix(1_000_000, 0)

func TestABackoffDoublesUpToItsLongestPause(t *testing.T) {
	var b Backoff
	for _, want := range []int{1, 2, 4, 5, 5} {
		require.Equal(t, time.Duration(want)*time.Second, b.Next(time.Second, 5*time.Second, NoJitter))
	}
	require.Equal(t, time.Second, b.Next(2*time.Second, time.Second, NoJitter), "the longest wins")
	require.Equal(t, time.Second, b.Last())
}

func TestJitterKeepsToItsSideOfThePause(t *testing.T) {
	seen := map[time.Duration]bool{}
	for range 100 {
		shorter, longer := AtMost(time.Second, nil), AtLeast(time.Second, nil)
		require.InDelta(t, 750*time.Millisecond, shorter, float64(250*time.Millisecond))
		require.InDelta(t, 1250*time.Millisecond, longer, float64(250*time.Millisecond))
		seen[shorter] = true
	}
	require.Greater(t, len(seen), 50)
	require.Zero(t, AtMost(0, nil))
}

func TestABucketKeepsToItsRateHoweverOftenItIsAsked(t *testing.T) {
	rate := Rate{PerSecond: 200, Burst: 100 * time.Millisecond}
	for _, step := range []time.Duration{time.Millisecond, 30 * time.Millisecond, 100 * time.Millisecond} {
		var b Bucket
		spent := 0
		for now := start; now.Sub(start) < 10*time.Second; now = now.Add(step) {
			n := b.Available(now, rate, 50*time.Millisecond)
			b.Spend(now, rate, float64(n))
			spent += n
		}
		require.InDelta(t, 2015, spent, 20, "every %v", step)
	}
}

func TestABucketWaitsOutItsDebtAndItsPause(t *testing.T) {
	var b Bucket
	rate := Rate{PerSecond: 10}
	b.Spend(start, rate, 30)
	b.Spend(start, rate, -10)
	b.PauseUntil(start.Add(time.Second))
	require.Equal(t, start.Add(2*time.Second), b.ReadyAt())
	b.PauseUntil(start.Add(3 * time.Second))
	require.Zero(t, b.Available(start.Add(2*time.Second), rate, time.Second))
	require.Equal(t, 1, b.Available(start.Add(time.Hour), rate, 0), "without a burst, unused time is gone")
}

func TestAnInfiniteRateNeverWaits(t *testing.T) {
	var b Bucket
	rate := Rate{PerSecond: math.Inf(1)}
	b.Spend(start, rate, 1e9)
	require.Equal(t, math.MaxInt32, b.Available(start, rate, 0))
}
