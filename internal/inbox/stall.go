package inbox

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

// stall is the least silence for which a caller stops waiting for a side.
const stall = 500 * time.Millisecond

var errStalled = errors.New("it has gone silent while the other side delivers, so its answer was not awaited")

// unlessStalled runs an operation, and stops it if it would keep the caller from the other side's
// messages. Most consumers settle one message before they ask for the next, and would otherwise
// stand still for the whole timeout at the start of an outage.
func (s *side) unlessStalled(ctx context.Context, operation func(context.Context) error) error {
	stalled := &failure.Error{Kind: failure.TimedOut, Err: errStalled}
	begun := time.Now()
	if s.stalled(begun) {
		return stalled
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var check func()
	check = func() {
		switch {
		case ctx.Err() != nil:
		case s.stalled(begun):
			cancel(errStalled)
		default:
			time.AfterFunc(stall/5, check)
		}
	}
	defer time.AfterFunc(stall, check).Stop()
	err := operation(ctx)
	if err != nil && errors.Is(context.Cause(ctx), errStalled) {
		return stalled
	}
	return err
}

// stalled reports whether the side has been silent too long for an operation, or still is since
// an earlier one, while another side has work. Silence alone may be a slow moment.
func (s *side) stalled(begun time.Time) bool {
	s.in.mu.Lock()
	defer s.in.mu.Unlock()
	heard := s.conn.Heard() // a side that has delivered has had a connection
	silence := min(time.Since(begun), time.Since(heard))
	if silence < max(stall, 2*s.attachTime) && heard.After(s.stalledAt) {
		return false
	}
	if !slices.ContainsFunc(s.in.sides, func(other *side) bool { return other != s && time.Since(other.delivered) < timeout }) {
		return false
	}
	s.stalledAt = time.Now()
	return true
}
