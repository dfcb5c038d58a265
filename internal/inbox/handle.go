package inbox

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
)

var (
	errHandlerExited = errors.New("the handler ended its goroutine")
	errNotStarted    = errors.New("the handler was not started")
)

// A nextStep is what is left to do for a message once its handler is done.
type nextStep int

const (
	settleIt  nextStep = iota
	leaveIt            // it has been settled, or its lock is to run out
	releaseIt          // the processor is stopping, and the message goes back as it came
)

// A job is a message that has been handed to the handlers.
type job struct {
	lockedMessage
	session *Session // nil for Process
	// begun is when its latest try began, or before the first, when it was handed over.
	begun atomic.Pointer[time.Time]
	// lendHandler lets another message be taken in its place. It is called once at most.
	lendHandler func()
}

func newJob(d lockedMessage, session *Session, lendHandler func()) *job {
	j := &job{lockedMessage: d, session: session, lendHandler: lendHandler}
	j.begun.Store(new(time.Now()))
	return j
}

// renewable reports whether the job is within MaxLockRenewal.
func (p *processor) renewable(j *job) bool { return time.Since(*j.begun.Load()) < p.MaxLockRenewal }

// start gives a message of Process to a handler. It is called under the inbox's lock.
func (p *processor) start(a arrival) {
	p.running.Go(func() {
		in, d, s := p.in, a.Item, a.Item.origin.side
		free := sync.OnceFunc(func() { in.tell(in.flow.NoteHandlerFree) })
		leaveFlow := sync.OnceFunc(func() {
			free()
			in.tell(func() { in.flow.NoteSettled(s.index) })
		})
		defer leaveFlow()
		defer d.origin.skipLink()

		switch j := newJob(d, nil, leaveFlow); {
		case p.stopping():
			p.release(a)
		case in.options.Delete:
			deleted := p.deleteForHandler(d, d.origin.term.Ends)
			p.handle(p.handling[s.index], j)
			free()
			<-deleted
		default:
			if p.handleLocked(j, free) == releaseIt {
				p.release(a)
			}
		}
	})
}

// release gives a message back during a stop. The flow may not have heard of the stop yet, and would
// ask for the message again.
func (p *processor) release(a arrival) {
	p.in.tell(func() {
		p.in.flow.StopHandlers()
		p.in.flow.NoteUnwanted(a.Side, []arrival{a})
	})
	p.in.sides[a.Side].awaitReleases()
}

// handleLocked runs the handler and settles the message, and renews its lock through both.
// It leaves a release to its caller.
func (p *processor) handleLocked(j *job, free func()) nextStep {
	d, r := j.lockedMessage, j.origin
	ctx, cancel := context.WithCancelCause(p.handling[r.side.index])
	renewals := &renewer{side: r.side, term: r.term, renew: r.renew}
	renewals.wanted = func() bool { return p.renewable(j) && !r.settledByApp() }
	renewals.lost = func(cause error) {
		if !r.settledByApp() && !renewals.settling.Load() { // or else the settlement tells how it ended
			cancel(cause)
			p.report(r.side, "lost the lock on "+d.origin.name(), cause)
		}
	}
	renewals.start()
	defer renewals.stop()
	outcome, next := p.handle(ctx, j)
	renewals.settling.Store(true)
	cancel(nil)
	if renewals.refused.Load() {
		return leaveIt
	}
	if next != settleIt {
		return next
	}
	// The next message may come while this one is settled, but should not overtake one that is abandoned.
	if outcome == reader.Abandon {
		defer time.AfterFunc(stall, free).Stop()
	} else {
		free()
	}
	p.settle(d, outcome, func() bool { return !renewals.ended.Load() })
	return leaveIt
}

// handle runs the handler, and tells what is to become of the message.
func (p *processor) handle(ctx context.Context, j *job) (outcome reader.Outcome, next nextStep) {
	p.in.origins.remember(j.message, j.origin)
	run := p.try
	if p.retrier != nil {
		run = p.retrier.tryUntilDone
	}
	err := run(ctx, j)
	letter, isLetter := errors.AsType[DeadLetter](err)
	switch {
	case p.in.options.Delete || j.origin.settledByApp():
		return outcome, leaveIt
	case errors.Is(err, errNotStarted):
		return outcome, releaseIt
	case err == nil:
		return reader.Complete, settleIt
	case isLetter:
		return reader.DeadLetter(letter.Reason, letter.Description), settleIt
	case p.in.options.DeadLetters:
		// A dead letter has no last delivery. If abandoned it would come again at once and for good,
		// ahead of all others, so it is left until its lock runs out.
		return outcome, leaveIt
	}
	return reader.Abandon, settleIt
}

// try runs the handler once, and reports its failure.
func (p *processor) try(ctx context.Context, j *job) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	j.begun.Store(new(time.Now()))
	err := p.call(ctx, j)
	if p.isFailure(err) {
		p.report(j.origin.side, "the handler failed on "+j.origin.name(), err)
	}
	return err
}

// isFailure reports whether the handler ran, and neither succeeded nor had its message dead-lettered.
func (p *processor) isFailure(err error) bool {
	_, isLetter := errors.AsType[DeadLetter](err)
	deadLetters := isLetter && !p.in.options.Delete
	return err != nil && !deadLetters && !errors.Is(err, errNotStarted)
}

// call gives the handler a goroutine of its own, which it may end in any way.
func (p *processor) call(ctx context.Context, j *job) error {
	returned := make(chan error, 1)
	go func() {
		err := errHandlerExited
		defer func() {
			if value := recover(); value != nil {
				err = fmt.Errorf("panic: %v", value)
				j.origin.side.Log.Error("pairedns: a handler panicked", "panic", value, "stack", string(debug.Stack()))
			}
			returned <- err
		}()
		if p.stopping() && !p.in.options.Delete { // a message that has been deleted has no other chance
			err = errNotStarted
			return
		}
		err = p.handler(ctx, j.session, j.message)
	}()
	return <-returned
}

// settle reports whether the message got its outcome. Its work has been done, so it sits out an
// outage for as long as the lock lasts, unless the processor is stopping.
func (p *processor) settle(d lockedMessage, outcome reader.Outcome, locked func() bool) bool {
	s := d.origin.side
	err := s.users.Enter()
	if err == nil {
		defer s.users.Leave()
		ctx, cancel := context.WithCancel(s.life)
		defer cancel()
		// A handler that was cancelled still has a moment to give its message back.
		defer context.AfterFunc(p.handling[s.index], func() {
			failure.Wait(ctx, answerWait)
			cancel()
		})()
		pending := d.origin.settlement(outcome)
		err = persist(ctx, p.taking.Done(), locked, func() error {
			if err := s.stopped(); err != nil {
				return failure.Abandon(err)
			}
			return pending.settle(ctx)
		})
	}
	if err != nil {
		p.report(s, "could not settle "+d.origin.name()+", which may come again", s.describe(err))
	}
	return err == nil
}
