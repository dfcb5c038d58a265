package pace

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// sendAll sends the messages numbered from zero up to count, and drops any that is refused alone.
func sendAll(count int, refuses func(first, n int) bool) (transfers int, dropped []int, split Split) {
	for first := 0; first < count; transfers++ {
		n := split.Most(count - first)
		if !refuses(first, n) {
			split.Accepted(n)
			first += n
			continue
		}
		split.Refused(n)
		if n == 1 {
			dropped = append(dropped, first)
			first++
		}
	}
	return transfers, dropped, split
}

func TestASplitFindsTheMessageAtFaultInAFewTransfers(t *testing.T) {
	for bad := range 1000 {
		transfers, dropped, _ := sendAll(1000, func(first, n int) bool { return first <= bad && bad < first+n })
		require.Equal(t, []int{bad}, dropped)
		require.LessOrEqual(t, transfers, 40, "ten halvings, two accepted parts for each, and ten doublings")
	}
}

func TestASplitWastesLittleOnAnEntityThatRefusesEveryBatch(t *testing.T) {
	transfers, dropped, _ := sendAll(1000, func(_, n int) bool { return n > 1 })
	require.Empty(t, dropped)
	require.LessOrEqual(t, transfers, 1010)
}

func TestASplitEndsOnceItsLimitNoLongerBinds(t *testing.T) {
	_, _, split := sendAll(100, func(first, _ int) bool { return first == 0 })
	require.Zero(t, split)
}
