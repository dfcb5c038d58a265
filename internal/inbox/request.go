package inbox

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// tries bounds the requests of one settlement or renewal, and tryPause is the first pause between
	// them. That is enough to replace a link and then its connection, and takes under a second.
	tries    = 4
	tryPause = 100 * time.Millisecond
	// lockRetry is the pause before a settlement or renewal is tried anew. Ten fit in the shortest lock.
	lockRetry = 500 * time.Millisecond
	// answerWait is how long an answer is awaited from a side that seems to be down. A side that works
	// answers in that time from anywhere, even on a new connection.
	answerWait = 2 * time.Second
)

// use runs an operation for the application, which a side that is stopping waits for.
func (s *side) use(ctx context.Context, operation func(context.Context) error) error {
	if err := cmp.Or(s.stopped(), ctx.Err()); err != nil {
		return err
	}
	if err := s.users.Enter(); err != nil {
		return err
	}
	defer s.users.Leave()
	s.Dialer.AllowDial() // the application asks once, and the side may be back since the last refusal
	switch err := s.unlessStalled(ctx, operation); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case s.life.Err() != nil:
		return s.stopped()
	default:
		return fmt.Errorf("pairedns: %w", s.describe(err))
	}
}

// request makes a request of the entity's management node until it has an answer that another try
// would not change. err is that of an earlier try, if any.
func (s *side) request(ctx context.Context, err error, request func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	var backoff pace.Backoff
	var pause time.Duration
	for range tries {
		if failure.KindOf(err) == failure.Throttled {
			pause = pace.AtLeast(failure.Pause(err), nil)
		}
		if !failure.Wait(ctx, pause) {
			return ctx.Err()
		}
		if err = s.connect(ctx, err); err != nil {
			return err
		}
		err = request(ctx)
		if !transient(err) {
			break
		}
		pause = backoff.Next(tryPause, answerWait, nil)
	}
	return err
}

// connect waits for a connection. A side that is known to be down, or that has just timed out, is not
// awaited for long, nor again while the same dial may be going on: the caller has the other side's
// messages to get to.
func (s *side) connect(ctx context.Context, last error) error {
	s.in.mu.Lock()
	trouble := s.err
	if failure.KindOf(last) == failure.TimedOut {
		trouble = last
	}
	if trouble != nil && time.Since(s.awaited) >= s.Dialer.Timeout() {
		s.awaited = time.Now()
	}
	brief, cancel := context.WithDeadline(ctx, s.awaited.Add(answerWait))
	defer cancel()
	s.in.mu.Unlock()
	if trouble == nil {
		return s.Dialer.Connect(ctx, "")
	}
	err := s.Dialer.Connect(brief, "")
	if failure.KindOf(err) == failure.Abandoned {
		return trouble
	}
	s.in.mu.Lock()
	defer s.in.mu.Unlock()
	s.awaited = time.Time{}
	return err
}

// transient reports whether err is one that another try may not meet.
func transient(err error) bool {
	kind := failure.KindOf(err)
	endsByItself := kind.Outage() && kind != failure.Blocked
	return endsByItself || kind == failure.Throttled
}

// persist repeats an operation on a lock through an outage, while the lock lasts and stop is open.
func persist(ctx context.Context, stop <-chan struct{}, locked func() bool, operation func() error) error {
	for {
		err := operation()
		if !transient(err) || !locked() {
			return err
		}
		select {
		case <-time.After(lockRetry):
		case <-stop:
			return err
		case <-ctx.Done():
			return err
		}
	}
}

func before(t time.Time) func() bool { return func() bool { return time.Now().Before(t) } }
