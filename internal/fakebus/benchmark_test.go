package fakebus_test

import (
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// BenchmarkSendReceiveComplete is for profiling the broker's share of the work.
func BenchmarkSendReceiveComplete(b *testing.B) {
	ns := fakebus.New("bench", nil)
	defer ns.Close()
	ns.CreateQueue("q", nil)
	ctx := b.Context()
	client, err := azservicebus.NewClientFromConnectionString(ns.ConnectionString(), ns.ClientOptions())
	require.NoError(b, err)
	defer client.Close(ctx)
	s, err := client.NewSender("q", nil)
	require.NoError(b, err)
	r, err := client.NewReceiverForQueue("q", nil)
	require.NoError(b, err)

	m := &message{Body: make([]byte, 1024), ApplicationProperties: map[string]any{"k": "v"}}
	b.ReportAllocs()
	for range b.N {
		require.NoError(b, s.SendMessage(ctx, m, nil))
	}
	for left := b.N; left > 0; {
		got, err := r.ReceiveMessages(ctx, min(left, 200), nil)
		require.NoError(b, err)
		for _, m := range got {
			require.NoError(b, r.CompleteMessage(ctx, m, nil))
		}
		left -= len(got)
	}
}
