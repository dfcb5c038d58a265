package inbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// maxUnanswered bounds the renewals of one lock that are under way. At the shortest lock's pace
// that is 40 s of them.
const maxUnanswered = 16

// prepareEvery is well within the ten minutes after which the service detaches a link that is idle.
const prepareEvery = time.Minute

var (
	errRenewalOver = errors.New("it ran out after MaxLockRenewal")
	errNotRenewed  = errors.New("it could not be renewed in time")
)

// A renewer renews the lock on a message or a session.
type renewer struct {
	side   *side
	renew  func(context.Context) (lockedUntil time.Time, err error)
	wanted func() bool       // whether it is still to be renewed
	lost   func(cause error) // called at most once

	term lockterm.Term // the renewer's own after start

	settling atomic.Bool // set by the owner: from then on, a lock that has gone may have been settled
	ended    atomic.Bool // the lock is lost
	refused  atomic.Bool // the service has said so; otherwise that is a guess

	stop func()
}

// start costs no goroutine until the first renewal, which most messages never need.
func (rn *renewer) start() {
	rn.side.prepareRenewals()
	ctx, cancel := context.WithCancel(context.Background()) // renew ends with the side
	done := make(chan struct{})
	first := time.AfterFunc(time.Until(rn.term.Given.Add(rn.term.RenewEvery)), func() {
		defer close(done)
		cause := rn.run(ctx)
		rn.ended.Store(true)
		if ctx.Err() == nil && rn.side.life.Err() == nil {
			rn.lost(rn.side.describe(lockLost(cause)))
		}
	})
	rn.stop = func() {
		cancel()
		if !first.Stop() {
			<-done
		}
	}
}

// prepareRenewals opens the management links ahead of need, now and then. On a distant or slow side
// that would otherwise make the first renewal late.
func (s *side) prepareRenewals() {
	if last := s.prepared.Load(); last == nil || time.Since(*last) > prepareEvery {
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
func (rn *renewer) run(ctx context.Context) error {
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
			due = now.Add(rn.term.RenewEvery)
			if !rn.wanted() {
				why = errRenewalOver
			} else if len(unanswered) < maxUnanswered {
				r := &renewal{asked: now}
				unanswered = append(unanswered, r)
				requests.Go(func() {
					r.until, r.err = rn.renew(ctx)
					answers <- r
				})
			}
		}
		left := time.Until(rn.term.Ends)
		if left <= 0 {
			if len(unanswered) == 0 || !rn.mayHaveWorked(unanswered[0]) {
				return why
			}
			left = lockRetry
		}
		select {
		case r := <-answers:
			unanswered = slices.DeleteFunc(unanswered, func(other *renewal) bool { return other == r })
			rn.learn(r)
			switch {
			case rn.refused.Load():
				return r.err
			case r.err != nil:
				why, due = fmt.Errorf("%w: %w", errNotRenewed, r.err), deadline.Soonest(due, time.Now().Add(lockRetry))
			default:
				due = deadline.Soonest(due, time.Now().Add(rn.term.RenewEvery))
			}
		case <-time.After(min(time.Until(due), left)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// mayHaveWorked reports whether an unanswered renewal left in time, on a connection that is not silent.
func (rn *renewer) mayHaveWorked(r *renewal) bool {
	silence := min(time.Since(r.asked), time.Since(rn.side.reader.Heard()))
	return r.asked.Before(rn.term.Ends.Add(answerWait)) && silence < answerWait
}

func (rn *renewer) learn(r *renewal) {
	rn.refused.Store(failure.KindOf(r.err) == failure.LockLost)
	shouldBeOurs := rn.wanted() && !rn.settling.Load() && r.asked.Before(rn.term.Ends)
	lostEarly := rn.refused.Load() && shouldBeOurs
	rn.side.in.mu.Lock()
	defer rn.side.in.mu.Unlock()
	if lostEarly {
		rn.side.locks.NoteLostEarly()
	}
	if r.err == nil && r.asked.After(rn.term.Given) {
		rn.term = rn.side.locks.Term(r.asked, r.until)
	}
}
