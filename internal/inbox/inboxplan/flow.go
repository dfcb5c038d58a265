package inboxplan

import (
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
)

const (
	// keepFor is how long a message waits for a call that is expected. It comes out of the message's
	// lock, and keeps it from other consumers. It outlasts the half second for which a settlement waits
	// on a silent side, or a message would be released to that side while the consumer is finding out.
	keepFor = 750 * time.Millisecond
	// keepAtMost bounds the wait of a message while the rest of its burst is still coming. It is less
	// than the shortest lock.
	keepAtMost = 4 * time.Second
	// Slack is what the service or the application may take over something that it does at once. Less would
	// take a delay of the scheduler for an answer. More would leave a handler idle for longer.
	Slack = 10 * time.Millisecond
)

// A Message is a locked message that the application has not been handed.
type Message[T any] struct {
	Item        T
	Side        int
	Sequence    int64
	Size        int
	LockedUntil time.Time // by the service's clock

	arrived time.Time
	burst   *burst
}

// A Flow decides about the messages of one entity, for calls or for handlers.
//
// Credit outlasts the need for it, so messages come that nobody waits for. They are released, which
// uses no delivery count. They are first kept a moment if the application is expected back.
//
// Two rules keep a side's order. A side releases all that it has, or nothing. And it gets no credit
// until its drain and its releases have been answered; what comes meanwhile is released too.
//
// Invariants:
//   - A message that has not been handed over is in one place: ready, or its side's unwanted or
//     unreleased, or with a release or renewal that is unanswered.
//   - A side's ready is how many of the flow's ready messages are that side's.
//   - Calls and handlers are never served at once.
type Flow[T any] struct {
	sides    [Sides]sideFlow[T]
	ready    []Message[T] // in the order that they came, which keeps the sides even
	calls    calls
	handlers handlers
}

// A sideFlow is one side's link, and its messages.
type sideFlow[T any] struct {
	sideRequests
	speed
	attached, stopped bool
	granted           time.Time // when it last got credit
	ready             int

	draining   bool
	drainBegun time.Time
	unwanted   []Message[T] // to be released
	unanswered int          // releases and renewals
	failedReleases[T]
}

// A Plan is what to do, and when to ask again if nothing happens first.
type Plan[T any] struct {
	Handle []Message[T] // answer each with NoteHandlerFree and with NoteSettled
	Sides  [Sides]SidePlan[T]
	Next   time.Time
}

// A SidePlan is one side's part of a plan.
type SidePlan[T any] struct {
	Grant   int
	Drain   bool         // answer with NoteDetached, after all that came before the drain's answer
	Replace bool         // the drain has had its time: answer with NoteDetached now
	Release []Message[T] // answer each with NoteReleased or NoteReleaseFailed
	Renew   []Message[T] // answer with NoteRenewed
}

// NoteAttached tells of a side's new link, and how far away the side seems.
func (f *Flow[T]) NoteAttached(side int, roundTrip time.Duration) {
	f.sides[side].attached, f.sides[side].roundTrip = true, roundTrip
}

// NoteDetached tells that a side's link has ended, or has been drained and takes no more credit.
func (f *Flow[T]) NoteDetached(side int) {
	s := &f.sides[side]
	s.attached, s.draining, s.asked = false, false, 0
}

// Stop has a side release what it has, and take no more.
func (f *Flow[T]) Stop(side int) { f.sides[side].stopped = true }

// Releasing reports whether a side is waiting for answers before it takes more.
func (f *Flow[T]) Releasing(side int) bool { return f.sides[side].releasing() }

func (s *sideFlow[T]) releasing() bool { return s.draining || s.unanswered > 0 || len(s.unwanted) > 0 }

// silentAt is when a side that has delivered nothing more is no longer waited for.
func (s *sideFlow[T]) silentAt() time.Time { return s.progress.Add(reader.DrainWait + s.within) }

// Wanted reports whether anybody waits for a message.
func (f *Flow[T]) Wanted() bool { return f.calls.want > 0 || f.handlers.free > 0 }

// ReadyCount is how many messages can be taken.
func (f *Flow[T]) ReadyCount() int { return len(f.ready) }

// NoteArrived tells of deliveries that spent so much credit. The messages are those for the application.
func (f *Flow[T]) NoteArrived(now time.Time, side, spent int, messages []Message[T]) {
	s := &f.sides[side]
	for _, m := range messages {
		m.arrived = now
		m.burst = s.observe(now, s.progress, !s.progress.After(s.granted), m.Sequence, m.Size, m.LockedUntil)
		mayOvertake := len(s.unreleased) > 0 && !s.stillOurs(now)
		if s.releasing() || mayOvertake {
			s.unwanted = append(s.unwanted, m)
			continue
		}
		f.setKeep(now, s, m.burst)
		f.rejoin(now, s, m.Sequence)
		f.ready, s.ready = append(f.ready, m), s.ready+1
	}
	s.deliver(now, spent)
}

// NoteUnwanted tells of messages that are to be released: they came by a link that has been replaced, or
// a handler that was given one has stopped.
func (f *Flow[T]) NoteUnwanted(side int, messages []Message[T]) {
	f.sides[side].unwanted = append(f.sides[side].unwanted, messages...)
}

// setKeep decides how long a burst waits, when one of its messages comes.
func (f *Flow[T]) setKeep(now time.Time, s *sideFlow[T], b *burst) {
	if f.handlers.count > 0 {
		b.keepUntil = now.Add(Slack)
		return
	}
	answersCall := f.calls.want > 0 || now.Before(s.granted.Add(s.deliveryTime()))
	b.askedFor = b.askedFor || answersCall
	b.keepUntil = f.calls.nextExpectedBy()
	if b.askedFor {
		b.keepUntil = now.Add(keepFor)
	}
}

// take hands over up to so many messages.
func (f *Flow[T]) take(most int) []Message[T] {
	count := min(most, len(f.ready))
	taken := slices.Clone(f.ready[:count])
	f.ready = slices.Delete(f.ready, 0, count)
	for _, m := range taken {
		f.sides[m.Side].ready--
	}
	return taken
}

// Plan decides what is to be done now. It may make messages ready.
func (f *Flow[T]) Plan(now time.Time) (plan Plan[T]) {
	var next alarm
	for i := range f.sides {
		s := &f.sides[i]
		s.within, s.room = s.deliveryTime(), 0
		if f.takesNoMore(i) {
			f.giveUp(i)
		}
	}
	plan.Handle = f.startHandlers()
	for i := range f.sides {
		f.giveUpOverdue(now, &next, i)
		plan.Sides[i] = f.release(now, &next, i)
		f.resume(now, &next, i, &plan.Sides[i])
	}
	plan.Handle = append(plan.Handle, f.startHandlers()...) // for those that have rejoined

	grant := f.grantToCall
	if f.handlers.count > 0 {
		grant = f.grantToHandlers
	}
	for i, more := range grant(now, &next) {
		plan.Sides[i].Grant += more
		if plan.Sides[i].Grant > 0 {
			f.sides[i].granted = now
		}
	}
	plan.Next = next.at
	return plan
}

// takesNoMore reports whether a side is to give back its credit, and all that it has.
func (f *Flow[T]) takesNoMore(side int) bool {
	return f.sides[side].stopped || f.handlers.stopping || len(f.sides[side].unwanted) > 0
}

// giveUpOverdue gives up a side's ready messages once the first has waited long enough.
func (f *Flow[T]) giveUpOverdue(now time.Time, next *alarm, side int) {
	if f.sides[side].ready == 0 || f.Wanted() {
		return
	}
	first := f.ready[slices.IndexFunc(f.ready, func(m Message[T]) bool { return m.Side == side })]
	until := first.burst.keepUntil
	if limit := first.arrived.Add(keepAtMost); limit.Before(until) {
		until = limit
	}
	next.wakeAt(now, until)
	if !now.Before(until) {
		f.calls.noteWaste(side)
		f.giveUp(side)
	}
}

// giveUp makes all of a side's ready messages unwanted.
func (f *Flow[T]) giveUp(side int) {
	s := &f.sides[side]
	f.ready = slices.DeleteFunc(f.ready, func(m Message[T]) bool {
		if m.Side == side {
			s.unwanted = append(s.unwanted, m)
		}
		return m.Side == side
	})
	s.ready = 0
}

// release takes back a side's credit before it releases anything, or that would only come again.
func (f *Flow[T]) release(now time.Time, next *alarm, side int) (plan SidePlan[T]) {
	s := &f.sides[side]
	if f.takesNoMore(side) && s.asked > 0 && !s.draining {
		plan.Drain, s.draining, s.drainBegun, s.progress = true, true, now, now
	}
	if s.draining {
		next.wakeAt(now, s.silentAt())
		plan.Replace = !now.Before(s.silentAt())
	}
	if len(s.unwanted) == 0 {
		return plan
	}
	if drainSent := s.drainBegun.Add(Slack); s.draining && now.Before(drainSent) {
		next.wakeAt(now, drainSent)
		return plan
	}
	if s.unanswered == 0 && len(s.unreleased) == 0 {
		s.firstReturned, s.comesAgain = none, s.unwanted[0].Sequence
	}
	plan.Release, s.unwanted = s.unwanted, nil
	s.unanswered += len(plan.Release)
	return plan
}

// resume lets a side that has had its answers take messages again, the unreleased ones first.
func (f *Flow[T]) resume(now time.Time, next *alarm, side int, plan *SidePlan[T]) {
	switch s := &f.sides[side]; {
	case s.stopped || !s.attached || s.releasing():
	case len(s.unreleased) == 0:
		s.room = unlimited
	case !f.Wanted():
	case s.stillOurs(now):
		plan.Grant = f.mergeUnreleased(now, next, s)
	default:
		plan.Renew, s.unreleased = s.unreleased, nil
		s.unanswered++
	}
}
