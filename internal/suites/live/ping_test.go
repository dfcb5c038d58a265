package live_test

import (
	"context"
	"slices"
	"sync"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

// A pingFinding is what the service does with a ping. Neither is a failure.
type pingFinding string

const (
	pingsDelivered pingFinding = "PINGS ARE DELIVERED: receivers must skip them with pairedns.IsPing, or senders set ProbeWithoutPings"
	pingsSwallowed pingFinding = "PINGS ARE NOT DELIVERED: the service accepted a ping, and no receiver saw it"
)

// observePings runs no syphon, so that nothing but an accepted ping can fail the queue back.
func observePings(r *rig) pingFinding {
	p := r.pair(backlogQueues, false)
	p.disable()

	// A ping lives for a second, so the receiver must be waiting already.
	var (
		receiver sync.WaitGroup
		seen     []*received
		err      error
	)
	ctx, cancel := context.WithCancel(r.ctx)
	defer receiver.Wait()
	defer cancel()
	receiver.Go(func() { seen, err = r.primary.receiveThrough(ctx, p.queue, "after-the-ping") })
	p.enable()
	p.send(text("after-the-ping"))
	receiver.Wait()
	require.NoError(r, err)

	// One that was stored, but expired before the receiver came to it, is a dead letter.
	expired := r.primary.peek(p.queue, &azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter})
	if slices.ContainsFunc(append(seen, expired...), pairedns.IsPing) {
		return pingsDelivered
	}
	return pingsSwallowed
}
