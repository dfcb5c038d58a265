package endpoint

import (
	"context"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
)

const secret = ";SharedAccessKeyName=n;SharedAccessKey=k"

func TestAPortInAConnectionStringIsThePortUsed(t *testing.T) {
	for text, want := range map[string]string{
		"sb://a.invalid/":                                 "5671",
		"sb://a.invalid:443/":                             "443",
		"sb://[::1]:7000":                                 "7000",
		"https://a.invalid:443":                           "5671", // the portal's address of the management API
		"sb://a.invalid;UseDevelopmentEmulator=true":      "5672",
		"sb://a.invalid:5671;UseDevelopmentEmulator=true": "5671",
	} {
		e, err := FromConnectionString("Endpoint="+text+secret, nil)
		require.NoError(t, err)
		_, port := splitPort(e.Host(), usualPort(e.plaintext()))
		require.Equal(t, want, port, text)
	}
}

func TestOnlyStepsOfOpeningCountAsAnswersHoweverTheBytesAreSplit(t *testing.T) {
	frame := func(code byte) []byte { return []byte{0, 0, 0, 16, 2, 0, 0, 0, 0, 0x53, code, 'A', 'M', 'Q', 'P', 0} }
	heartbeat := []byte{0, 0, 0, 8, 2, 0, 0, 0}
	traffic := slices.Concat(heartbeat, frame(0x13), frame(0x14), heartbeat, frame(0x15))
	for size := 1; size <= len(traffic); size++ {
		var f frameScanner
		scan := func(stream []byte) (step bool) {
			for part := range slices.Chunk(stream, size) {
				step = f.scan(part) || step
			}
			return step
		}
		require.True(t, scan([]byte("AMQP\x00\x01\x00\x00")))
		require.False(t, scan(traffic))
		require.True(t, scan(frame(0x12)))
		require.False(t, scan(traffic))
	}
}

func TestOneAbandonedDialGoesOnForAMinuteOrUntilClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var dialling atomic.Int32
		e, err := FromConnectionString("Endpoint=sb://a.invalid"+secret, &azservicebus.ClientOptions{
			NewWebSocketConn: func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
				dialling.Add(1)
				defer dialling.Add(-1)
				<-ctx.Done()
				return nil, ctx.Err()
			},
		})
		require.NoError(t, err)
		for _, end := range []func(){func() { time.Sleep(lateDial) }, e.Close} {
			for range 3 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				_, err := e.Dial(ctx, t.Context())
				cancel()
				require.ErrorIs(t, err, context.DeadlineExceeded)
			}
			synctest.Wait()
			require.EqualValues(t, 1, dialling.Load())
			end()
			synctest.Wait()
			require.Zero(t, dialling.Load())
		}
	})
}
