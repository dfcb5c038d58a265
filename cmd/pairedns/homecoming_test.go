package main

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestABacklogThatOnlyGrowsHasStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w watch
		w.record(1, 0)
		require.False(t, w.stalled())

		time.Sleep(reminder)
		w.record(9, 0)
		require.True(t, w.stalled(), "senders are parking, and no syphon delivers")

		w.record(8, 0)
		require.False(t, w.stalled())
	})
}
