package links

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/conn"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/message"
)

var errLeft = failure.Abandon(errors.New("the caller did not wait for the result"))

// A Call is one attempt on an entity. It has one of Message, Batch and Run; with none, the link is
// only attached.
type Call struct {
	Entity  string
	Message *message.Message
	// Batch is sent in one transfer, whole or not at all.
	Batch []*message.Message
	// Run makes a management request, and may go on after Do has returned.
	Run func(context.Context, *Link) error
	// Record, if set, is told the result exactly once, even when that comes after the caller has
	// left: this is how impatient callers still show that an entity is silent. It must not block
	// or use the pool.
	Record func(error)
	// MayLand, if set, is called before Do returns if a transfer was accepted, or has left and may
	// yet be.
	MayLand func()
	// GiveUp, when closed, ends the wait as the context does.
	GiveUp <-chan struct{}
	// Until, if set, ends the wait as a deadline of the context would, and allocates nothing.
	Until time.Time
	// RetryTimeout makes the call once more after a timeout, on a fresh connection, as the first
	// may only have been half dead. Record is not told of the first.
	RetryTimeout bool
	Pacing       Pacing

	some bool // as many of Batch as fit will do
}

// Do makes the call, and once more on a new link if the first had gone stale. Its error is a
// *failure.Error, of kind Abandoned if the caller stopped waiting.
func (p *Pool) Do(ctx context.Context, call Call) error {
	_, err := p.do(ctx, call)
	return err
}

// SendSome makes a call that sends as many of the first messages as fit in one transfer, and tells
// how many it tried.
func (p *Pool) SendSome(ctx context.Context, call Call, messages []*message.Message) (tried int, err error) {
	call.Batch, call.some = messages, true
	return p.do(ctx, call)
}

func (p *Pool) do(ctx context.Context, call Call) (tried int, err error) {
	if call.Record == nil {
		call.Record = func(error) {}
	}
	for renew, redial := true, call.RetryTimeout; ; {
		a := p.newAttempt(call)
		failed := a.try(ctx)
		a.until.Stop()
		if call.MayLand != nil && a.started && !turnedAway(failed) {
			call.MayLand()
		}
		switch tried := a.tried; {
		case a.state.Load() == orphaned:
			return tried, failed
		case failed == nil:
			call.Record(nil)
			p.recycle(a)
			return tried, nil
		case redial && failed.Kind == failure.TimedOut:
			redial = false
		case renew && a.stale(failed):
			renew = false
		default:
			call.Record(failed)
			return tried, failed
		}
	}
}

// The states of an attempt, which settle who records its result.
const (
	awaited int32 = iota
	finished
	orphaned // the caller left, and the attempt records
)

type attempt struct {
	pool     *Pool
	call     Call
	link     *Link
	warm     bool // the link was open already
	started  bool // its transfer has been handed to the link, and not withdrawn
	tried    int  // how many of the batch
	transfer conn.Transfer
	state    atomic.Int32
	done     chan *failure.Error
	until    *time.Timer
}

func (p *Pool) newAttempt(call Call) *attempt {
	a, ok := p.spare.Get().(*attempt)
	if !ok {
		a = &attempt{pool: p, done: make(chan *failure.Error, 1), until: time.NewTimer(time.Hour)}
		a.transfer.OnResult = a.finish
		a.until.Stop()
	}
	a.call, a.tried, a.started = call, len(call.Batch), false
	if !call.Until.IsZero() {
		a.until.Reset(time.Until(call.Until))
	}
	return a
}

// recycle keeps an attempt that has succeeded for another call, which saves six allocations a send.
func (p *Pool) recycle(a *attempt) {
	a.call, a.link, a.transfer.Message = Call{}, nil, nil
	a.state.Store(awaited)
	p.spare.Put(a)
}

func (a *attempt) try(ctx context.Context) (failed *failure.Error) {
	if ctx.Err() != nil || !a.call.Until.IsZero() && time.Until(a.call.Until) <= 0 {
		return errLeft
	}
	if a.link, a.warm, failed = a.pool.acquire(a.call.Entity, a.call.Pacing); failed != nil {
		return failed
	}
	if !a.warm {
		failed = a.awaitLink(ctx)
	}
	if failed != nil || !a.start() {
		a.pool.release(a.link, errLeft)
		return failed
	}
	select {
	case failed := <-a.done:
		return failed
	case <-ctx.Done():
	case <-a.call.GiveUp:
	case <-a.until.C:
	}
	if a.link.sender.Withdraw(&a.transfer) {
		a.started = false
		a.pool.release(a.link, errLeft)
		return errLeft
	}
	if a.state.CompareAndSwap(awaited, orphaned) {
		return errLeft
	}
	return <-a.done
}

// awaitLink waits for the link to open. A caller that leaves first has the result recorded later.
func (a *attempt) awaitLink(ctx context.Context) *failure.Error {
	l := a.link
	select {
	case <-l.opened:
		return l.failed
	case <-ctx.Done():
	case <-a.call.GiveUp:
	case <-a.until.C:
	}
	a.pool.mu.Lock()
	defer a.pool.mu.Unlock()
	if l.failed != nil {
		return l.failed
	}
	if l.sender == nil {
		a.state.Store(orphaned)
		l.setOrphan(a.recordLate, errLeft)
	}
	return errLeft
}

// start begins the call's work, which ends in finish. It reports false if there is none.
func (a *attempt) start() bool {
	l, t := a.link, &a.transfer
	var err error
	switch call := &a.call; {
	case call.Message != nil:
		packOne(t, call.Message)
	case call.some:
		a.tried, err = l.packSome(t, call.Batch)
	case len(call.Batch) > 0:
		err = l.packAll(t, call.Batch)
	case call.Run != nil:
		go func() { a.finish(a.run()) }()
		return true
	default:
		return false
	}
	if err != nil {
		a.finish(err)
	} else {
		a.started = true
		l.sender.Start(t)
	}
	return true
}

// run makes the call's request, unless the caller has left while the management link opened.
func (a *attempt) run() error {
	if err := a.link.sender.AwaitManagement(a.pool.life); err != nil {
		return err
	}
	if a.state.Load() == orphaned {
		return errLeft
	}
	return a.call.Run(a.pool.life, a.link)
}

// finish hands the result to whoever is to record it.
func (a *attempt) finish(err error) {
	var failed *failure.Error
	if err != nil {
		failed = a.pool.Endpoint().Explain(a.measure(err), a.call.Entity)
	}
	a.pool.release(a.link, failed)
	switch {
	case a.state.CompareAndSwap(awaited, finished):
		a.done <- failed
	case failed == nil:
		a.call.Record(nil)
	default:
		a.recordLate(failed)
	}
}

// measure puts the size and the limit into the error for a single message that was too large.
func (a *attempt) measure(err error) error {
	m := a.call.Message
	if a.call.some && a.tried == 1 {
		m = a.call.Batch[0]
	}
	if m != nil && failure.KindOf(err) == failure.TooLarge {
		if oversize := a.link.limits.Admit(m); oversize != nil {
			return oversize
		}
	}
	return err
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
	return failure.Detached(failed) || a.warm && (failed.Kind == failure.Denied || a.link.sender.Lost())
}

// turnedAway reports whether a transfer's result shows that the entity has not stored it.
func turnedAway(failed *failure.Error) bool {
	return failed != nil && failed.Kind != failure.Abandoned && !failure.Ambiguous(failed)
}

// leavesLinkUsable reports whether a link is still good after a failure.
func leavesLinkUsable(failed *failure.Error) bool {
	_, neverSent := errors.AsType[oversizeError](failed)
	aboutTheCall := failed.Kind == failure.Refused || failed.Kind == failure.Throttled
	return neverSent || failed.Kind == failure.Abandoned || aboutTheCall && !failure.Detached(failed)
}
