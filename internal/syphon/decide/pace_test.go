package decide

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAPaceKeepsItsRateWhateverTheRoundTrip(t *testing.T) {
	for _, roundTrip := range []time.Duration{time.Millisecond, 70 * time.Millisecond, maxCatchUp} {
		p, now, sent := pacer{limit: 400, roundTrip: roundTrip}, epoch, 0
		for ; now.Sub(epoch) < time.Minute; now = later(now.Add(roundTrip), p.paidUntil) {
			n := p.allowance(now)
			p.spend(now, float64(n))
			sent += n
		}
		require.InEpsilon(t, 400*60, sent, 0.01, "at %s", roundTrip)
	}
}

func TestAnIdlePaceSavesNothingUp(t *testing.T) {
	p := pacer{limit: 400}
	require.Equal(t, 40, p.allowance(epoch.Add(time.Hour)))
}

func TestAPaceWithoutALimitSlowsToHalfOfWhatItDid(t *testing.T) {
	p := pacer{limit: math.Inf(1)}
	p.spend(epoch, 8000)
	require.True(t, p.slowDown(epoch))
	require.False(t, p.slowDown(epoch.Add(time.Millisecond)), "the same period's refusals are one")
	require.Equal(t, 4000.0, p.rate(epoch))
	require.Equal(t, 8000.0, p.rate(epoch.Add(doublingTime)))
}

func TestAPaceNeverStops(t *testing.T) {
	p, now := pacer{limit: 400}, epoch
	for range 100 {
		now = now.Add(creditPeriod)
		p.slowDown(now)
	}
	require.EqualValues(t, slowest, p.rate(now))
}
