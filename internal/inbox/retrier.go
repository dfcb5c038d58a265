package inbox

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
)

var errBackoffWithoutLocks = errors.New("pairedns: MaxBackoff tries a message again under its lock, and ReceiveModeReceiveAndDelete keeps none")

// A retrier runs the handlers of a processor that has a MaxBackoff, when [inboxplan.Retries] says.
type retrier struct {
	*processor

	mu    sync.Mutex // taken before the inbox's and the scheduler's
	rules *inboxplan.Retries[*retried]
	timer timer
}

// A retried is a job of the retrier. Each channel holds one token.
type retried struct {
	*job
	tryNow, giveUp chan struct{}
}

func newRetrier(p *processor) *retrier {
	r := &retrier{processor: p, rules: inboxplan.NewRetries[*retried](p.MaxConcurrent, p.MaxBackoff)}
	r.timer.ring = func() { r.tell(r.timer.rang) }
	return r
}

// tell changes the rules' state under the lock, and does what follows from that.
func (r *retrier) tell(event func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	event()
	plan := r.rules.Plan(time.Now())
	r.timer.set(plan.Next)
	for _, j := range plan.Try {
		signal(j.Item.tryNow)
	}
	for _, j := range plan.GiveUp {
		signal(j.Item.giveUp)
	}
	for _, j := range plan.Lend {
		j.Item.lendHandler()
	}
}

// tryUntilDone is [processor.try], repeated until the job succeeds, is given up, or loses its lock.
func (r *retrier) tryUntilDone(ctx context.Context, j *job) (err error) {
	s, signals := j.origin.side, &retried{j, make(chan struct{}, 1), make(chan struct{}, 1)}
	entry := &inboxplan.Job[*retried]{
		Item: signals, Side: s.index, Sequence: j.origin.sequence, GiveUpAt: time.Now().Add(r.MaxLockRenewal),
	}
	r.tell(func() { r.rules.Add(entry) })
	defer r.tell(func() { r.rules.Remove(entry) })

	// Before its first try a job waits on even without its lock. If it left, one message after another
	// would be taken to wait for a handler that hangs.
	var lockLost <-chan struct{}
	for ; ; lockLost = ctx.Done() {
		select {
		case <-signals.tryNow:
		case <-signals.giveUp:
			return err
		case <-lockLost:
		case <-r.taking.Done():
			return errNotStarted
		}
		if ctx.Err() != nil || j.origin.settledByApp() {
			return cmp.Or(err, context.Cause(ctx))
		}
		if err = r.try(ctx, j); err == nil {
			r.succeeded(entry)
			return nil
		}
		if !r.isFailure(err) || ctx.Err() != nil || j.origin.settledByApp() {
			return err
		}
		r.failed(entry, err)
	}
}

// succeeded and failed report outside the lock, as a logger may be slow.
func (r *retrier) succeeded(j *inboxplan.Job[*retried]) {
	var outageEnds bool
	r.tell(func() { outageEnds = r.rules.NoteSucceeded(time.Now(), j) })
	if outageEnds {
		r.in.sides[j.Side].Log.Info("pairedns: a handler has succeeded, so receiving is back at full speed")
	}
}

func (r *retrier) failed(j *inboxplan.Job[*retried], cause error) {
	var outageBegins bool
	r.tell(func() { outageBegins = r.rules.NoteFailed(time.Now(), j) })
	if outageBegins {
		r.report(r.in.sides[j.Side], "handlers keep failing, so receiving slows down until one succeeds", cause)
	}
}
