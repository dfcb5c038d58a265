package links

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/message"
)

// A Call is one attempt on an entity.
type Call struct {
	Entity string
	// Run uses the link, perhaps after Do has returned. If it is nil, Message is sent; and without
	// either the link is only attached.
	Run     func(context.Context, *Link) error
	Message *message.Message
	// Record, if set, is told the result exactly once, even when that comes after the caller has
	// left: this is how impatient callers still show that an entity is silent. It must not block
	// or use the pool.
	Record func(error)
	// GiveUp, when closed, ends the wait as the context does.
	GiveUp <-chan struct{}
	// Until, if set, ends the wait as a deadline of the context would, and allocates nothing.
	Until time.Time
	// RetryTimeout makes the call once more after a timeout, on a fresh connection, as the first
	// may only have been half dead. Record is not told of the first, whose Run may still be going.
	RetryTimeout bool
}

// Do makes the call, and once more on a new link if the first had gone stale. Its error is a
// *failure.Error, of kind Abandoned if the caller stopped waiting.
func (p *Pool) Do(ctx context.Context, call Call) error {
	if call.Record == nil {
		call.Record = func(error) {}
	}
	for renew, redial := true, call.RetryTimeout; ; {
		a := p.newAttempt(call)
		failed := p.try(ctx, a)
		a.until.Stop()
		switch state := a.state.Load(); {
		case state == orphaned:
			return failed
		case failed == nil:
			call.Record(nil)
			p.recycle(a)
			return nil
		case redial && failed.Kind == failure.TimedOut:
			redial = false
			p.avoid(a.link)
		case renew && state != overtaken && a.stale(failed): // an overtaken Run is still going
			renew = false
			if failure.Closing(failed) {
				p.avoid(a.link)
			}
		default:
			if failed.Kind == failure.Failed { // the SDK reconnects too, and so finds a name that has moved
				p.Redial(call.Entity, time.Now().Add(-p.timeout))
			}
			call.Record(failed)
			return failed
		}
	}
}

// The states of an attempt, which settle who records its result.
const (
	awaited int32 = iota
	finished
	orphaned  // the caller left, and the attempt records
	overtaken // the link ended, and the caller records
)

type attempt struct {
	call  Call
	link  *Link
	warm  bool
	turn  uint64 // its place among the link's attempts
	begun time.Time
	over  atomic.Bool
	state atomic.Int32
	done  chan *failure.Error
	until *time.Timer
	// unwatched is set once Run has returned and no watchdog can still look at the attempt.
	unwatched bool
}

func (p *Pool) newAttempt(call Call) *attempt {
	a, ok := p.spare.Get().(*attempt)
	if !ok {
		a = &attempt{done: make(chan *failure.Error, 1), until: time.NewTimer(time.Hour)}
		a.until.Stop()
	}
	if a.call = call; !call.Until.IsZero() {
		a.until.Reset(time.Until(call.Until))
	}
	return a
}

// recycle keeps an attempt that has succeeded for another call.
func (p *Pool) recycle(a *attempt) {
	if a.unwatched {
		*a = attempt{done: a.done, until: a.until}
		p.spare.Put(a)
	}
}

func (c *Call) attachOnly() bool { return c.Run == nil && c.Message == nil }

func (a *attempt) run() error {
	if a.call.Run == nil {
		return a.link.Send(a.link.sdk, a.call.Message)
	}
	return a.call.Run(a.link.sdk, a.link)
}

func (p *Pool) try(ctx context.Context, a *attempt) *failure.Error {
	if ctx.Err() != nil || !a.call.Until.IsZero() && time.Until(a.call.Until) <= 0 {
		return errLeft
	}
	l, warm, err := p.acquire(a.call.Entity)
	if err != nil {
		return failure.Judge(err)
	}
	a.link, a.warm = l, warm
	if failed := a.awaitTurn(ctx); failed != nil || a.call.attachOnly() {
		p.release(l, false)
		return failed
	}

	a.turn, a.begun = l.turns.Add(1), time.Now()
	p.workers.run(a)
	state, result := orphaned, errLeft
	select {
	case failed := <-a.done:
		return failed
	case <-l.ctx.Done():
		state, result = overtaken, l.cause()
	case <-ctx.Done():
	case <-a.call.GiveUp:
	case <-a.until.C:
	}
	if a.state.CompareAndSwap(awaited, state) {
		return result
	}
	return <-a.done
}

// awaitTurn waits for the link to open and, if there is something to run, to have room.
func (a *attempt) awaitTurn(ctx context.Context) *failure.Error {
	l := a.link
	if !a.warm {
		select {
		case <-l.opened:
		case <-l.ctx.Done():
			return l.cause()
		case <-ctx.Done():
			return a.leaveOpening()
		case <-a.call.GiveUp:
			return a.leaveOpening()
		case <-a.until.C:
			return a.leaveOpening()
		}
	}
	if a.call.attachOnly() {
		return nil
	}
	select {
	case l.slots <- struct{}{}:
		return nil
	default:
	}
	select {
	case l.slots <- struct{}{}:
		return nil
	case <-l.ctx.Done():
		return l.cause()
	case <-ctx.Done():
	case <-a.call.GiveUp:
	case <-a.until.C:
	}
	return errLeft
}

func (a *attempt) leaveOpening() *failure.Error {
	l := a.link
	l.pool.mu.Lock()
	defer l.pool.mu.Unlock()
	switch {
	case l.ended:
		return l.cause()
	case l.sender == nil:
		a.state.Store(orphaned)
		l.setOrphan(a.recordLate, errLeft)
	}
	return errLeft
}

// finish hands the result of Run to whoever is to record it.
func (a *attempt) finish(err error) {
	l := a.link
	a.over.Store(true)
	l.answeredAt.Store(int64(time.Since(l.born)))
	l.answered.Store(a.turn)
	var failed *failure.Error
	switch {
	case err == nil:
	case l.ctx.Err() != nil:
		failed = l.cause()
	default:
		failed = l.pool.endpoint.Explain(err, l.entity)
	}
	awaited := a.state.CompareAndSwap(awaited, finished) // before release can end the link
	<-l.slots
	l.pool.release(l, failed != nil && !sound(failed))
	switch {
	case awaited:
		a.done <- failed
	case a.state.Load() == overtaken:
	case failed == nil:
		a.call.Record(nil)
	default:
		a.recordLate(failed)
	}
}

// recordLate records a failure that nobody is left to try again.
func (a *attempt) recordLate(err error) {
	if a.stale(failure.Judge(err)) {
		err = errLeft
	}
	a.call.Record(err)
}

// stale reports whether a failure may be that of the link alone, so that a new one would work.
func (a *attempt) stale(failed *failure.Error) bool {
	switch failed.Kind {
	case failure.Dropped:
		return true
	case failure.Abandoned, failure.Throttled, failure.TimedOut:
		return false
	}
	// A dead link goes on giving the error that ended it, and its token may have run out.
	return failure.Detached(failed) || a.warm && (failed.Kind == failure.Denied || a.link.conn.closed())
}

// sound reports whether a link is still good after a failure.
func sound(failed *failure.Error) bool {
	_, measured := errors.AsType[oversizeError](failed)
	return measured || (failed.Kind == failure.Refused || failed.Kind == failure.Throttled) && !failure.Detached(failed)
}
