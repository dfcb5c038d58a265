package links

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/pace/deadline"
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
	Run func(context.Context, *SendLink) error
	// Record, if set, is told the result exactly once, even when that comes after the caller has
	// left: this is how impatient callers still show that an entity is silent. It must not block
	// or use the pool.
	Record func(error)
	// MayLand, if set, is called before Do returns if a transfer was accepted, or has left and may
	// yet be.
	MayLand func()
	// GiveUp, when closed, ends the wait as the context does.
	GiveUp <-chan struct{}
	// Until, if set, ends the wait as a deadline of the context would.
	Until time.Time
	// RetryTimeout makes the call once more after a timeout, on a fresh connection, as the first
	// may only have been half dead. Record is not told of the first.
	RetryTimeout bool
	Pacing       Pacing

	partial bool // as many of Batch as fit will do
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
	call.Batch, call.partial = messages, true
	return p.do(ctx, call)
}

func (p *Pool) do(ctx context.Context, call Call) (tried int, err error) {
	if call.Record == nil {
		call.Record = func(error) {}
	}
	mayRenewLink, mayRedial := true, call.RetryTimeout
	for {
		a := &attempt{pool: p, call: call, tried: len(call.Batch), done: make(chan *failure.Error, 1)}
		failed := a.try(ctx)
		if call.MayLand != nil && a.started && !turnedAway(failed) {
			call.MayLand()
		}
		switch {
		case a.state.Load() == callerLeft:
			return a.tried, failed
		case failed == nil:
			call.Record(nil)
			return a.tried, nil
		case mayRedial && failed.Kind == failure.TimedOut:
			mayRedial = false
		case mayRenewLink && a.stale(failed):
			mayRenewLink = false
		default:
			call.Record(failed)
			return a.tried, failed
		}
	}
}

// The states of an attempt, which settle who records its result.
const (
	awaited int32 = iota
	finished
	callerLeft // so the attempt records
)

// An attempt is one use of a link, which it releases exactly once. Its state leaves awaited at most
// once. Unless that is for callerLeft, the caller records the result.
type attempt struct {
	pool     *Pool
	call     Call
	link     *SendLink
	wasOpen  bool // the link was open already
	started  bool // its transfer has been handed to the link, and not withdrawn
	tried    int  // how many of the batch
	transfer conn.Transfer
	state    atomic.Int32
	done     chan *failure.Error
	until    <-chan time.Time // nil unless the call has Until
}

func (a *attempt) try(ctx context.Context) (failed *failure.Error) {
	if ctx.Err() != nil || deadline.Passed(a.call.Until) {
		return errLeft
	}
	if !a.call.Until.IsZero() {
		a.until = time.After(time.Until(a.call.Until))
	}
	if a.link, a.wasOpen, failed = a.pool.acquire(a.call.Entity, a.call.Pacing); failed != nil {
		return failed
	}
	if !a.wasOpen {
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
	case <-a.until:
	}
	if a.link.sender.Withdraw(&a.transfer) {
		a.started = false
		a.pool.release(a.link, errLeft)
		return errLeft
	}
	if a.state.CompareAndSwap(awaited, callerLeft) {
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
	case <-a.until:
	}
	a.pool.mu.Lock()
	defer a.pool.mu.Unlock()
	if l.failed != nil {
		return l.failed
	}
	if l.sender == nil {
		a.state.Store(callerLeft)
		l.replaceLateCaller(a.recordLate, errLeft)
	}
	return errLeft
}

// start begins the call's work, which ends in finish. It reports false if there is none.
func (a *attempt) start() bool {
	l, t := a.link, &a.transfer
	t.OnResult = a.finish
	var err error
	switch call := &a.call; {
	case call.Message != nil:
		packOne(t, call.Message)
	case call.partial:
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
	if a.state.Load() == callerLeft {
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
	if a.call.partial && a.tried == 1 {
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
	linkEnded := failure.Detached(failed) // it goes on giving the error that ended it
	tokenMayHaveExpired := a.wasOpen && failed.Kind == failure.Denied
	connectionLost := a.wasOpen && a.link.sender.Lost()
	return linkEnded || tokenMayHaveExpired || connectionLost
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
