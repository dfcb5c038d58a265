package endpoint

import (
	"context"
	"net"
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
