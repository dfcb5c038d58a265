package spoolplan

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// emptyTogether has twenty spools empty into 1,000 credits a second, of which a message costs two
// with its receipt. Their replicas send 40 a second, and a bystander 100. Each of its sends that is
// throttled fails.
func emptyTogether(seed uint64, each int64) (took time.Duration, failedShare float64) {
	const step, live = 10 * time.Millisecond, 40
	random := rand.New(rand.NewPCG(seed, 3))
	var credits, throttles int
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
		if !pay(1) {
			throttles++
		}
		left = false
		for _, m := range spools {
			if len(m.lanes) > 0 {
				left = true
				m.run(time.Unix(1, 0).Add(took).Sub(m.now))
			}
		}
	}
	return took, float64(throttles) / float64(took/step)
}

func TestTwentySpoolsOfAnySizeFailUnderOneInAHundredOfABystandersSends(t *testing.T) {
	for _, each := range []int64{50, 150, 600, 3000} {
		for seed := range uint64(2) {
			took, failed := emptyTogether(seed, each)
			require.Less(t, failed, 0.01, "%d each, seed %d", each, seed)
			require.Less(t, took, longestProbePause+time.Duration(20*each)*time.Second/180, "half of the 360 a second that there is room for")
		}
	}
}
