package inbox

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/feed"
	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
)

// ProcessOptions are those of the root package, with their defaults filled in.
type ProcessOptions struct {
	MaxConcurrent      int
	MaxBackoff         time.Duration
	MaxLockRenewal     time.Duration
	ShutdownTimeout    time.Duration
	SessionIdleTimeout time.Duration
	OnError            func(source int, err error) // may be nil
}

// A processor is one call to Process or ProcessSessions.
type processor struct {
	ProcessOptions
	in       *Inbox
	sessions bool
	handler  func(context.Context, *Session, *Message) error // the session is nil for Process
	wake     chan struct{}                                   // a side has failed or stopped
	failures *feed.Feed
	retrier  *retrier // nil without a MaxBackoff

	// taking ends when no more is to be taken, which is soon after the caller's context ends. A side's
	// handling is its handlers' context, and ends after ShutdownTimeout, or with the side.
	caller   context.Context
	taking   context.Context
	handling [inboxplan.Sides]context.Context
	running  sync.WaitGroup
}

// Process hands messages to handlers until ctx ends, or there will never be another.
func (in *Inbox) Process(ctx context.Context, handler func(context.Context, *Message) error, options ProcessOptions) error {
	p := &processor{ProcessOptions: options, in: in}
	p.handler = func(ctx context.Context, _ *Session, m *Message) error { return handler(ctx, m) }
	begin := func() { in.flow.StartHandlers(options.MaxConcurrent) }
	return p.run(ctx, begin, func() {
		in.tell(in.flow.StopHandlers)
		for _, s := range in.sides {
			p.running.Go(s.awaitReleases)
		}
	})
}

// run is the processor's whole life. begin is called under the inbox's lock. After stop, only what is
// running adds to that.
func (p *processor) run(ctx context.Context, begin, stop func()) error {
	if p.MaxBackoff > 0 {
		if p.in.options.Delete {
			return errBackoffWithoutLocks
		}
		p.retrier = newRetrier(p)
	}
	taking, stopTaking := context.WithCancel(ctx)
	defer stopTaking()
	handling, cancelHandlers := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancelHandlers(nil)
	p.caller, p.taking, p.wake = ctx, taking, make(chan struct{}, 1)
	p.failures = feed.New(func() { p.in.sides[0].Log.Error("pairedns: OnError panicked") })
	if err := p.enter(handling, begin); err != nil {
		return err
	}

	finished := make(chan struct{})
	var reporting sync.WaitGroup
	reporting.Go(func() { feed.Run(finished, answerWait, p.failures) })
	defer reporting.Wait()
	defer close(finished)

	err := p.awaitEnd(ctx)
	stopTaking()
	stop()
	tooLate := fmt.Errorf("pairedns: work was cut short, as it had not finished within the ShutdownTimeout of %s: %w", p.ShutdownTimeout, context.DeadlineExceeded)
	shutdown := time.AfterFunc(p.ShutdownTimeout, func() { cancelHandlers(tooLate) })
	p.running.Wait()
	if !shutdown.Stop() {
		err = errors.Join(err, tooLate)
	}
	p.in.tell(func() {
		p.in.processor = nil
		p.in.flow.EndHandlers()
	})
	return err
}

// stopping reports whether no more handlers may start.
func (p *processor) stopping() bool { return p.caller.Err() != nil || p.taking.Err() != nil }

// enter makes p the inbox's processor.
func (p *processor) enter(handling context.Context, begin func()) error {
	in := p.in
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.processor != nil || in.call != nil {
		return errInUse
	}
	in.start()
	in.processor = p
	for i, s := range in.sides {
		p.handling[i] = s.bind(handling)
		s.reported = false
		if _, stale := errors.AsType[wrongMethod](s.err); stale { // this may be the right one
			s.err, s.backoff = nil, inboxplan.Backoff{}
		}
	}
	if !p.stopping() {
		begin()
		in.step()
	}
	return nil
}

// bind returns a context that also ends when the side does. The parent must end.
func (s *side) bind(parent context.Context) context.Context {
	ctx, cancel := context.WithCancelCause(parent)
	if s.life == nil {
		cancel(s.stopped())
		return ctx
	}
	unbind := context.AfterFunc(s.life, func() { cancel(s.stopped()) })
	context.AfterFunc(ctx, func() { unbind() })
	return ctx
}

// awaitEnd returns nil when ctx ends, or else the fatal error.
func (p *processor) awaitEnd(ctx context.Context) error {
	for {
		if err := p.in.fatalError(); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-p.wake:
		case <-p.in.running.Done():
		}
	}
}

// fatalError tells why there will never be a message. The primary says what kind the entity is: a
// standby of the wrong kind is a failure of its side, and must not stop the primary's consumers.
func (in *Inbox) fatalError() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	primary, secondary := in.sides[0], in.sides[standby]
	_, primaryWrong := errors.AsType[wrongMethod](primary.err)
	_, secondaryWrong := errors.AsType[wrongMethod](secondary.err)
	primaryGone := primary.stopped() != nil || failure.KindOf(primary.err) == failure.Missing
	bothStopped := primary.stopped() != nil && secondary.stopped() != nil
	switch {
	case in.running.Err() != nil:
		return in.running.Err()
	case primaryWrong:
		return fmt.Errorf("pairedns: %s: %w", in.options.Path, primary.err)
	case secondaryWrong && primaryGone, bothStopped:
		return in.bothDown()
	}
	return nil
}

// report tells the application of a failure on a side.
func (p *processor) report(s *side, what string, cause error) {
	if p.OnError == nil {
		s.Log.Warn("pairedns: "+what, "cause", cause)
		return
	}
	p.failures.Put(func() { p.OnError(s.index, fmt.Errorf("pairedns: %s: %w", what, cause)) })
}
