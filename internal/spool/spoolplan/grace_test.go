package spoolplan

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A probe of a silent namespace tells how things were when it began, a whole timeout earlier.
func TestALaneDoesNotOvertakeOnOldNewsOfASecondaryThatIsBack(t *testing.T) {
	const timeout, step = 10 * time.Second, 100 * time.Millisecond
	for lag := time.Second; lag < orderGrace; lag += time.Second {
		m := newModel(1, "orders")
		m.seed(uint64(lag))
		m.lanes[0].Queue = "backlog"
		backAt := m.now.Add(lag)
		m.answer = func(t *Transfer) Outcome {
			if t.To == Secondary && t.begun.Before(backAt) {
				return Unreachable
			}
			return Accepted
		}
		m.sides[Secondary].reach = down
		var silent *Transfer
		for end := m.now.Add(time.Minute); m.now.Before(end); m.now = m.now.Add(step) {
			begin, _ := m.Next(m.now, m.lanes)
			for _, t := range begin {
				if m.answer(t) == Unreachable {
					silent = t
				} else {
					m.end(t)
				}
			}
			if silent != nil && m.now.Sub(silent.begun) >= timeout {
				m.end(silent)
				silent = nil
			}
		}
		require.Equal(t, [2]int{0, 1}, m.taken, "the secondary was back after %s", lag)
	}
}
