package decide

import (
	"cmp"
	"slices"
	"time"
)

const (
	// keepFor is how long after the last of them the messages that a call asked for, but did not
	// get, wait for the next call. keepAtMost bounds that for the first, whose lock is running.
	keepFor    = 750 * time.Millisecond
	keepAtMost = 4 * time.Second
	// slack is what the service may take beyond the round trips.
	slack = 10 * time.Millisecond
	// drainWait is how long the answer to a drain is awaited. It can be minutes late, or never come.
	drainWait = time.Second
	// slowestDownload is in bytes a second.
	slowestDownload = 10 << 10
	// callsToWiden is how many calls a side must serve before its credit limit is doubled.
	callsToWiden = 8
)

// A Message is a locked message that the application has not been handed.
type Message[T any] struct {
	Item        T
	Side        int
	Sequence    int64
	Size        int
	LockedUntil time.Time // by the service's clock

	arrived time.Time
	inOrder bool // it was stranded, and no earlier message has been released since
}

// A Flow decides about the messages of one entity, for calls or for handlers.
//
// Credit outlasts the need for it, so messages come that nobody waits for. They are released, which
// uses no delivery count. Those that a call asked for are first kept a moment for the next call.
//
// Order is kept within a side by three rules. A side releases all that it has, or nothing. It gets
// no credit until its drain and its releases have been answered, and what comes meanwhile is released
// too. And a message that could not be released is stranded: once a renewal has shown that it is still
// ours, it rejoins the side's messages at the place of its sequence number.
type Flow[T any] struct {
	sides [Sides]stream[T]
	ready []Message[T] // in the order that they came, which keeps the sides even

	// For calls.
	want      int // by the call that is waiting
	callEnded time.Time
	served    [Sides]int // in the last call that got any
	favoured  *stream[T] // has the start of the next call to itself, as its messages lost the race
	headStart time.Time  // when that ends

	// For handlers.
	handling bool
	free     int
	locked   [Sides]int
	handlers int
	sharer   sharer
}

// A stream is one side's link, and its messages.
type stream[T any] struct {
	supply
	attached, stopped bool
	roundTrip         time.Duration
	granted           time.Time
	ready             int
	keepUntil         time.Time
	lastAsked         time.Time // the LockedUntil of the latest message, if a call had asked for it

	// On a slow link.
	download     time.Duration // how long a message takes to come
	released     int64         // the first of the latest release, which shows that when it comes again
	limit, calls int           // the most credit for a call, unless zero; and the calls since it changed

	draining   bool
	unwanted   []Message[T] // to be released
	unanswered int          // releases and renewals
	stranded   []Message[T] // in order
	renewed    bool         // all that are stranded have been
}

// A Plan is what to do on each side, and when to ask again if nothing happens first.
type Plan[T any] struct {
	Sides [Sides]Orders[T]
	Next  time.Time
}

// Orders are for one side's link, to be begun in the order of the fields.
type Orders[T any] struct {
	Grant   int
	Drain   bool         // answer with Drained, after all that came before it
	Release []Message[T] // answer each with Released or Stranded
	Renew   []Message[T] // answer with Renewed
	Replace bool         // close the link, and answer with Detached
}

// Attached tells of a side's new link.
func (f *Flow[T]) Attached(side int) { f.sides[side].attached = true }

// Detached tells that a side's link has ended.
func (f *Flow[T]) Detached(side int) {
	s := &f.sides[side]
	s.attached, s.draining, s.asked = false, false, 0
}

// SetRoundTrip tells how far away a side is.
func (f *Flow[T]) SetRoundTrip(side int, d time.Duration) { f.sides[side].roundTrip = d }

// Stop has a side release what it has, and take no more.
func (f *Flow[T]) Stop(side int) { f.sides[side].stopped = true }

// Releasing reports whether a side is waiting for answers before it takes more.
func (f *Flow[T]) Releasing(side int) bool { return f.sides[side].releasing() }

func (s *stream[T]) releasing() bool { return s.draining || s.unanswered > 0 || len(s.unwanted) > 0 }

// Arrived tells of deliveries that spent so much credit. The messages are those for the application.
func (f *Flow[T]) Arrived(now time.Time, side, spent int, messages []Message[T]) {
	s := &f.sides[side]
	if len(messages) > 0 && messages[0].Sequence == s.released && !s.releasing() {
		// It was there when the credit came, so it has taken this long only to get here.
		s.download = min(now.Sub(s.progress), time.Second+time.Duration(messages[0].Size)*time.Second/slowestDownload)
	}
	s.deliver(now, spent)
	for _, m := range messages {
		if m.arrived = now; s.releasing() {
			s.unwanted = append(s.unwanted, m)
			continue
		}
		answersCall := f.want > 0 || now.Before(s.granted.Add(s.within))
		sentWithTheLast := m.LockedUntil.Sub(s.lastAsked).Abs() < slack
		if s.lastAsked = (time.Time{}); answersCall || sentWithTheLast {
			s.lastAsked, s.keepUntil = m.LockedUntil, now.Add(keepFor)
		} else if s.ready == 0 {
			s.keepUntil = time.Time{}
		}
		f.rejoin(now, s, func(stranded Message[T]) bool { return stranded.Sequence < m.Sequence })
		f.ready, s.ready = append(f.ready, m), s.ready+1
	}
}

// rejoin makes stranded messages ready, from the first, for as long as they are due.
func (f *Flow[T]) rejoin(now time.Time, s *stream[T], due func(Message[T]) bool) {
	for len(s.stranded) > 0 && s.renewed && due(s.stranded[0]) {
		m := s.stranded[0]
		m.arrived, m.inOrder = now, true
		f.ready, s.ready, s.stranded, s.keepUntil = append(f.ready, m), s.ready+1, s.stranded[1:], now.Add(keepFor)
	}
}

// Drained tells that the service has answered a drain.
func (f *Flow[T]) Drained(side int) { f.sides[side].draining, f.sides[side].asked = false, 0 }

// Released tells that a message is no longer ours.
func (f *Flow[T]) Released(m Message[T]) {
	s := &f.sides[m.Side]
	s.unanswered--
	for i := range s.stranded {
		s.stranded[i].inOrder = s.stranded[i].inOrder && s.stranded[i].Sequence < m.Sequence
	}
}

// Stranded tells that a release failed, or got no answer.
func (f *Flow[T]) Stranded(m Message[T]) {
	s := &f.sides[m.Side]
	s.unanswered--
	s.strand(m)
}

func (s *stream[T]) strand(m Message[T]) {
	at, _ := slices.BinarySearchFunc(s.stranded, m, func(a, b Message[T]) int { return cmp.Compare(a.Sequence, b.Sequence) })
	s.stranded, s.renewed = slices.Insert(s.stranded, at, m), false
}

// Renewed tells which of a side's stranded messages are still ours.
func (f *Flow[T]) Renewed(side int, ours []Message[T]) {
	s := &f.sides[side]
	s.unanswered--
	onlyThese := len(s.stranded) == 0
	for _, m := range ours {
		s.strand(m)
	}
	s.renewed = onlyThese
}

// BeginCall tells of a call for so many messages. Its deadline may be zero.
func (f *Flow[T]) BeginCall(now time.Time, want int, deadline time.Time) {
	if f.want = want; f.favoured != nil {
		wait := 2 * f.favoured.promptly() // its release may still be under way
		if !deadline.IsZero() {
			wait = min(wait, deadline.Sub(now)/2)
		}
		f.headStart = now.Add(wait)
	}
}

// EndCall ends the call, and returns its messages.
func (f *Flow[T]) EndCall(now time.Time, take int) []Message[T] {
	taken := f.Take(take)
	if f.want, f.callEnded = 0, now; len(taken) == 0 {
		return nil
	}
	f.served = [Sides]int{}
	for _, m := range taken {
		f.served[m.Side]++
	}
	favoured := f.favoured
	for i := range f.sides {
		s := &f.sides[i]
		if f.served[i] == 0 {
			continue
		}
		if s == favoured { // both have messages, and to ask both would only have one side's sent twice
			f.favoured = &f.sides[other(i)]
		}
		if s.calls++; s.limit > 0 && s.calls >= callsToWiden {
			s.limit, s.calls = min(2*s.limit, 1<<20), 0
		}
	}
	return taken
}

// SetHandlers tells how many handlers there are, how many of them are free, and how many messages of
// each side are being handled or settled. No handlers means that calls are served again.
func (f *Flow[T]) SetHandlers(handlers, free int, locked [Sides]int) {
	f.handling, f.handlers, f.free, f.locked = handlers > 0, handlers, free, locked
}

// Wanted reports whether anybody waits for a message.
func (f *Flow[T]) Wanted() bool { return f.want > 0 || f.free > 0 }

// Ready is how many messages can be taken.
func (f *Flow[T]) Ready() int { return len(f.ready) }

// Take hands over up to so many messages.
func (f *Flow[T]) Take(most int) []Message[T] {
	taken := slices.Clone(f.ready[:min(most, len(f.ready))])
	f.ready = slices.Delete(f.ready, 0, len(taken))
	for _, m := range taken {
		f.sides[m.Side].ready--
	}
	return taken
}

// Plan decides what is to be done now. It may make messages ready.
func (f *Flow[T]) Plan(now time.Time) (plan Plan[T]) {
	var next alarm
	for i := range f.sides {
		s, orders := &f.sides[i], &plan.Sides[i]
		s.within, s.room = s.promptly(), 0
		if s.stopped || s.ready > 0 && f.overdue(now, &next, i) {
			orders.Drain = f.giveUp(now, i)
		}
		orders.Release, s.unanswered, s.unwanted = s.unwanted, s.unanswered+len(s.unwanted), nil

		switch {
		case s.stopped || !s.attached:
		case s.draining:
			if f.Wanted() && next.reached(now, s.progress.Add(drainWait+s.within)) {
				orders.Replace, s.attached = true, false
			}
		case s.unanswered > 0:
		case len(s.stranded) == 0:
			s.room = 1 << 30
		case s.renewed:
			orders.Grant = f.placeStranded(now, &next, s)
		case f.Wanted():
			orders.Renew, s.stranded = s.stranded, nil
			s.unanswered++
		}
	}
	grants := f.grantToCall(now, &next)
	if f.handling {
		grants = f.grantToHandlers(now, &next)
	}
	for i, more := range grants {
		if plan.Sides[i].Grant += more; plan.Sides[i].Grant > 0 {
			f.sides[i].granted = now
		}
	}
	plan.Next = next.at
	return plan
}

// promptly is how soon after getting credit the side delivers, if it has a message.
func (s *stream[T]) promptly() time.Duration { return slack + 2*max(s.roundTrip, s.download) }

// overdue reports whether a side's ready messages have waited long enough.
func (f *Flow[T]) overdue(now time.Time, next *alarm, side int) bool {
	if f.Wanted() {
		return false
	}
	first := f.ready[slices.IndexFunc(f.ready, func(m Message[T]) bool { return m.Side == side })]
	return f.handling || next.reached(now, f.sides[side].keepUntil) || next.reached(now, first.arrived.Add(keepAtMost))
}

// giveUp has a side's ready messages released, and reports whether its link must be drained.
func (f *Flow[T]) giveUp(now time.Time, side int) (drain bool) {
	s := &f.sides[side]
	if s.ready > 0 && !f.handling {
		switch lastAskedCame := s.keepUntil.Add(-keepFor); {
		case f.served[side] == 0 && f.served[other(side)] > 0:
			f.favoured = s
		case f.served[side] > 0 && lastAskedCame.Sub(f.callEnded) > s.within:
			// The link brings less within a call than it was asked for, and would bring the rest again.
			s.limit, s.calls = f.served[side], 0
		}
	}
	f.ready = slices.DeleteFunc(f.ready, func(m Message[T]) bool {
		if m.Side == side {
			s.unwanted = append(s.unwanted, m)
		}
		return m.Side == side
	})
	if len(s.unwanted) > 0 && s.ready > 0 {
		s.released = s.unwanted[0].Sequence
	}
	s.ready, s.keepUntil, s.lastAsked, s.renewed = 0, time.Time{}, time.Time{}, false
	if drain = s.asked > 0 && !s.draining; drain {
		s.draining, s.progress = true, now
	}
	return drain
}

// placeStranded finds out whether the service has earlier messages than the stranded ones, and
// returns the credit that this takes. Arrived places them if it has.
func (f *Flow[T]) placeStranded(now time.Time, next *alarm, s *stream[T]) (grant int) {
	empty := s.empty(now, next)
	f.rejoin(now, s, func(m Message[T]) bool { return m.inOrder || empty })
	if len(s.stranded) == 0 || s.asked > 0 {
		return 0
	}
	s.ask(now, 1)
	s.empty(now, next)
	return 1
}

// grantToCall lets either side fill the call by itself.
func (f *Flow[T]) grantToCall(now time.Time, next *alarm) (grants [Sides]int) {
	if s := f.favoured; f.want > 0 && s != nil && s.ready == 0 && (!s.attached || next.reached(now, f.headStart)) {
		f.favoured, s.download = nil, 0
	}
	for i := range f.sides {
		s := &f.sides[i]
		more := min(f.want, cmp.Or(s.limit, f.want)) - s.ready - s.asked
		waitsItsTurn := f.favoured != nil && f.favoured != s && !next.reached(now, f.headStart)
		if more > 0 && s.room > 0 && !waitsItsTurn {
			s.ask(now, more)
			grants[i] = more
		}
	}
	return grants
}

// grantToHandlers lets a handler's next message come while its last is being settled, but no more:
// a side that cannot settle soon gets no credit.
func (f *Flow[T]) grantToHandlers(now time.Time, next *alarm) [Sides]int {
	for i := range f.sides {
		s := &f.sides[i]
		s.room = min(s.room, 2*f.handlers-f.locked[i]-s.asked)
		if s.busy && s.empty(now, &alarm{}) {
			s.busy, s.download = false, 0
		}
	}
	return f.sharer.share(now, next, max(f.free-len(f.ready), 0), [Sides]*supply{&f.sides[0].supply, &f.sides[1].supply})
}
