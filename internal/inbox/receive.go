package inbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// A call is a Receive that is waiting.
type call struct {
	want   int
	failed [inboxplan.Sides]bool // the sides that could not attach when they last tried, during the call
	ready  int                   // as last noted
	wake   chan struct{}
}

// noteReady wakes the call when it has its first message, and when it has all.
func (c *call) noteReady(ready int) {
	hasFirst, hasAll := c.ready == 0 && ready > 0, ready >= c.want
	if hasFirst || hasAll {
		signal(c.wake)
	}
	c.ready = ready
}

// Receive waits for a message, and then for as long as linger for the rest of those it wants.
// Concurrent calls are served one after another.
func (in *Inbox) Receive(ctx context.Context, want int, linger time.Duration) ([]*Message, error) {
	if err := cmp.Or(in.running.Err(), ctx.Err()); err != nil {
		return nil, err
	}
	select {
	case in.serving <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	batch, err := in.serve(ctx, want, linger)
	<-in.serving
	if err != nil {
		return nil, err
	}
	messages := make([]*Message, len(batch))
	for i, d := range batch {
		messages[i] = d.message
		in.origins.remember(d.message, d.origin)
	}
	if in.options.Delete {
		deleteForCall(ctx, batch)
	}
	return messages, nil
}

func (in *Inbox) serve(ctx context.Context, want int, linger time.Duration) ([]lockedMessage, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.processor != nil {
		return nil, errInUse
	}
	in.start()
	in.call = &call{want: want, wake: make(chan struct{}, 1)}
	in.flow.BeginCall(time.Now(), want, linger, deadline.Of(ctx))
	in.step()

	count, err := in.await(ctx, in.call, linger)
	in.call = nil
	batch := make([]lockedMessage, count)
	for i, a := range in.flow.EndCall(time.Now(), count) {
		batch[i] = a.Item
		if in.options.Delete {
			_ = in.sides[a.Side].users.Enter() // a side that has stopped has nothing ready; deleteForCall leaves
		}
	}
	in.step()
	return batch, err
}

// await returns how many messages the call gets, or why it gets none. It unlocks while it waits.
func (in *Inbox) await(ctx context.Context, c *call, linger time.Duration) (int, error) {
	var lingered <-chan time.Time
	for due := false; ; {
		count, waitOver := in.flow.ReadyCount(), due || ctx.Err() != nil
		switch {
		case in.running.Err() != nil:
			return 0, in.running.Err()
		case count >= c.want, count > 0 && waitOver:
			return min(count, c.want), nil
		case count > 0 && lingered == nil:
			lingered = time.After(linger)
		case count == 0:
			if err := in.failure(ctx, c); err != nil {
				return 0, err
			}
		}
		in.mu.Unlock()
		select {
		case <-c.wake:
		case <-lingered:
			due = true
		case <-ctx.Done():
		case <-in.running.Done():
		}
		in.mu.Lock()
	}
}

// failure tells why a call that has no messages must end, if it must. A side that failed before
// the call began is tried again first, which also paces a caller that loops on errors.
func (in *Inbox) failure(ctx context.Context, c *call) error {
	allFailedNow := true
	for i, s := range in.sides {
		if s.state() == nil {
			return ctx.Err()
		}
		allFailedNow = allFailedNow && (c.failed[i] || s.stopped() != nil)
	}
	switch {
	case allFailedNow:
		return in.bothDown()
	case ctx.Err() != nil:
		return fmt.Errorf("pairedns: %w, with every side of %s down: %w", ctx.Err(), in.options.Path, in.causes())
	}
	return nil
}

func (in *Inbox) bothDown() error {
	return fmt.Errorf("pairedns: cannot receive from %s on any side: %w", in.options.Path, in.causes())
}

// causes leaves out a secondary that was not given, whose code would be taken for the primary's.
func (in *Inbox) causes() error {
	primary, secondary := in.sides[0].state(), in.sides[standby].state()
	if errors.Is(in.sides[standby].Gate.Err(), errNoSecondary) {
		return primary
	}
	return fmt.Errorf("%w; %w", primary, secondary)
}
