package rig

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// A SendFunc sends one message, with a context that could be cancelled.
type SendFunc func(m *Message) error

func (r *Rig) SDKSender(ns *fakebus.Namespace, queue string) *azservicebus.Sender {
	sender, err := r.Factory(ns).Client().NewSender(queue, nil)
	require.NoError(r, err)
	return sender
}

func (r *Rig) Warm(sender interface {
	SendMessage(context.Context, *Message, *azservicebus.SendMessageOptions) error
}) SendFunc {
	send := func(m *Message) error { return sender.SendMessage(r.Ctx, m, nil) }
	require.NoError(r, send(&Message{Body: Kibibyte}))
	return send
}

// ConsumeOrders receives and completes on the primary, with the plain SDK, until stop is called.
func (r *Rig) ConsumeOrders() (stop func()) {
	receiver, err := r.Factory(r.Primary).Client().NewReceiverForQueue("orders", nil)
	require.NoError(r, err)
	ctx, cancel := context.WithCancel(r.Ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for ctx.Err() == nil {
			messages, _ := receiver.ReceiveMessages(ctx, 200, nil) // the next call tries again
			for _, m := range messages {
				running.Go(func() { _ = receiver.CompleteMessage(r.Ctx, m, nil) }) // or it comes again
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// SendLive sends so many messages a second, each with a deadline of 1 s, until stop is called.
func (r *Rig) SendLive(s *pairedns.Sender, entity string, perSecond int) (stop func() (sent, failed int64)) {
	ctx, cancel := context.WithCancel(r.Ctx)
	var sent, failed atomic.Int64
	var running sync.WaitGroup
	running.Go(func() {
		for tick := time.Tick(time.Second / time.Duration(perSecond)); ctx.Err() == nil; <-tick {
			running.Go(func() {
				ctx, cancel := context.WithTimeout(r.Ctx, time.Second)
				defer cancel()
				if sent.Add(1); s.Send(ctx, entity, Text("live")) != nil {
					failed.Add(1)
				}
			})
		}
	})
	return func() (int64, int64) {
		cancel()
		running.Wait()
		return sent.Load(), failed.Load()
	}
}

// Recovery drains a backlog beside a consumer and 100 live sends a second.
func (r *Rig) Recovery(count int, drain func()) (perSecond float64, sent, failed int64) {
	r.Latency(2 * time.Millisecond)
	live := r.Pair(Options{SkipProvisioning: true})
	stopConsuming, stopSending := r.ConsumeOrders(), r.SendLive(live, "orders", 100)
	elapsed := Took(func() {
		drain()
		r.Drained()
	})
	sent, failed = stopSending()
	stopConsuming()
	return float64(count) / elapsed.Seconds(), sent, failed
}

func (r *Rig) Replicas(count int, o Options) (replicas []*pairedns.Sender) {
	for range count {
		o.EnableSyphon = true
		replicas = append(replicas, r.Pair(o))
	}
	return replicas
}
