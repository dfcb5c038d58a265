package inbox

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// stall is the least silence for which a caller stops waiting for a side.
	stall = 500 * time.Millisecond
	// longestWait bounds an operation, as a connection can be alive and yet leave one unanswered.
	longestWait = time.Minute
)

var (
	errStalled    = &failure.Error{Kind: failure.TimedOut, Err: errors.New("no answer yet, and the other side has messages")}
	errUnanswered = &failure.Error{Kind: failure.TimedOut, Err: errors.New("no answer within a minute")}
)

// unlessStalled runs an operation, and stops it if it would keep the caller from the other side's
// messages. Most consumers settle one message before they ask for the next, and would otherwise
// stand still for the whole timeout at the start of an outage.
func (s *side) unlessStalled(ctx context.Context, operation func(context.Context) error) error {
	begun := time.Now()
	if s.stalledAt.Load() != nil && s.stalled(begun) {
		return errStalled
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var check func()
	check = func() {
		switch {
		case ctx.Err() != nil:
		case s.stalled(begun):
			cancel(errStalled)
		case time.Since(begun) >= longestWait:
			cancel(errUnanswered)
		default:
			time.AfterFunc(stall/5, check)
		}
	}
	defer time.AfterFunc(stall, check).Stop()
	err := operation(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// stalled reports whether the side has been silent too long for an operation, or still is since
// an earlier one, while another side has work. Silence alone may be a slow moment.
func (s *side) stalled(begun time.Time) bool {
	s.in.mu.Lock()
	defer s.in.mu.Unlock()
	heard := s.conn.Heard() // a side that has delivered has had a connection
	if at := s.stalledAt.Load(); at != nil && heard.After(*at) {
		s.stalledAt.Store(nil)
	}
	if s.stalledAt.Load() == nil && min(time.Since(begun), time.Since(heard)) < max(stall, 2*s.attachTime) {
		return false
	}
	if !slices.ContainsFunc(s.in.sides, func(other *side) bool { return other != s && time.Since(other.delivered) < timeout }) {
		return false
	}
	s.stalledAt.Store(new(time.Now()))
	return true
}
