package main

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

func TestOrdersDrainAtTheirPaceAndPaymentsNeverStop(t *testing.T) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		require.NoError(t, run(t.Context(), &out))
		require.Contains(t, out.String(), "sent 2350, failed 0, delivered 2350, lost 0, duplicated 0\n")
		require.Contains(t, out.String(), "the session of 1700 orders arrived with 0 out of order\n")

		var backlog, spool []int
		for line := range strings.Lines(out.String()) {
			var orders, payments count
			var parked, spooled int
			if _, err := fmt.Sscan(line, &orders.sent, &orders.received, &parked, &payments.sent, &payments.received, &spooled); err == nil {
				if outage := len(backlog) <= 3; outage {
					require.InDelta(t, payments.sent, payments.received, 2, line)
				}
				backlog, spool = append(backlog, parked), append(spool, spooled)
			}
		}
		require.Len(t, backlog, 13)
		require.Equal(t, 1200, backlog[3])
		require.InDelta(t, 330-ticksASecond, backlog[7]-backlog[8], 20, out.String())
		require.Zero(t, backlog[9])
		require.Equal(t, []int{0, 100}, spool[8:10], out.String())
	})
}

func TestAnOvertakenOrderIsCounted(t *testing.T) {
	counts := newTally()
	for _, body := range []string{"1", "10", "2", "1"} {
		counts.received(orders, body)
	}
	require.Equal(t, 1, counts.overtaken)
}

func TestALostMessageIsAnError(t *testing.T) {
	counts := newTally()
	counts.sent(orders, "a", nil)
	require.ErrorContains(t, counts.sum(io.Discard), "1 messages were lost")
}
