package inbox

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/reader"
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

// start gives a message of Process to a handler. It is called under the inbox's lock.
func (p *processor) start(a arrival) {
	p.running.Go(func() {
		in, d, s := p.in, a.Item, a.Item.receipt.side
		free := sync.OnceFunc(func() { in.tell(in.flow.HandlerFree) })
		defer in.tell(func() { in.flow.Settled(s.index) })
		defer free()
		defer d.receipt.forgo()

		switch {
		case p.stopping():
			p.release(a)
		case in.options.Delete:
			deleted := p.delete(d, d.receipt.term.Ends)
			ctx, cancel := context.WithCancel(p.handling[s.index])
			p.handle(ctx, nil, d)
			cancel()
			free()
			<-deleted
		default:
			if p.handleLocked(d, free) == releaseIt {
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
		p.in.flow.Unwanted(a.Side, []arrival{a})
	})
	p.in.sides[a.Side].awaitReleases()
}

// handleLocked runs the handler and settles the message, and renews its lock through both.
// It leaves a release to its caller.
func (p *processor) handleLocked(d delivery, free func()) nextStep {
	r := d.receipt
	ctx, cancel := context.WithCancelCause(p.handling[r.side.index])
	renewUntil := time.Now().Add(p.MaxLockRenewal)
	k := &keeper{side: r.side, term: r.term, renew: r.renew}
	k.wanted = func() bool { return time.Now().Before(renewUntil) && r.claims.Load() == 0 }
	k.lost = func(cause error) {
		if r.claims.Load() == 0 && !k.settling.Load() { // or else the settlement tells how it ended
			cancel(cause)
			p.report(r.side, "lost the lock on "+nameOf(d.message), cause)
		}
	}
	k.start()
	defer k.stop()
	outcome, next := p.handle(ctx, nil, d)
	k.settling.Store(true)
	cancel(nil)
	if k.refused.Load() {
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
	p.settle(d, outcome, func() bool { return !k.ended.Load() })
	return leaveIt
}

// handle runs the handler, and tells what is to become of the message.
func (p *processor) handle(ctx context.Context, session *Session, d delivery) (outcome reader.Outcome, next nextStep) {
	s, name := d.receipt.side, nameOf(d.message)
	p.in.receipts.file(d.message, d.receipt)
	err := p.call(ctx, session, d)
	if errors.Is(err, errNotStarted) {
		return outcome, releaseIt
	}
	if p.in.options.Delete || d.receipt.claims.Load() > 0 {
		next = leaveIt
	}
	if letter, ok := errors.AsType[DeadLetter](err); ok && !p.in.options.Delete {
		return reader.DeadLetter(letter.Reason, letter.Description), next
	}
	if err != nil {
		p.report(s, "the handler failed on "+name, err)
		// A dead letter has no last delivery. If abandoned it would come again at once and for good,
		// ahead of all others, so it is left until its lock runs out.
		if p.in.options.DeadLetters {
			next = leaveIt
		}
		return reader.Abandon, next
	}
	return reader.Complete, next
}

// call gives the handler a goroutine of its own, which it may end in any way.
func (p *processor) call(ctx context.Context, session *Session, d delivery) error {
	returned := make(chan error, 1)
	go func() {
		err := errHandlerExited
		defer func() {
			if value := recover(); value != nil {
				err = fmt.Errorf("panic: %v", value)
				d.receipt.side.Log.Error("pairedns: a handler panicked", "panic", value, "stack", string(debug.Stack()))
			}
			returned <- err
		}()
		if p.stopping() && !p.in.options.Delete { // a message that has been deleted has no other chance
			err = errNotStarted
			return
		}
		err = p.handler(ctx, session, d.message)
	}()
	return <-returned
}

// settle reports whether the message got its outcome. Its work has been done, so it sits out an
// outage for as long as the lock lasts, unless the processor is stopping.
func (p *processor) settle(d delivery, outcome reader.Outcome, locked func() bool) bool {
	s := d.receipt.side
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
		decision := d.receipt.decide(outcome)
		err = persist(ctx, p.taking.Done(), locked, func() error {
			if err := s.stopped(); err != nil {
				return failure.Abandon(err)
			}
			return decision.settle(ctx)
		})
	}
	if err != nil {
		p.report(s, "could not settle "+nameOf(d.message)+", which may come again", s.describe(err))
	}
	return err == nil
}

// delete completes a message before its handler runs. If the answer is slow it returns first, so that
// a side in trouble keeps no handler from the other. The channel gives the result.
func (p *processor) delete(d delivery, lockEnds time.Time) <-chan bool {
	hideLock(d.message)
	deleted, answered := make(chan bool, 1), make(chan struct{})
	p.running.Go(func() {
		defer close(answered)
		deleted <- p.settle(d, reader.Complete, before(lockEnds))
	})
	select {
	case <-answered:
	case <-time.After(stall):
	}
	return deleted
}

func nameOf(m *Message) string { return fmt.Sprint("message ", orZero(m.SequenceNumber)) }
