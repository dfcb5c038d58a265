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
		require.Contains(t, out.String(), "sent 1950, failed 0, delivered 1950, lost 0, duplicated 0\n")

		var backlog []int
		for line := range strings.Lines(out.String()) {
			var orders, payments count
			var parked int
			if _, err := fmt.Sscan(line, &orders.sent, &orders.received, &parked, &payments.sent, &payments.received); err == nil {
				if outage := len(backlog) <= 3; outage {
					require.InDelta(t, payments.sent, payments.received, 2, line)
				}
				backlog = append(backlog, parked)
			}
		}
		require.Len(t, backlog, 9)
		require.Equal(t, 1200, backlog[3])
		require.InDelta(t, 330, backlog[5]-backlog[6], 20, out.String())
		require.Zero(t, backlog[8])
	})
}

func TestALostMessageIsAnError(t *testing.T) {
	counts := newTally()
	counts.sent(orders, "a", nil)
	require.ErrorContains(t, counts.sum(io.Discard), "1 messages were lost")
}
