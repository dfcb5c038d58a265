package pair

import (
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/alias"
)

// DefaultPeekLimit takes 25 s at the default rate, which a person will still wait for.
const DefaultPeekLimit = 10_000

// PeekFirst returns the first message of a queue or its dead-letter queue, in any state, or nil.
func (b *Backlog) PeekFirst(ctx context.Context, path string) ([]byte, error) {
	return b.peekFirstOn(ctx, b.Secondary, path)
}

func (b *Backlog) peekFirstOn(ctx context.Context, e *endpoint.Endpoint, path string) ([]byte, error) {
	r := b.OpenReader(ctx, e, path)
	defer r.Close()
	page, err := r.PeekUntilSure(0, 1)
	if len(page) == 0 {
		return nil, err
	}
	return page[0], nil
}

// PeekDepth has 1 for "some".
func (b *Backlog) PeekDepth(ctx context.Context, e *endpoint.Endpoint, queue string) (mgmt.Depth, error) {
	parked, err := b.peekFirstOn(ctx, e, queue)
	if err != nil {
		return mgmt.Depth{}, err
	}
	dead, err := b.peekFirstOn(ctx, e, reader.DeadLetterPath(queue))
	return mgmt.Depth{Queue: queue, Parked: min(int64(len(parked)), 1), DeadLetters: min(int64(len(dead)), 1)}, err
}

// Oldest returns when the first message that is due was enqueued, or zero if there is none. It passes
// over scheduled messages, whose time is still to come, but over no more than --by-entity would read.
func (b *Backlog) Oldest(ctx context.Context, path string) (time.Time, error) {
	r := b.OpenReader(ctx, b.Secondary, path)
	defer r.Close()
	// The first message usually settles it, and a peek downloads every body, so the pages start small.
	for from, size, passed := int64(0), 1, 0; passed < DefaultPeekLimit; size = min(2*size, b.Pace.Batch()) {
		page, err := r.PeekUntilSure(from, size)
		if len(page) == 0 {
			return time.Time{}, err
		}
		for _, encoded := range page {
			label := alias.ReadLabel(encoded)
			if !label.Scheduled {
				return label.Enqueued.UTC(), nil
			}
			from = max(from, label.Sequence+1)
		}
		passed += len(page)
		b.Pace.Spend(len(page))
		if err := b.Pace.Wait(ctx); err != nil {
			return time.Time{}, err
		}
	}
	return time.Time{}, nil
}
