package inbox

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// stall is the least silence for which a caller stops waiting for a side. The other side's
	// messages then still reach a consumer within a second.
	stall = 500 * time.Millisecond
	// longestWait bounds an operation, as a connection can be alive and yet leave one unanswered.
	// The usual lock has run out by then.
	longestWait = time.Minute
)

var (
	errStalled    = &failure.Error{Kind: failure.TimedOut, Err: errors.New("no answer yet, and the other side has messages")}
	errUnanswered = &failure.Error{Kind: failure.TimedOut, Err: errors.New("no answer within a minute")}
)

// A waiter is an operation that the application is waiting for.
type waiter struct {
	begun  time.Time
	cancel context.CancelCauseFunc
}

// stalls is what a side needs to tell that it keeps the application waiting. One timer serves all
// its waiters, as one for each would slow every settlement measurably.
type stalls struct {
	waiters    map[*waiter]struct{}
	watching   bool
	attachTime time.Duration // of the latest link: two round trips
	delivered  time.Time     // when a message last came
	stalledAt  time.Time     // when a waiter was last sent away
}

// unlessStalled runs an operation, and stops it if it would keep the caller from the other side's
// messages. Most consumers settle one message before they ask for the next, and would otherwise
// stand still for the whole timeout at the start of an outage.
func (s *side) unlessStalled(ctx context.Context, operation func(context.Context) error) error {
	w := &waiter{begun: time.Now()}
	ctx, w.cancel = context.WithCancelCause(ctx)
	defer w.cancel(nil)
	if !s.admit(w) {
		return errStalled
	}
	err := operation(ctx)
	s.in.mu.Lock()
	delete(s.waiters, w)
	s.in.mu.Unlock()
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// admit begins to watch w, unless the side has stalled already.
func (s *side) admit(w *waiter) bool {
	s.in.mu.Lock()
	defer s.in.mu.Unlock()
	if s.silentSinceStall() && s.stalled(w) {
		s.stalledAt = time.Now()
		return false
	}
	s.waiters[w] = struct{}{}
	if !s.watching {
		s.watching = true
		time.AfterFunc(stall, s.watchWaiters)
	}
	return true
}

func (s *side) watchWaiters() {
	s.in.mu.Lock()
	defer s.in.mu.Unlock()
	for w := range s.waiters {
		if s.stalled(w) {
			s.stalledAt = time.Now()
			w.cancel(errStalled)
		} else if time.Since(w.begun) >= longestWait {
			w.cancel(errUnanswered)
		}
	}
	if s.watching = len(s.waiters) > 0; s.watching {
		time.AfterFunc(stall/10, s.watchWaiters)
	}
}

// stalled reports whether the side has been silent too long for w, or still is since it was for
// an earlier waiter, while another side has work. Silence alone may be a slow moment. It is called
// under the lock.
func (s *side) stalled(w *waiter) bool {
	if p := s.in.processor; p != nil && p.sessions { // what follows in a session depends on the answer
		return false
	}
	silence := min(time.Since(w.begun), time.Since(s.reader.Heard()))
	tooLong := silence >= max(stall, 2*s.attachTime) || s.silentSinceStall()
	delivering := func(other *side) bool { return other != s && time.Since(other.delivered) < s.Dialer.Timeout() }
	return tooLong && slices.ContainsFunc(s.in.sides[:], delivering)
}

func (s *side) silentSinceStall() bool {
	return !s.stalledAt.IsZero() && !s.reader.Heard().After(s.stalledAt)
}
