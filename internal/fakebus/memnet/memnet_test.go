package memnet_test

import (
	"io"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus/memnet"
)

func TestWritesNeedNoReaderAndOutliveClose(t *testing.T) {
	a, b := memnet.Pipe()
	_, err := a.Write(make([]byte, 4<<20))
	require.NoError(t, err)
	require.NoError(t, a.Close())
	got, err := io.ReadAll(b)
	require.NoError(t, err)
	assert.Len(t, got, 4<<20)
	_, err = b.Write([]byte{1})
	assert.ErrorIs(t, err, io.ErrClosedPipe)
}

func TestReadEndsAtItsLatestDeadlineOrAtClose(t *testing.T) {
	for _, moved := range []time.Duration{2 * time.Second, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			a, _ := memnet.Pipe()
			start := time.Now()
			require.NoError(t, a.SetReadDeadline(start.Add(time.Minute)))
			time.AfterFunc(time.Second, func() { _ = a.SetReadDeadline(start.Add(moved)) })
			_, err := a.Read(make([]byte, 1))
			require.ErrorIs(t, err, os.ErrDeadlineExceeded)
			assert.Equal(t, moved, time.Since(start))

			require.NoError(t, a.SetDeadline(time.Time{}))
			time.AfterFunc(time.Second, func() { _ = a.Close() })
			_, err = a.Read(make([]byte, 1))
			require.ErrorIs(t, err, net.ErrClosed)
		})
	}
}
