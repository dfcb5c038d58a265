package bench

import (
	"fmt"
	"math"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// A drainer starts to empty the first backlog queue, and returns a function that stops it.
type drainer func(r *rig.Rig) (stop func())

// drainRate is messages a second, from the start of connecting until the backlog is empty.
func drainRate(b *testing.B, count int, roundTrip time.Duration, drain drainer) float64 {
	return drainRateTo(b, []string{"orders"}, count, roundTrip, drain)
}

// drainRateTo is drainRate for messages that go to each of the entities in turn.
func drainRateTo(b *testing.B, entities []string, count int, roundTrip time.Duration, drain drainer) float64 {
	r := rig.New(b, rig.PremiumTier, rig.PremiumTier)
	for _, entity := range entities {
		sink(r.Primary, entity)
	}
	defer r.Primary.Close()
	defer r.Secondary.Close()
	for i := range count {
		m := rig.ParkedFor(entities[i%len(entities)], string(rig.Kibibyte))
		m.ApplicationProperties["n"] = strconv.Itoa(i)
		r.Put(m)
	}
	r.Latency(roundTrip)
	runtime.GC()
	var stop func()
	elapsed := rig.Took(func() {
		stop = drain(r)
		r.Drained()
	})
	stop()
	require.Equal(b, count, r.Primary.Counts("").Sent)
	return float64(count) / elapsed.Seconds()
}

func bySyphon(r *rig.Rig) func() {
	r.Secondary.CreateQueue(rig.LeaseQueue, &fakebus.QueueOptions{RequiresSession: true})
	s := r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true})
	return func() { require.NoError(r, s.Close(r.Ctx)) }
}

// byLoop receives up to size messages, sends them as one, and completes them in parallel.
func byLoop(size int) drainer {
	return func(r *rig.Rig) func() {
		sender := r.SDKSender(r.Primary, "orders")
		receiver, err := r.Factory(r.Secondary).Client().NewReceiverForQueue(rig.FirstQueue, nil)
		require.NoError(r, err)
		for r.Secondary.Depth(rig.FirstQueue) > 0 {
			received, err := receiver.ReceiveMessages(r.Ctx, size, nil)
			require.NoError(r, err)
			var completions errgroup.Group
			relay(r, sender, receiver, received, &completions)
			require.NoError(r, completions.Wait())
		}
		return func() {}
	}
}

// relay sends messages as one batch, and starts to complete them.
func relay(r *rig.Rig, sender *azservicebus.Sender, receiver *azservicebus.Receiver, received []*azservicebus.ReceivedMessage, completions *errgroup.Group) {
	batch, err := sender.NewMessageBatch(r.Ctx, nil)
	require.NoError(r, err)
	for _, m := range received {
		require.NoError(r, batch.AddMessage(&rig.Message{Body: m.Body, ApplicationProperties: m.ApplicationProperties}, nil))
	}
	require.NoError(r, sender.SendMessageBatch(r.Ctx, batch, nil))
	for _, m := range received {
		completions.Go(func() error { return receiver.CompleteMessage(r.Ctx, m, nil) })
	}
}

const drainRoundTrip = 20 * time.Millisecond

// BenchmarkDrain runs between two Premium namespaces, as do those that follow it.
func BenchmarkDrain(b *testing.B) {
	var ours, batched, single, unhindered []float64
	for b.Loop() {
		ours = append(ours, drainRate(b, 10_000, drainRoundTrip, bySyphon))
		batched = append(batched, drainRate(b, 10_000, drainRoundTrip, byLoop(200)))
		single = append(single, drainRate(b, 300, drainRoundTrip, byLoop(1))) // 10,000 would take ten minutes
		unhindered = append(unhindered, drainRate(b, 10_000, 0, bySyphon))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ours), "ours/s")
	b.ReportMetric(median(batched), "batched/s")
	b.ReportMetric(median(single), "single/s")
	b.ReportMetric(median(unhindered), "no-latency/s")
	b.ReportMetric(median(ours)/median(batched), "x-batched")
	b.ReportMetric(median(ours)/median(single), "x-single")
}

// BenchmarkDrainToManyEntities drains to 300 entities in turn, beside the same backlog for one.
func BenchmarkDrainToManyEntities(b *testing.B) {
	entities := make([]string, 300)
	for i := range entities {
		entities[i] = fmt.Sprint("entity", i)
	}
	var many, one []float64
	for b.Loop() {
		many = append(many, drainRateTo(b, entities, 10_000, drainRoundTrip, bySyphon))
		one = append(one, drainRate(b, 10_000, drainRoundTrip, bySyphon))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(many), "300-entities/s")
	b.ReportMetric(median(one), "one-entity/s")
	b.ReportMetric(median(many)/median(one), "ratio")
}

// BenchmarkDrainByKey drains to a partitioned entity with duplicate detection, beside the one
// message a round trip that keeping a single order would allow.
func BenchmarkDrainByKey(b *testing.B) {
	const count, keys = 5000, 100
	var ours, single []float64
	for b.Loop() {
		r := rig.New(b, rig.PremiumTier, rig.PremiumTier)
		r.Primary.CreateQueue("orders", &fakebus.QueueOptions{Partitioned: true, DuplicateDetection: true})
		for i := range count {
			r.PutKeyed(fmt.Sprint("key", i%keys), i)
		}
		r.Latency(drainRoundTrip)
		var stop func()
		ours = append(ours, count/rig.Took(func() {
			stop = bySyphon(r)
			r.Drained()
		}).Seconds())
		stop()
		r.RequireEachKeyInOrder(count)

		send := r.Warm(r.SDKSender(r.Primary, "invoices"))
		single = append(single, 100/rig.Took(func() {
			for range 100 {
				require.NoError(b, send(rig.Text("single")))
			}
		}).Seconds())
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ours), "ours/s")
	b.ReportMetric(median(single), "single/s")
	b.ReportMetric(median(ours)/median(single), "ratio")
}

// BenchmarkDrainBehindADeadEntity times 10,000 messages that lie behind 10,000 for a disabled
// entity, beside a drain of 20,000 with no fault.
func BenchmarkDrainBehindADeadEntity(b *testing.B) {
	var behind, unhindered []float64
	for b.Loop() {
		r := rig.New(b, rig.PremiumTier, rig.PremiumTier)
		for _, entity := range []string{"invoices", "orders"} {
			for range 10_000 {
				r.Put(rig.ParkedFor(entity, string(rig.Kibibyte)))
			}
		}
		r.Latency(drainRoundTrip)
		r.Primary.Break("invoices", rig.Disabled)
		var stop func()
		behind = append(behind, rig.Took(func() {
			stop = bySyphon(r)
			r.AwaitArrivals("orders", 10_000)
		}).Seconds())
		stop()
		unhindered = append(unhindered, 20_000/drainRate(b, 20_000, drainRoundTrip, bySyphon))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(behind), "behind-s")
	b.ReportMetric(median(unhindered), "no-fault-s")
}

func BenchmarkDrainScaling(b *testing.B) {
	var seconds [2]float64
	for b.Loop() {
		for i, count := range []int{10_000, 100_000} {
			seconds[i] += float64(count) / drainRate(b, count, drainRoundTrip, bySyphon)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(seconds[0]/float64(b.N), "10k-s")
	b.ReportMetric(seconds[1]/float64(b.N), "100k-s")
	b.ReportMetric(seconds[1]/seconds[0], "ratio")
}

// BenchmarkDrainMemory reports the most live heap that the syphon had at nine points of a drain.
// Its MaxBytes is one queue's share of the default.
func BenchmarkDrainMemory(b *testing.B) {
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 16 << 10
	var most [2]float64
	for b.Loop() {
		for i, count := range []int{10_000, 100_000} {
			drainRate(b, count, drainRoundTrip, func(r *rig.Rig) func() {
				before := liveHeap()
				s := r.Syphon(rig.SyphonOptions{MaxBytes: 64 << 20 / 10})
				for tenth := 9; tenth > 0; tenth-- {
					for r.Secondary.Depth(rig.FirstQueue) > count*tenth/10 {
						time.Sleep(time.Millisecond)
					}
					// The drain is held still, as garbage made during a collection would count as live.
					r.Latency(time.Second)
					time.Sleep(3 * drainRoundTrip)
					most[i] = max(most[i], liveHeap()-before)
					r.Latency(drainRoundTrip)
				}
				return func() { require.NoError(b, s.Close(r.Ctx)) }
			})
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(most[0]/(1<<20), "10k-MiB")
	b.ReportMetric(most[1]/(1<<20), "100k-MiB")
}

// liveHeap estimates from the heap profile the bytes in use that neither the fake nor the
// benchmark allocated.
func liveHeap() (bytes float64) {
	runtime.GC()
	n, _ := runtime.MemProfile(nil, false)
	records := make([]runtime.MemProfileRecord, n+100)
	n, _ = runtime.MemProfile(records, false)
	for _, record := range records[:n] {
		foreign := slices.ContainsFunc(record.Stack(), func(pc uintptr) bool {
			name := runtime.FuncForPC(pc).Name()
			return strings.Contains(name, "fakebus") || strings.Contains(name, "pairedns_test")
		})
		if inUse := float64(record.InUseBytes()); !foreign && inUse > 0 {
			size := inUse / float64(record.InUseObjects())
			bytes += inUse / (1 - math.Exp(-size/float64(runtime.MemProfileRate))) // undoes the sampling
		}
	}
	return bytes
}
