package bench

import (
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
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// sink makes a queue that drops what it is sent after a moment, so that the fake's heap stays level.
func sink(ns *fakebus.Namespace, queue string) {
	ns.CreateQueue(queue, &fakebus.QueueOptions{DefaultTTL: 100 * time.Millisecond})
}

func median[T ~int64 | ~float64](values []T) T {
	slices.Sort(values)
	return values[len(values)/2]
}

func compareLatency(b *testing.B, ours, sdk rig.SendFunc) {
	var times [2][]time.Duration
	for b.Loop() {
		for i, send := range []rig.SendFunc{ours, sdk} {
			var err error
			times[i] = append(times[i], rig.Took(func() { err = send(&rig.Message{Body: rig.Kibibyte}) }))
			require.NoError(b, err)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(median(times[0]).Microseconds()), "ours-µs")
	b.ReportMetric(float64(median(times[1]).Microseconds()), "sdk-µs")
	b.ReportMetric(float64(median(times[0]))/float64(median(times[1])), "ratio")
}

func BenchmarkHealthySend(b *testing.B) {
	r := rig.New(b, nil, nil)
	r.Latency(2 * time.Millisecond)
	compareLatency(b, r.Warm(r.Entity(r.Pair(rig.Options{}), "orders")), r.Warm(r.SDKSender(r.Primary, "invoices")))
}

func BenchmarkParkedSend(b *testing.B) {
	r := rig.New(b, nil, nil)
	r.Latency(2 * time.Millisecond)
	r.Secondary.CreateQueue("plain", nil)
	compareLatency(b, r.Warm(r.Entity(r.FailedOver(rig.Options{}), "orders")), r.Warm(r.SDKSender(r.Secondary, "plain")))
}

// BenchmarkHealthyThroughput runs in memory, where a send costs least and so the library's share
// is largest, and over TLS on loopback, which is nearer to use. A message without a MessageID
// gets one from the library and none from the SDK.
func BenchmarkHealthyThroughput(b *testing.B) {
	for _, transport := range []string{"memory", "tls"} {
		for _, ids := range []bool{false, true} {
			b.Run(fmt.Sprintf("%s/ids=%t", transport, ids), func(b *testing.B) {
				r := rig.New(b, nil, nil)
				sink(r.Primary, "orders")
				o := rig.FactoryOptions(r.Primary)
				if transport == "tls" {
					listener, err := r.Primary.Listen()
					require.NoError(b, err)
					o.Client = &azservicebus.ClientOptions{CustomEndpoint: listener.Addr(), TLSConfig: listener.TLSConfig()}
				}
				primary := r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), o))
				sdk, err := primary.Client().NewSender("orders", nil)
				require.NoError(b, err)
				compareThroughput(b, ids, r.Warm(r.Entity(r.PairWith(primary, rig.Options{}), "orders")), r.Warm(sdk))
			})
		}
	}
}

func compareThroughput(b *testing.B, ids bool, ours, sdk rig.SendFunc) {
	const goroutines, each = 64, 100
	var seconds, allocations [2]float64
	for b.Loop() {
		for i, send := range []rig.SendFunc{ours, sdk} {
			before := readMetric("/gc/heap/allocs:objects")
			var senders errgroup.Group
			seconds[i] += rig.Took(func() {
				for range goroutines {
					senders.Go(func() (err error) {
						m := &rig.Message{Body: rig.Kibibyte}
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
