package syphon

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
)

// stall is how long a drain stands still before it says what it waits for. It is longer than the
// pause between two polls, so one slow batch is not remarked on.
const stall = 3 * time.Second

// A drain watches a syphon empty a backlog.
type drain struct {
	*pair.Backlog
	status func() *pairedns.SyphonStatus

	done    uint64    // messages, at the last poll
	movedAt time.Time // when that last changed
	said    string
	saidAt  time.Time
}

// await returns once a whole pass over the queues has found nothing, whichever syphon did the work.
// It peeks, which needs no Manage right and shows locked and deferred messages too.
func (d *drain) await(ctx context.Context) error {
	d.movedAt = time.Now()
	for failing := false; ; {
		found := false
		err := d.EachQueue(ctx, func(queue string) error {
			waited, err := d.awaitQueue(ctx, queue)
			found = found || waited
			return err
		})
		switch kind := failure.KindOf(err); {
		case err == nil && !found:
			if keepWaiting := d.recheckByCounts(ctx); !keepWaiting {
				return nil
			}
			failure.Wait(ctx, pair.MaxPoll)
		case ctx.Err() != nil:
			return fmt.Errorf("the backlog may not be empty: %w", context.Cause(ctx))
		case kind == failure.Denied, kind == failure.Missing:
			return err
		case err != nil:
			if !failing {
				d.Log.Warn("cannot tell whether the backlog is empty, and will keep trying", "cause", err)
			}
			failure.Wait(ctx, pair.MaxPoll)
		}
		failing = err != nil
	}
}

func (d *drain) awaitQueue(ctx context.Context, queue string) (waited bool, err error) {
	r := d.OpenReader(ctx, d.Secondary, queue)
	defer r.Close()
	for interval := pair.FirstPoll; ; interval = pair.NextPoll(interval) {
		page, err := r.PeekUntilSure(0, 1)
		if len(page) == 0 {
			return waited, err
		}
		waited = true
		d.explain(queue, alias.ReadLabel(page[0]))
		failure.Wait(ctx, interval)
	}
}

// recheckByCounts asks the service for messages that the peeks did not show, as they may not in a
// partitioned queue. Counts can be stale, so they keep the drain going only while the syphon moves.
func (d *drain) recheckByCounts(ctx context.Context) (keepWaiting bool) {
	contents, err := d.MeasureByListing(ctx)
	if err != nil || contents.Parked == 0 { // without the Manage right, the peeks stand
		return false
	}
	if _, still := d.poll(); still < d.Timeout {
		return true
	}
	d.Log.Warn("the secondary still counts parked messages, which no peek shows: see pairedns status", "parked", contents.Parked)
	return false
}

// poll returns the syphon's status, and for how long it has finished with no message.
func (d *drain) poll() (status *pairedns.SyphonStatus, still time.Duration) {
	status = d.status()
	if done := status.Delivered + status.DeadLettered; done != d.done {
		d.done, d.movedAt = done, time.Now()
	}
	return status, time.Since(d.movedAt)
}

// explain says why the drain stands still, if it does, given the first message of a queue.
func (d *drain) explain(queue string, first alias.Label) {
	status, still := d.poll()
	if still < stall {
		return
	}
	var reason string
	detail := slog.String("queue", queue)
	switch {
	case status.Blocked != nil:
		reason, detail = "waiting, as messages cannot move", slog.Any("cause", status.Blocked)
	case status.Waiting:
		reason = "waiting for another syphon, which holds the lease; if it has crashed, this one takes over within 2 minutes"
	case status.Held > 0:
		reason = "waiting for the primary to take the messages in hand"
	case first.Deferred:
		reason = "waiting for deferred messages to be tried again"
	default:
		reason = "waiting for messages that another receiver has locked; if it has crashed, its locks run out, usually within a minute"
	}
	if reason != d.said || time.Since(d.saidAt) >= pair.ReminderInterval {
		d.said, d.saidAt = reason, time.Now()
		d.Log.Info(reason, detail)
	}
}
