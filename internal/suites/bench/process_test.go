package bench

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const handlers = 64

// A contender consumes a queue until ctx ends.
type contender struct {
	queue string
	run   func(ctx context.Context)
}

// race has ours and the SDK's empty their queues in turn, once stock has filled them, and reports their rates.
func race(b *testing.B, r *rig.Rig, ours, sdk contender, stock func(queue string) (count int)) {
	var seconds [2]float64
	var count int
	for b.Loop() {
		for i, c := range []contender{ours, sdk} {
			count = stock(c.queue)
			ctx, stop := context.WithCancel(r.Ctx)
			var running sync.WaitGroup
			seconds[i] += rig.Took(func() {
				running.Go(func() { c.run(ctx) })
				require.NoError(b, r.Primary.WaitDepth(r.Ctx, c.queue, 0))
				require.NoError(b, r.Secondary.WaitDepth(r.Ctx, c.queue, 0))
			}).Seconds()
			stop()
			running.Wait()
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N*count)/seconds[0], "ours/s")
	b.ReportMetric(float64(b.N*count)/seconds[1], "sdk/s")
	b.ReportMetric(seconds[1]/seconds[0], "ratio")
}

func atEachRoundTrip(b *testing.B, options *fakebus.QueueOptions, run func(b *testing.B, r *rig.ReceiverRig)) {
	for _, roundTrip := range []time.Duration{2 * time.Millisecond, 20 * time.Millisecond} {
		b.Run(fmt.Sprint("roundtrip=", roundTrip), func(b *testing.B) {
			r := rig.New(b, nil, nil).WithStandby()
			for _, ns := range []*fakebus.Namespace{r.Primary, r.Secondary} {
				ns.CreateQueue("orders", options)
				ns.CreateQueue("invoices", options)
			}
			r.Latency(roundTrip)
			run(b, r)
		})
	}
}

func put(r *rig.Rig, ns *fakebus.Namespace, queue string, session *string, count int) {
	encoded, err := (&amqp.Message{Data: [][]byte{rig.Kibibyte}, Properties: &amqp.MessageProperties{GroupID: session}}).MarshalBinary()
	require.NoError(r, err)
	for range count {
		require.NoError(r, ns.Put(queue, encoded))
	}
}

// BenchmarkProcess empties the primary's queue with handlers that do nothing, beside an idle standby.
func BenchmarkProcess(b *testing.B) {
	const count = 6000
	for _, pool := range []struct {
		name      string
		readAhead bool
	}{{"free-workers", false}, {"reads-ahead", true}} {
		b.Run("pool="+pool.name, func(b *testing.B) {
			atEachRoundTrip(b, nil, func(b *testing.B, r *rig.ReceiverRig) {
				plain, err := r.This.Factory.Client().NewReceiverForQueue("invoices", nil)
				require.NoError(b, err)
				race(b, r.Rig, contender{"orders", func(ctx context.Context) {
					nothing := func(context.Context, *rig.ReceivedMessage) error { return nil }
					assert.NoError(b, r.Process(ctx, nothing, &pairedns.ProcessOptions{MaxConcurrent: handlers}))
				}}, contender{"invoices", func(ctx context.Context) { workerPool(ctx, b, plain, pool.readAhead) }}, func(queue string) int {
					put(r.Rig, r.Primary, queue, nil, count)
					return count
				})
			})
		})
	}
}

// workerPool asks for as many messages as it has free workers, and each worker completes its own.
// With readAhead it always asks for a whole pool's worth, which then lie locked until workers are free.
func workerPool(ctx context.Context, b *testing.B, receiver *azservicebus.Receiver, readAhead bool) {
	busy := make(chan struct{}, handlers)
	var workers sync.WaitGroup
	defer workers.Wait()
	for ctx.Err() == nil {
		want := handlers
		if !readAhead {
			busy <- struct{}{} // waits for one to be free
			<-busy
			want -= len(busy)
		}
		messages, err := receiver.ReceiveMessages(ctx, want, &azservicebus.ReceiveMessagesOptions{TimeAfterFirstMessage: time.Millisecond})
		assert.True(b, err == nil || ctx.Err() != nil, "%v", err)
		for _, m := range messages {
			busy <- struct{}{}
			workers.Go(func() {
				assert.NoError(b, receiver.CompleteMessage(context.WithoutCancel(ctx), m, nil))
				<-busy
			})
		}
	}
}

// BenchmarkProcessSessions empties sessions on both sides, many short ones and a few long ones.
func BenchmarkProcessSessions(b *testing.B) {
	for _, shape := range []struct{ sessions, length int }{{100, 10}, {16, 100}} {
		b.Run(fmt.Sprintf("sessions=%d/length=%d", 2*shape.sessions, shape.length), func(b *testing.B) {
			atEachRoundTrip(b, &fakebus.QueueOptions{RequiresSession: true}, func(b *testing.B, r *rig.ReceiverRig) {
				race(b, r.Rig, contender{"orders", func(ctx context.Context) {
					nothing := func(context.Context, *pairedns.Session, *rig.ReceivedMessage) error { return nil }
					assert.NoError(b, r.ProcessSessions(ctx, nothing, &pairedns.ProcessOptions{MaxConcurrent: handlers}))
				}}, contender{"invoices", func(ctx context.Context) {
					busy := make(chan struct{}, handlers)
					var loops sync.WaitGroup
					loops.Go(func() { acceptLoop(ctx, b, r.This.Factory.Client(), busy, shape.length) })
					loops.Go(func() { acceptLoop(ctx, b, r.Other.Factory.Client(), busy, shape.length) })
					loops.Wait()
				}}, func(queue string) int {
					for i := range shape.sessions {
						put(r.Rig, r.Primary, queue, new(fmt.Sprint("p", i)), shape.length)
						put(r.Rig, r.Secondary, queue, new(fmt.Sprint("s", i)), shape.length)
					}
					return 2 * shape.sessions * shape.length
				})
			})
		})
	}
}

// acceptLoop gives each session a goroutine, which receives up to ten messages at once and completes
// them in turn. It is told how long a session is, which spares it the wait at the end of each.
func acceptLoop(ctx context.Context, b *testing.B, client *azservicebus.Client, busy chan struct{}, length int) {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	for {
		busy <- struct{}{}
		session, err := client.AcceptNextSessionForQueue(ctx, "invoices", nil)
		if err != nil {
			assert.Error(b, ctx.Err(), "%v", err)
			return
		}
		sessions.Go(func() {
			defer func() { <-busy }()
			ctx := context.WithoutCancel(ctx)
			for left := length; left > 0; {
				messages, err := session.ReceiveMessages(ctx, min(left, 10), nil)
				if !assert.NoError(b, err) {
					return
				}
				for _, m := range messages {
					assert.NoError(b, session.CompleteMessage(ctx, m, nil))
				}
				left -= len(messages)
			}
			assert.NoError(b, session.Close(ctx))
		})
	}
}
