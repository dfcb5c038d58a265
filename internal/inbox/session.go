package inbox

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
)

// firstMessageWait is how long a session that has just been accepted may take to deliver. The service
// gave it because it has a message, which on a slow link outlasts any idle timeout. A minute lets
// Standard's largest cross the slowest connection that counts as working.
const firstMessageWait = time.Minute

// A Session is one that has been accepted for the handlers.
//
// It asks for one message at a time, and hands that over only once the one before it has been
// settled. If that fails the session is closed, which puts its messages back in order.
//
// Invariants:
//   - The turns are told once how the accept went, before anything else of the session.
//   - A handler runs only while hasHandler is set, and once the message before has been settled.
//   - staying ends no later than locked.
type Session struct {
	scheduler *scheduler
	side      *side
	link      *reader.Session
	entry     *inboxplan.Session[*Session] // as the turns know it
	started   chan struct{}                // it has been given a handler

	locked  context.Context // the handler's
	lose    context.CancelCauseFunc
	staying context.Context // ends when it is to take no more messages
	leave   context.CancelFunc
	work    sync.WaitGroup

	incoming chan reader.Delivery
	job      atomic.Pointer[job] // nil between messages

	// These are run's own.
	accepted   time.Time
	fetch      time.Duration // how long the network took over the first delivery
	delivered  bool
	answered   bool // the turns have been told how the accept went
	hasHandler bool
	settled    <-chan bool // the result of the settlement that is under way; nil if none is
	askedFirst bool        // the next message was asked for before that settlement began
}

func (sc *scheduler) newSession(side *side, link *reader.Session) *Session {
	s := &Session{
		scheduler: sc, side: side, link: link, accepted: time.Now(),
		started: make(chan struct{}, 1), incoming: make(chan reader.Delivery, 1),
	}
	s.entry = &inboxplan.Session[*Session]{Item: s, Side: side.index, ID: names.SessionKey(link.ID)}
	s.locked, s.lose = context.WithCancelCause(sc.handling[side.index])
	s.staying, s.leave = context.WithCancel(s.locked)
	return s
}

// run is the session's whole life.
func (s *Session) run() {
	sc, in := s.scheduler, s.side.in
	defer context.AfterFunc(sc.taking, s.leave)()
	in.mu.Lock()
	term := s.side.locks.Term(s.accepted, s.link.LockedUntil)
	in.mu.Unlock()
	renewals := &renewer{side: s.side, term: term, renew: s.renew, wanted: s.renewalWanted, lost: s.lost}
	renewals.start()
	s.work.Go(s.read)
	_ = s.link.Grant(1) // a dead link shows in read

	for {
		d, ok := s.next()
		if !ok {
			break
		}
		s.handle(d)
	}

	s.answer(false)
	sc.tell(func() { sc.turns.NoteClosed(s.entry) })
	if s.settled != nil {
		<-s.settled
	}
	renewals.stop()
	s.lose(context.Canceled)
	s.close()
	s.work.Wait()
}

// close waits for the service to free the session, but not for long.
func (s *Session) close() {
	ctx, cancel := context.WithTimeout(s.side.life, answerWait+2*s.fetch)
	defer cancel()
	s.link.CloseWithin(ctx)
}

// read passes deliveries on, and notices the link's end, which is the lock's too.
func (s *Session) read() {
	for {
		deliveries, err := s.link.Receive(s.locked)
		if err != nil {
			s.lost(s.side.describe(lockLost(err)))
			return
		}
		for _, d := range deliveries {
			select {
			case s.incoming <- d:
			case <-s.locked.Done():
			}
		}
	}
}

// lost cancels the handler. Losing a session between messages harms nothing, and is not reported.
func (s *Session) lost(cause error) {
	if s.side.life.Err() != nil { // the handler is about to be cancelled with the side's own cause
		return
	}
	interrupts := s.locked.Err() == nil && s.job.Load() != nil
	s.lose(cause)
	if interrupts {
		s.scheduler.report(s.side, fmt.Sprintf("lost the lock on session %q", s.link.ID), cause)
	}
}

func (s *Session) renew(ctx context.Context) (until time.Time, err error) {
	err = s.side.request(ctx, nil, func(ctx context.Context) (err error) {
		until, err = s.link.Extend(ctx)
		return err
	})
	return until, err
}

func (s *Session) renewalWanted() bool {
	j := s.job.Load()
	return j == nil || s.scheduler.renewable(j)
}

// answer tells the turns, once, whether the accept brought work.
func (s *Session) answer(work bool) {
	if s.answered {
		return
	}
	s.answered = true
	sc := s.scheduler
	sc.tell(func() {
		if !work {
			sc.turns.NoteNotAccepted(s.side.index)
			return
		}
		sc.turns.NoteAccepted(time.Now(), s.side.index)
		sc.turns.NoteReady(time.Now(), s.entry)
	})
}

// next returns the next message once the session has a handler for it, or false if the session is to be closed.
func (s *Session) next() (lockedMessage, bool) {
	for {
		raw, ok := s.awaitDelivery()
		if !ok {
			return lockedMessage{}, false
		}
		m, disposal := s.side.decode(raw)
		d := lockedMessage{m, newOrigin(s.side, nil, raw.Lock)}
		if m != nil {
			d.origin.stamps = stampsOf(m)
			s.observe(d.origin.enqueued)
			return d, s.awaitHandler()
		}
		s.answer(false)
		s.settle(d, disposal)
	}
}

// observe learns the length of the lock from the first message, which is the one that was there before it.
func (s *Session) observe(enqueued time.Time) {
	if !s.answered {
		s.side.in.mu.Lock()
		defer s.side.in.mu.Unlock()
		s.side.locks.Observe(enqueued.Add(-time.Since(s.accepted)), s.link.LockedUntil)
	}
}

// awaitDelivery waits for the last settlement, and then for a delivery. If they are slow to come, it
// lets the handler go to another session.
func (s *Session) awaitDelivery() (d reader.Delivery, ok bool) {
	sc := s.scheduler
	prompt, idle := inboxplan.Slack+2*s.fetch, sc.SessionIdleTimeout
	if !s.delivered {
		sc.tell(func() { prompt = max(answerWait, sc.turns.Expected(s.side.index)) })
		idle = max(idle, firstMessageWait)
	}
	slow := time.After(prompt)
	var incoming <-chan reader.Delivery
	var empty <-chan time.Time
	for {
		if s.settled == nil && incoming == nil {
			incoming, empty = s.incoming, time.After(max(idle, prompt))
		}
		select {
		case ok := <-s.settled:
			s.settled = nil
			if !ok {
				return d, false
			}
			if s.askedFirst { // so a long download would have come before the answer
				slow = time.After(inboxplan.Slack + s.link.RoundTrip())
			}
		case d = <-incoming:
			if !s.delivered {
				s.delivered, s.fetch = true, inboxplan.FetchTime(time.Since(s.accepted), s.link.RoundTrip(), len(d.Encoded))
				sc.tell(func() { sc.turns.NoteFetched(s.side.index, s.link.RoundTrip(), s.fetch) })
			}
			return d, true
		case <-slow:
			s.answer(false)
			if s.hasHandler {
				s.hasHandler = false
				sc.tell(func() { sc.turns.NoteEmpty(s.entry) })
			}
		case <-empty:
			return d, false
		case <-s.staying.Done():
			return d, false
		}
	}
}

// awaitHandler reports whether the session may handle the message that it has.
func (s *Session) awaitHandler() bool {
	sc, now := s.scheduler, time.Now()
	switch {
	case !s.answered:
		s.answer(true)
	case !s.hasHandler || s.entry.TurnOver(now):
		sc.tell(func() {
			if s.staying.Err() == nil {
				sc.turns.NoteReady(now, s.entry)
			}
		})
	default:
		return s.mayGoOn()
	}
	select {
	case <-s.started:
		s.hasHandler = true
	case <-s.staying.Done():
	}
	return s.mayGoOn()
}

func (s *Session) mayGoOn() bool { return s.staying.Err() == nil && !s.scheduler.stopping() }

func (s *Session) handle(d lockedMessage) {
	if s.side.in.options.Delete {
		s.settled, s.askedFirst = s.scheduler.deleteForHandler(d, time.Now().Add(lockterm.Longest)), false
	}
	sc, lent := s.scheduler, false
	j := newJob(d, s, func() {
		lent = true
		sc.tell(sc.turns.Lend)
	})
	s.job.Store(j)
	outcome, next := sc.handle(s.locked, j)
	s.job.Store(nil)
	if lent {
		sc.tell(sc.turns.EndLoan)
	}
	switch {
	case next == releaseIt: // closing the session does that
		s.leave()
	case next == leaveIt:
		s.askForNext()
	case s.locked.Err() != nil && s.link.Ended(): // the loss has been reported
	default: // even if the lock seems to have run out: closing a session that is still ours counts no delivery
		s.settle(d, outcome)
	}
}

// settle begins a settlement. The next message is asked for with it, unless this one is to come again.
func (s *Session) settle(d lockedMessage, outcome reader.Outcome) {
	settled := make(chan bool, 1)
	s.settled, s.askedFirst = settled, outcome != reader.Abandon
	if s.askedFirst {
		s.askForNext()
	}
	s.work.Go(func() {
		ok := s.scheduler.settle(d, outcome, before(time.Now().Add(lockterm.Longest))) // the session's end cuts it short
		if ok && outcome == reader.Abandon {
			s.askForNext()
		}
		settled <- ok
	})
}

func (s *Session) askForNext() {
	if s.mayGoOn() {
		_ = s.link.Grant(1) // a dead link shows in read
	}
}

// ID is the session's.
func (s *Session) ID() string { return s.link.ID }

// Source is the index of the source that the session is on.
func (s *Session) Source() int { return s.side.index }

// State reads the session's state.
func (s *Session) State(ctx context.Context) (state []byte, err error) {
	err = s.manage(ctx, func(ctx context.Context) (err error) {
		state, err = s.link.State(ctx)
		return err
	})
	return state, err
}

// SetState replaces the session's state.
func (s *Session) SetState(ctx context.Context, state []byte) error {
	state = slices.Clone(state) // the request may outlast the call
	return s.manage(ctx, func(ctx context.Context) error { return s.link.SetState(ctx, state) })
}

func (s *Session) manage(ctx context.Context, request func(context.Context) error) error {
	return s.side.use(ctx, func(ctx context.Context) error { return s.side.request(ctx, nil, request) })
}
