package failover

import (
	"context"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/failure"
)

// A drainReport is what was seen of a backlog while some syphon emptied it.
type drainReport struct {
	// Parked is the most that the backlog was seen to hold.
	Parked       int64 `json:"parked"`
	DeadLettered int64 `json:"deadLettered"`
	// AtLeast is set if the queues could only be peeked at, which counts one message in each.
	AtLeast bool `json:"atLeast,omitempty"`
	Empty   bool `json:"empty"`
	// Seconds is how long the backlog took to empty once the entities were enabled.
	Seconds float64 `json:"seconds,omitempty"`
}

func (h *drainReport) PrintText() error {
	parked := "Parked: " + h.amount(h.Parked) + "."
	outcome := "The backlog was not seen to empty."
	if h.Empty {
		outcome = fmt.Sprintf("The backlog was empty %.1f s after the failback, with %d dead-lettered.", h.Seconds, h.DeadLettered)
	}
	_, err := fmt.Printf("\n%s %s\n", parked, outcome)
	return err
}

func (h *drainReport) amount(messages int64) string {
	if h.AtLeast && messages > 0 {
		return "at least " + output.Count(messages, "message")
	}
	return output.Count(messages, "message")
}

// A watch follows the depth of a backlog, and logs its progress. Its counts mean nothing while
// movedAt is zero, which it is until a poll succeeds. Parked never falls, and AtLeast stays once set.
type watch struct {
	*pair.Backlog
	drainReport

	deadBefore int64     // at the first poll
	parked     int64     // at the latest
	movedAt    time.Time // when the count last fell; a rise is the senders' work, not a syphon's
	saidAt     time.Time
	said       int64
}

// seen is nil if the backlog was never counted, which must not pass for an empty one.
func (w *watch) seen() *drainReport {
	if w.movedAt.IsZero() {
		return nil
	}
	return &w.drainReport
}

// depth counts the backlog if it may. The service's counts can be stale, so an empty backlog is
// also peeked at.
func (w *watch) depth(ctx context.Context) (parked, dead int64, err error) {
	if !w.AtLeast {
		counted, err := w.MeasureByListing(ctx)
		w.AtLeast = failure.LacksRight(err)
		if !w.AtLeast && (err != nil || counted.Parked > 0) {
			return counted.Parked, counted.DeadLetters, err
		}
		dead = counted.DeadLetters
	}
	err = w.EachQueue(ctx, func(queue string) error {
		peeked, err := w.PeekDepth(ctx, w.Secondary, queue)
		parked += peeked.Parked
		if w.AtLeast {
			dead += peeked.DeadLetters
		}
		return err
	})
	return parked, dead, err
}

func (w *watch) poll(ctx context.Context) (empty bool, err error) {
	parked, dead, err := w.depth(ctx)
	if err != nil {
		return false, err
	}
	w.record(parked, dead)
	if parked != w.said && time.Since(w.saidAt) >= pair.MaxPoll {
		w.said, w.saidAt = parked, time.Now()
		w.Log.Info("the backlog holds " + w.amount(parked))
	}
	return parked == 0, nil
}

func (w *watch) record(parked, dead int64) {
	if w.movedAt.IsZero() {
		w.deadBefore, w.movedAt = dead, time.Now()
	}
	if parked < w.parked {
		w.movedAt = time.Now()
	}
	w.parked = parked
	w.Parked, w.DeadLettered = max(w.Parked, parked), max(dead-w.deadBefore, 0)
}

func (w *watch) stalled() bool { return time.Since(w.movedAt) >= pair.ReminderInterval }

// follow polls until ctx ends.
func (w *watch) follow(ctx context.Context) {
	for ; ctx.Err() == nil; failure.Wait(ctx, pair.MaxPoll) {
		_, _ = w.poll(ctx) // awaitEmpty tells of trouble that lasts
	}
}

// awaitEmpty asks for attention if some of the messages have not gone home.
func (w *watch) awaitEmpty(ctx context.Context) error {
	begun := time.Now()
	remindAt := begun.Add(pair.ReminderInterval)
	for interval, failing := pair.FirstPoll, false; ; interval = pair.NextPoll(interval) {
		empty, err := w.poll(ctx)
		switch kind := failure.KindOf(err); {
		case empty:
			w.Empty, w.Seconds = true, time.Since(begun).Round(time.Millisecond).Seconds()
			w.Log.Info("the backlog is empty, but each sender parks until its own next ping, so run pairedns status again in a minute")
			return exit.Combine(pair.DeadLetteredWarning(uint64(w.DeadLettered)), w.CheckStranded(ctx, "message", pair.ParkedIn))
		case ctx.Err() != nil:
			return fmt.Errorf("the entities are enabled, but the backlog may not be empty: %w", context.Cause(ctx))
		case kind == failure.Denied, kind == failure.Missing:
			return fmt.Errorf("the entities are enabled, but the backlog cannot be watched: %w", err)
		case err != nil && !failing:
			w.Log.Warn("cannot tell whether the backlog is empty, and will keep trying", "cause", err)
		case err == nil && time.Now().After(remindAt) && w.stalled():
			remindAt = time.Now().Add(pair.ReminderInterval)
			w.Log.Info("still waiting: a syphon starts at its next ping, by default within a minute. If none runs, start pairedns syphon --until-empty",
				"parked", w.amount(w.parked))
		}
		failing = err != nil
		failure.Wait(ctx, interval)
	}
}
