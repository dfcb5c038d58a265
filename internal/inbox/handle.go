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

var errHandlerExited = errors.New("the handler ended its goroutine")

// start gives a message of Process to a handler. It is called under the inbox's lock.
func (p *processor) start(d delivery) {
	p.running.Go(func() {
		in, s := p.in, d.receipt.side
		free := sync.OnceFunc(func() { in.tell(in.flow.HandlerFree) })
		defer in.tell(func() { in.flow.Settled(s.index) })
		defer free()
		defer d.receipt.forgo()

		if in.options.Delete {
			deleted := p.delete(d, d.receipt.term.Ends)
			ctx, cancel := context.WithCancel(p.handling[s.index])
			p.handle(ctx, nil, d)
			cancel()
			free()
			<-deleted
			return
		}
		p.handleLocked(d, free)
	})
}

// handleLocked runs the handler and settles the message, and renews its lock through both.
func (p *processor) handleLocked(d delivery, free func()) {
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
	outcome, due := p.handle(ctx, nil, d)
	k.settling.Store(true)
	cancel(nil)
	if !due || k.refused.Load() {
		return
	}
	// The next message may come while this one is settled, but should not overtake one that is abandoned.
	if outcome == reader.Abandon {
		defer time.AfterFunc(stall, free).Stop()
	} else {
		free()
	}
	p.settle(d, outcome, func() bool { return !k.ended.Load() })
}

// handle runs the handler, and tells what is to become of the message unless it has been settled.
func (p *processor) handle(ctx context.Context, session *Session, d delivery) (outcome reader.Outcome, due bool) {
	s, name := d.receipt.side, nameOf(d.message)
	p.in.receipts.file(d.message, d.receipt)
	err := p.call(ctx, session, d)
	due = !p.in.options.Delete && d.receipt.claims.Load() == 0
	if letter, ok := errors.AsType[DeadLetter](err); ok && !p.in.options.Delete {
		return reader.DeadLetter(letter.Reason, letter.Description), due
	}
	if err != nil {
		p.report(s, "the handler failed on "+name, err)
		// A dead letter has no last delivery. If abandoned it would come again at once and for good,
		// ahead of all others, so it is left until its lock runs out.
		return reader.Abandon, due && !p.in.options.DeadLetters
	}
	return reader.Complete, due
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
