package live_test

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/bus/links"
)

func sizeLimits(r *rig) {
	p := r.pair(backlogQueues, true)
	limits := p.linkLimits()
	r.Logf("the primary's link allows %d bytes for a message and %d for a batch", limits.Message, limits.Batch)
	require.GreaterOrEqual(r, limits.Batch, uint64(256<<10), "the least of any tier")
	require.GreaterOrEqual(r, limits.Message, limits.Batch)

	err := p.entity.SendMessage(r.ctx, &azservicebus.Message{Body: make([]byte, limits.Message)}, nil)
	require.ErrorIs(r, err, pairedns.ErrMessageTooLarge)

	batch, ids := p.fullBatch(limits.Batch)
	require.NoError(r, p.entity.SendMessageBatch(r.ctx, batch, nil))
	require.Equal(r, ids, idsOf(r.primary.peek(p.queue, nil)), "the primary takes a full batch")

	// With its aliases the batch is over the limit, so it is parked in parts.
	require.NoError(r, p.sender.FailOver(p.queue))
	require.NoError(r, p.entity.SendMessageBatch(r.ctx, batch, nil))
	require.Equal(r, ids, idsOf(p.parked()))
	require.NoError(r, p.sender.FailBack(p.queue))
	p.awaitSyphon()
	require.Equal(r, slices.Concat(ids, ids), idsOf(r.primary.peek(p.queue, nil)))
}

func (p *pair) linkLimits() links.Limits {
	life, end := context.WithCancel(p.ctx)
	pool := links.NewPool(life, p.primary.endpoint, requestTimeout, 1)
	defer pool.Wait()
	defer end()
	require.NoError(p, pool.Do(life, links.Call{Entity: p.queue}))
	limits, known := pool.Limits(p.queue)
	require.True(p, known)
	return limits
}

// fullBatch adds ever smaller messages until not even the smallest fits.
func (p *pair) fullBatch(limit uint64) (batch *pairedns.MessageBatch, ids []string) {
	batch, err := p.entity.NewMessageBatch(p.ctx, &azservicebus.MessageBatchOptions{MaxBytes: limit})
	require.NoError(p, err)
	for size := 32 << 10; size > 0; {
		id := fmt.Sprint("part-", len(ids))
		err := batch.AddMessage(&azservicebus.Message{MessageID: &id, Body: make([]byte, size)}, nil)
		if errors.Is(err, pairedns.ErrMessageTooLarge) {
			size /= 2
			continue
		}
		require.NoError(p, err)
		ids = append(ids, id)
	}
	require.InDelta(p, limit, batch.NumBytes(), 100)
	return batch, ids
}
