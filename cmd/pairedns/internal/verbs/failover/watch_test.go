package failover

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
)

func TestABacklogThatOnlyGrowsHasStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w watch
		w.record(1, 0)
		require.False(t, w.stalled())

		time.Sleep(pair.ReminderInterval)
		w.record(9, 0)
		require.True(t, w.stalled(), "senders are parking, and no syphon delivers")

		w.record(8, 0)
		require.False(t, w.stalled())
	})
}
