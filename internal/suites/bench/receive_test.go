package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// A benchedConsumer is a receiver, and the queue of the primary that it has to itself.
type benchedConsumer struct {
	rig.Consumer
	queue string
}

// benchedConsumers returns a Receiver whose standby is healthy and idle, and the SDK's receiver.
func benchedConsumers(b *testing.B, roundTrip time.Duration, overTLS bool) (*rig.Rig, [2]benchedConsumer) {
	r := rig.New(b, nil, nil).WithStandby()
	r.Latency(roundTrip)
	if overTLS {
		listener, err := r.Primary.Listen()
		require.NoError(b, err)
		r.This.Factory = r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), &pairedns.FactoryOptions{
			Client: &azservicebus.ClientOptions{CustomEndpoint: listener.Addr(), TLSConfig: listener.TLSConfig()}, Admin: r.Primary.AdminOptions(),
		}))
		r.Reopen(nil)
	}
	sdk, err := r.This.Factory.Client().NewReceiverForQueue("invoices", nil)
	require.NoError(b, err)
	both := [2]benchedConsumer{{r.Receiver, "orders"}, {sdk, "invoices"}}
	for _, c := range both {
		c.drain(r.Rig, 1, 1)
	}
	return r.Rig, both
}

// drain fills the queue, and measures receiving it in batches and completing each batch at once.
func (c benchedConsumer) drain(r *rig.Rig, count, batch int) time.Duration {
	encoded, err := (&amqp.Message{Data: [][]byte{rig.Kibibyte}}).MarshalBinary()
	require.NoError(r, err)
	for range count {
		require.NoError(r, r.Primary.Put(c.queue, encoded))
	}
	return rig.Took(func() {
		for count > 0 {
			messages, err := c.ReceiveMessages(r.Ctx, min(batch, count), nil)
			require.NoError(r, err)
			var completions errgroup.Group
			for _, m := range messages {
				completions.Go(func() error { return c.CompleteMessage(r.Ctx, m, nil) })
			}
			require.NoError(r, completions.Wait())
			count -= len(messages)
		}
	})
}

// BenchmarkReceiveLatency receives and completes one message.
func BenchmarkReceiveLatency(b *testing.B) {
	r, both := benchedConsumers(b, 2*time.Millisecond, false)
	var times [2][]time.Duration
	for b.Loop() {
		for i, c := range both {
			times[i] = append(times[i], c.drain(r, 1, 1))
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(median(times[0]).Microseconds()), "ours-µs")
	b.ReportMetric(float64(median(times[1]).Microseconds()), "sdk-µs")
	b.ReportMetric(float64(median(times[0]))/float64(median(times[1])), "ratio")
}

// BenchmarkReceiveThroughput runs in memory with no round trip, where the library's share is
// largest, and with a round trip and over TLS on loopback, which are nearer to use.
func BenchmarkReceiveThroughput(b *testing.B) {
	const count, batch = 2000, 100
	for _, path := range []struct {
		tls       bool
		roundTrip time.Duration
	}{{false, 0}, {false, 2 * time.Millisecond}, {true, 0}, {true, 2 * time.Millisecond}} {
		b.Run(fmt.Sprintf("tls=%t/roundtrip=%s", path.tls, path.roundTrip), func(b *testing.B) {
			r, both := benchedConsumers(b, path.roundTrip, path.tls)
			var seconds [2]float64
			for b.Loop() {
				for i, c := range both {
					seconds[i] += c.drain(r, count, batch).Seconds()
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(b.N*count)/seconds[0], "ours/s")
			b.ReportMetric(float64(b.N*count)/seconds[1], "sdk/s")
			b.ReportMetric(seconds[1]/seconds[0], "ratio")
		})
	}
}
