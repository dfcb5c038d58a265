package inbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/deadline"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/lockterm"
)

// maxUnanswered bounds the renewals of one lock that are under way.
const maxUnanswered = 16

var (
	errRenewalOver = errors.New("it ran out after MaxLockRenewal")
	errNotRenewed  = errors.New("it could not be renewed in time")
)

// A keeper renews the lock on a message or a session.
type keeper struct {
	side   *side
	renew  func(context.Context) (lockedUntil time.Time, err error)
	wanted func() bool       // whether it is still to be renewed
	lost   func(cause error) // called at most once

	term lockterm.Term // the keeper's own after start

	settling atomic.Bool // set by the owner: from then on, a lock that has gone may have been settled
	ended    atomic.Bool // the lock is lost
	refused  atomic.Bool // the service has said so; otherwise that is a guess

	stop func()
}

// start costs no goroutine until the first renewal, which most messages never need.
func (k *keeper) start() {
	k.side.prepareRenewals()
	ctx, cancel := context.WithCancel(context.Background()) // renew ends with the side
	done := make(chan struct{})
	first := time.AfterFunc(time.Until(k.term.Given.Add(k.term.RenewEvery)), func() {
		defer close(done)
		cause := k.run(ctx)
		k.ended.Store(true)
		if ctx.Err() == nil && k.side.life.Err() == nil {
			k.lost(k.side.describe(lockLost(cause)))
		}
	})
	k.stop = func() {
		cancel()
		if !first.Stop() {
			<-done
		}
	}
}

// prepareRenewals opens the management links ahead of need, now and then. On a distant or slow side
// that would otherwise make the first renewal late.
func (s *side) prepareRenewals() {
	if last := s.prepared.Load(); last == nil || time.Since(*last) > time.Minute {
		s.prepared.Store(new(time.Now()))
		s.reader.Prepare()
	}
}

// A renewal is one request, and then its answer.
type renewal struct {
	asked, until time.Time
	err          error
}

// run returns what ended the lock, unless ctx ends first. It renews on time even while earlier
// renewals are unanswered: on a slow link their answers are behind messages, but they have worked.
func (k *keeper) run(ctx context.Context) error {
	var requests sync.WaitGroup
	defer requests.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan *renewal, maxUnanswered)
	var unanswered []*renewal
	var due time.Time
	why := errNotRenewed
	for {
		if now := time.Now(); !now.Before(due) {
			due = now.Add(k.term.RenewEvery)
			if !k.wanted() {
				why = errRenewalOver
			} else if len(unanswered) < maxUnanswered {
				r := &renewal{asked: now}
				unanswered = append(unanswered, r)
				requests.Go(func() {
					r.until, r.err = k.renew(ctx)
					answers <- r
				})
			}
		}
		left := time.Until(k.term.Ends)
		if left <= 0 {
			if len(unanswered) == 0 || !k.mayHaveWorked(unanswered[0]) {
				return why
			}
			left = stall
		}
		select {
		case r := <-answers:
			unanswered = slices.DeleteFunc(unanswered, func(other *renewal) bool { return other == r })
			k.learn(r)
			switch {
			case k.refused.Load():
				return r.err
			case r.err != nil:
				why, due = fmt.Errorf("%w: %w", errNotRenewed, r.err), deadline.Soonest(due, time.Now().Add(stall))
			default:
				due = deadline.Soonest(due, time.Now().Add(k.term.RenewEvery))
			}
		case <-time.After(min(time.Until(due), left)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// mayHaveWorked reports whether an unanswered renewal left in time, on a connection that is not silent.
func (k *keeper) mayHaveWorked(r *renewal) bool {
	silence := min(time.Since(r.asked), time.Since(k.side.reader.Heard()))
	return r.asked.Before(k.term.Ends.Add(answerWait)) && silence < answerWait
}

func (k *keeper) learn(r *renewal) {
	k.refused.Store(failure.KindOf(r.err) == failure.LockLost)
	lostEarly := k.refused.Load() && k.wanted() && !k.settling.Load() && r.asked.Before(k.term.Ends)
	k.side.in.mu.Lock()
	defer k.side.in.mu.Unlock()
	if lostEarly {
		k.side.locks.LostEarly()
	}
	if r.err == nil && r.asked.After(k.term.Given) {
		k.term = k.side.locks.Term(r.asked, r.until)
	}
}
