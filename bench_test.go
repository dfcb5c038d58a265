package pairedns_test

import (
	"context"
	"fmt"
	"runtime/metrics"
	"slices"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// Each benchmark takes turns between the library and the plain SDK, in real time, so that both
// meet the same noise. docs/performance.md has the method and the figures.

var kibibyte = make([]byte, 1024)

// A sendFunc sends one message, with a context that could be cancelled.
type sendFunc func(m *msg) error

// sink makes a queue that drops what it is sent after a moment, so that the fake's heap stays level.
func (r *rig) sink(ns *fakebus.Namespace, queue string) {
	ns.CreateQueue(queue, &fakebus.QueueOptions{DefaultTTL: 100 * time.Millisecond})
}

func (r *rig) sdkSender(ns *fakebus.Namespace, queue string) *azservicebus.Sender {
	sender, err := r.factory(ns).Client().NewSender(queue, nil)
	require.NoError(r, err)
	return sender
}

func (r *rig) warm(sender interface {
	SendMessage(context.Context, *msg, *azservicebus.SendMessageOptions) error
}) sendFunc {
	send := func(m *msg) error { return sender.SendMessage(r.ctx, m, nil) }
	require.NoError(r, send(&msg{Body: kibibyte}))
	return send
}

func median[T ~int64 | ~float64](values []T) T {
	slices.Sort(values)
	return values[len(values)/2]
}

func compareLatency(b *testing.B, ours, sdk sendFunc) {
	var times [2][]time.Duration
	for b.Loop() {
		for i, send := range []sendFunc{ours, sdk} {
			var err error
			times[i] = append(times[i], took(func() { err = send(&msg{Body: kibibyte}) }))
			require.NoError(b, err)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(median(times[0]).Microseconds()), "ours-µs")
	b.ReportMetric(float64(median(times[1]).Microseconds()), "sdk-µs")
	b.ReportMetric(float64(median(times[0]))/float64(median(times[1])), "ratio")
}

func BenchmarkHealthySend(b *testing.B) {
	r := newRig(b, nil, nil)
	r.latency(2 * time.Millisecond)
	compareLatency(b, r.warm(r.entity(r.pair(options{}), "orders")), r.warm(r.sdkSender(r.primary, "invoices")))
}

func BenchmarkParkedSend(b *testing.B) {
	r := newRig(b, nil, nil)
	r.latency(2 * time.Millisecond)
	r.secondary.CreateQueue("plain", nil)
	compareLatency(b, r.warm(r.entity(r.failedOver(options{}), "orders")), r.warm(r.sdkSender(r.secondary, "plain")))
}

// BenchmarkHealthyThroughput runs in memory, where a send costs least and so the library's share
// is largest, and over TLS on loopback, which is nearer to use. A message without a MessageID
// gets one from the library and none from the SDK.
func BenchmarkHealthyThroughput(b *testing.B) {
	for _, transport := range []string{"memory", "tls"} {
		for _, ids := range []bool{false, true} {
			b.Run(fmt.Sprintf("%s/ids=%t", transport, ids), func(b *testing.B) {
				r := newRig(b, nil, nil)
				r.sink(r.primary, "orders")
				o := factoryOptions(r.primary)
				if transport == "tls" {
					listener, err := r.primary.Listen()
					require.NoError(b, err)
					o.Client = &azservicebus.ClientOptions{CustomEndpoint: listener.Addr(), TLSConfig: listener.TLSConfig()}
				}
				primary := r.own(pairedns.NewFactoryFromConnectionString(r.primary.ConnectionString(), o))
				sdk, err := primary.Client().NewSender("orders", nil)
				require.NoError(b, err)
				compareThroughput(b, ids, r.warm(r.entity(r.pairWith(primary, options{}), "orders")), r.warm(sdk))
			})
		}
	}
}

func compareThroughput(b *testing.B, ids bool, ours, sdk sendFunc) {
	const goroutines, each = 64, 100
	var seconds, allocations [2]float64
	for b.Loop() {
		for i, send := range []sendFunc{ours, sdk} {
			before := readMetric("/gc/heap/allocs:objects")
			var senders errgroup.Group
			seconds[i] += took(func() {
				for range goroutines {
					senders.Go(func() (err error) {
						m := &msg{Body: kibibyte}
						if ids {
							m.MessageID = new("5d1f2a3c-0b7e-4c59-9a64-7e1d0c2b3a4f")
						}
						for n := 0; n < each && err == nil; n++ {
							err = send(m)
						}
						return err
					})
				}
				require.NoError(b, senders.Wait())
			}).Seconds()
			allocations[i] += readMetric("/gc/heap/allocs:objects") - before
		}
	}
	sends := float64(b.N * goroutines * each)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(sends/seconds[0], "ours/s")
	b.ReportMetric(sends/seconds[1], "sdk/s")
	b.ReportMetric(seconds[1]/seconds[0], "ratio")
	b.ReportMetric((allocations[0]-allocations[1])/sends, "extra-allocs/send")
}

func readMetric(name string) float64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return float64(sample[0].Value.Uint64())
}
