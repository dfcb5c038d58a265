package main

import (
	"io"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

func TestTheOutageLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		require.NoError(t, run(t.Context(), &out))
		require.Contains(t, out.String(), "sent 300, failed 0, parked 100, delivered 300, lost 0, duplicated 0\n")
	})
}

func TestALostMessageIsAnError(t *testing.T) {
	counts := tally{sent: []string{"a", "b"}, arrivals: map[string]int{"a": 2}}
	require.ErrorContains(t, counts.sum(io.Discard), "1 messages were lost")
}
