package decide

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// emptyTogether has twenty spools empty into 1,000 credits a second, of which a message costs two
// with its receipt. Their replicas send 40 a second, and a bystander 100. A throttle makes that one
// pause for two seconds, and fails a second's worth of its sends.
func emptyTogether(seed uint64, each int64) (took time.Duration, failedShare float64) {
	const step, live = 10 * time.Millisecond, 40
	random := rand.New(rand.NewPCG(seed, 3))
	var credits, throttles int
	var pausedUntil time.Duration
	pay := func(messages int) bool {
		if credits < 2*messages {
			return false
		}
		credits -= 2 * messages
		return true
	}
	var spools []*model
	for range 20 {
		m := newModel(each, "orders")
		m.seed(random.Uint64())
		m.now = m.now.Add(time.Duration(random.Int64N(int64(longestProbePause))))
		m.answer = func(t *Transfer) Outcome {
			if t.To == Secondary {
				return Unreachable
			} else if !pay(t.Count) {
				return Throttled
			}
			return Accepted
		}
		spools = append(spools, m)
	}
	for left := true; left; took += step {
		if took%time.Second == 0 {
			credits = 1000 - 2*live
		}
		if took >= pausedUntil && !pay(1) {
			throttles, pausedUntil = throttles+1, took+2*time.Second
		}
		left = false
		for _, m := range spools {
			if len(m.lanes) > 0 {
				left = true
				m.run(time.Unix(1, 0).Add(took).Sub(m.now))
			}
		}
	}
	return took, float64(throttles) / took.Seconds()
}

func TestTwentySpoolsOfAnySizeFailUnderOneInAHundredOfABystandersSends(t *testing.T) {
	for _, each := range []int64{150, 2800, 3100, 3500, 8000} {
		for seed := range uint64(2) {
			took, failed := emptyTogether(seed, each)
			require.Less(t, failed, 0.01, "%d each, seed %d", each, seed)
			require.Greater(t, float64(20*each)/took.Seconds(), 180.0, "half of the 360 a second that there is room for")
		}
	}
}
