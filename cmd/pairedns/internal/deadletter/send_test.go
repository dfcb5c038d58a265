package deadletter_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/reader"
)

const queue = "shop/x-servicebus-transfer/0"

// withDeadLetter returns a namespace whose backlog queue has one dead letter.
func withDeadLetter(t *testing.T) (*fakebus.Namespace, deadletter.Queue) {
	ns := fakebus.New("spare", nil)
	t.Cleanup(ns.Close)
	ns.CreateQueue(queue, &fakebus.QueueOptions{LockDuration: 30 * time.Second})
	encoded, err := (&amqp.Message{Data: [][]byte{nil}, ApplicationProperties: map[string]any{"x-ms-path": "orders"}}).MarshalBinary()
	require.NoError(t, err)
	require.NoError(t, ns.Put(queue, encoded))

	e, err := endpoint.FromConnectionString(ns.ConnectionString(), ns.ClientOptions())
	require.NoError(t, err)
	q := deadletter.Queue{Secondary: e, Name: queue, Timeout: 10 * time.Second}
	r, err := reader.Open(t.Context(), e, queue, q.Timeout)
	require.NoError(t, err)
	defer r.Close()
	link, err := r.Attach()
	require.NoError(t, err)
	require.NoError(t, link.Grant(1))
	deliveries, err := link.Receive(t.Context())
	require.NoError(t, err)
	require.NoError(t, r.Settle([]reader.Lock{deliveries[0].Lock}, reader.DeadLetter("Test", "")))
	return ns, q
}

func TestRedriveSitsOutThrottlingUpToAPoint(t *testing.T) {
	for name, c := range map[string]struct {
		throttles      int
		deadline, took time.Duration
		redriven       int
		err            string
	}{
		"for longer than a lock lasts": {throttles: 6, deadline: time.Hour, took: time.Minute, redriven: 1},
		"for too long":                 {throttles: 7, deadline: time.Hour, took: time.Minute, err: "server-busy"},
		"until it is interrupted":      {throttles: 7, deadline: 15 * time.Second, took: 15 * time.Second, err: "deadline exceeded"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ns, q := withDeadLetter(t)
				ns.Break(queue, fakebus.Fault{Error: "com.microsoft:server-busy", Times: c.throttles, Match: func(*amqp.Message) bool { return true }})
				ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
				defer cancel()

				begun := time.Now()
				result, err := q.Redrive(ctx, deadletter.Filter{})
				if c.err == "" {
					require.NoError(t, err)
				} else {
					require.ErrorContains(t, err, c.err)
				}
				require.InDelta(t, c.took, time.Since(begun), float64(time.Second))
				require.Equal(t, deadletter.Result{Redriven: c.redriven}, result)
				require.Equal(t, c.redriven, ns.Depth(queue))
				require.Len(t, ns.DeadLetters(queue), 1-c.redriven)
			})
		})
	}
}
