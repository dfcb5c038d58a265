package main

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

// The time between looks at a backlog that is not empty. It grows, since each look is billed.
const (
	firstLook = 50 * time.Millisecond
	maxLook   = 2 * time.Second
)

// awaitEmpty returns once a whole round of the queues has found nothing. It peeks, which needs no
// Manage right and shows locked and deferred messages too.
func (b *backlog) awaitEmpty(ctx context.Context, log *slog.Logger) error {
	for failing := false; ; {
		found := false
		err := b.each(func(queue string) error {
			waited, err := b.awaitQueue(ctx, queue)
			found = found || waited
			return err
		})
		switch kind := failure.KindOf(err); {
		case err == nil && !found:
			return nil
		case ctx.Err() != nil:
			return fmt.Errorf("the backlog may not be empty: %w", context.Cause(ctx))
		case kind == failure.Denied, kind == failure.Missing:
			return err
		case err != nil:
			if !failing {
				log.Warn("cannot tell whether the backlog is empty, and will keep trying", "cause", err)
			}
			failure.Wait(ctx, maxLook)
		}
		failing = err != nil
	}
}

func (b *backlog) awaitQueue(ctx context.Context, queue string) (waited bool, err error) {
	r, err := b.open(ctx, queue)
	if err != nil {
		return false, err
	}
	defer r.Close()
	for interval := firstLook; ; interval = min(interval+interval/4, maxLook) {
		if page, err := r.Peek(0, 1); len(page) == 0 {
			return waited, err
		}
		waited = true
		failure.Wait(ctx, interval)
	}
}
