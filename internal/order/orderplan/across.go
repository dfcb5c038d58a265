package orderplan

import (
	"cmp"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

// This file is the rule for entities whose keys other processes park too. No process knows what the
// others have parked, so each send asks, and the whole entity follows the backlog as one key.
//
// A send goes to the primary only on this proof: a peek that began after the send did found nothing
// at or after some sequence number, and none of the entity's messages lies before that number. A
// sender that parks waits for PeekLag before it returns, so that such a peek would show its message.
//
// Parking needs no proof. So everything else here only decides how soon sends return, and at what cost.

const (
	// followGap is the pause between looks at an entity that follows the backlog. Replicas begin to hold
	// their sends within so long of each other, which leaves them half of a hold to share.
	followGap = MaxHold / 2
	// idleGap is the pause between looks that nothing needs. They keep the connection open, since a dial
	// to a distant secondary takes longer than a send waits. The service closes one after five idle minutes.
	idleGap = time.Minute
	// longestHoldGap bounds the pause between looks while sends are held, so that twenty replicas that
	// all hold take a tenth of Standard's credits.
	longestHoldGap = 200 * time.Millisecond
	// holdPeriod spaces the tries after a hold has failed. It gives a syphon with a fifth to spare the
	// time to make up for that hold.
	holdPeriod = 4 * time.Second
	// shortBacklog is a length that is worth a hold whatever the syphon's pace: under a second's
	// work even when throttling has slowed it most.
	shortBacklog = 16
	// readingBurst is how much of creditRate can be saved up for reading past other entities' messages.
	// Twenty replicas can spend that in the same second.
	readingBurst = 8 * time.Second
)

// A view is what peeks have shown of an entity. None of its messages lies before from, and none that
// was parked before the peek number clearAt began is parked still.
type view struct {
	from    int64
	clearAt uint64
	// end, unless it is zero, is a sequence number at and after which the peek number endAt found
	// nothing. It proves that peek's case once the entity's oldest message is there or later.
	end   int64
	endAt uint64

	following bool      // something is parked, or has not been ruled out
	tooLong   bool      // and will not be gone within a hold
	parkedAt  time.Time // this process's latest park
	holdFrom  time.Time // no send is held before it
	heldSince time.Time // sends have been held since then, and none has been let go; or zero
	awaited   uint64    // held sends need a peek of this number or later
	awaitedAt time.Time // when the first of them came

	oldest   observation // of its oldest message, when that was first seen; zero if none is known
	measured observation // what oldest was when the backlog's length was last measured
	measure  bool        // the next peek is to measure it

	lookedAt time.Time
	holdGap  pace.Backoff
	pageSize int // zero unless it is reading past other entities' messages
}

// An observation is a sequence number, and when a peek showed it.
type observation struct {
	sequence int64
	at       time.Time
}

func (v *view) renumber() { v.from, v.end, v.oldest, v.measured = 0, 0, observation{}, observation{} }

// holding reports whether sends are waiting for a peek.
func (v *view) holding() bool { return v.awaited > v.clearAt && !v.tooLong }

func (v *view) heldFor(now time.Time) time.Duration { return now.Sub(cmp.Or(v.heldSince, now)) }

// stuck reports whether the entity's oldest message has outlasted a hold.
func (v *view) stuck(now time.Time) bool {
	return v.oldest.sequence > 0 && now.Sub(v.oldest.at) >= MaxHold
}

// acrossPeeks is what the peeks for all of a queue's entities have in common, across processes.
type acrossPeeks struct {
	subject    *Entity       // of the latest peek
	measuring  bool          // which was for the backlog's length
	took       time.Duration // for the latest page to come
	headSeenAt time.Time     // when a peek last began at the head of the queue
	missedAt   time.Time     // when a send last came just too late to share a peek
}

// justAfter is how soon after a peek has begun a send counts as just too late for it.
func (s *acrossPeeks) justAfter() time.Duration { return s.took / 8 }

// gathering is how long a peek waits for more sends. Those that one answer lets go come back together,
// and all but the first would miss the next peek by a moment, which costs them a whole round trip.
func (s *acrossPeeks) gathering(now time.Time) time.Duration {
	if now.Sub(s.missedAt) >= MaxHold {
		return 0
	}
	return s.justAfter()
}

// slow reports whether the latest page took longer than a send waits.
func (s *acrossPeeks) slow() bool { return s.took >= MaxHold }

// answering reports whether a send can expect an answer in time.
func (q *Queue) answering(now time.Time) bool {
	overdue := q.peeking && now.Sub(q.peekBegun) >= MaxHold
	return q.peekErr == nil && !q.across.slow() && !overdue
}

func (e *Entity) admitAcross(now time.Time, send *Send, mayHold bool) Verdict {
	q, v := e.Queue, &e.view
	cannotTell := !q.answering(now) && !v.following
	switch {
	case v.clearAt > send.begunAfter:
		return Verdict{Decision: Direct}
	case q.peeksRefused(), cannotTell:
		return q.overtakeUnseen()
	case !q.answering(now), v.tooLong, now.Before(v.holdFrom):
		return Verdict{Decision: Behind}
	case mayHold:
		if v.heldSince.IsZero() {
			v.heldSince, v.holdGap = now, pace.Backoff{}
		}
		send.heldSince = cmp.Or(send.heldSince, now)
		e.awaitPeek(now, send.begunAfter+1)
		if q.peeking {
			return Verdict{Decision: Hold, Until: q.peekBegun.Add(MaxHold)}
		}
		return Verdict{Decision: Hold, Until: now.Add(MaxHold)}
	}
	wasHeld := !send.heldSince.IsZero()
	if unanswered := wasHeld && q.answered <= send.begunAfter; unanswered && !v.following {
		return q.overtakeUnseen()
	}
	// One short hold that runs out says little, but a second of them says as much as a long one.
	heldLong := now.Sub(send.heldSince) >= MaxHold/2 || v.heldFor(now) >= MaxHold
	if wasHeld && heldLong {
		v.stopHolding(now)
	}
	return Verdict{Decision: Behind}
}

// awaitPeek notes that a held send needs the peek with a given number.
func (e *Entity) awaitPeek(now time.Time, number uint64) {
	q, v := e.Queue, &e.view
	if number <= v.awaited {
		return
	}
	v.awaited, v.awaitedAt = number, now
	if q.peeking && now.Sub(q.peekBegun) < q.across.justAfter() {
		q.across.missedAt = now
	}
}

// stopHolding lets the held sends be parked. If each were parked as its own hold ran out, the backlog
// would never get the pause that it needs to run empty. Holds begin again on a multiple of holdPeriod,
// so replicas whose clocks agree all pause together.
func (v *view) stopHolding(now time.Time) {
	next := now.Add(MaxHold + holdPeriod).Truncate(holdPeriod)
	v.holdFrom, v.awaited = now.Add(next.Sub(now)), 0 // by way of a duration, in case the clock is set
	v.heldSince = time.Time{}
}

func (e *Entity) noteParkedHere(now time.Time) {
	e.view.parkedAt = now
	e.followAsOne(now)
}

func (e *Entity) followAsOne(now time.Time) {
	if !e.view.following {
		e.view.following, e.since = true, now
	}
}

// planAcross is [Queue.BeginPeek] across processes. It serves the entity that has been due for longest.
func (q *Queue) planAcross(now time.Time) (peek Peek, wake time.Time) {
	var subject *Entity
	for _, e := range q.entities {
		if at := e.nextLook(now); subject == nil || at.Before(wake) {
			subject, wake = e, at
		}
	}
	if now.Before(wake) {
		return Peek{}, wake
	}
	v := &subject.view
	q.across.subject, q.across.measuring = subject, v.measure
	// Nearby, a second round trip costs a held send less than a second request costs the fleet.
	shortOfTime := v.holding() && q.across.took > handOverGap
	headIsDue := v.from > 0 && q.answered > 0 && now.Sub(q.across.headSeenAt) >= pollGap
	switch {
	case v.measure:
		return Peek{From: v.oldest.sequence + v.worthHoldingWithin(now, q.across.took), Count: 1, Urgent: shortOfTime}, time.Time{}
	case headIsDue && !v.tooLong:
		return Peek{Count: 1}, time.Time{} // only the head shows that the queue has been created again
	case v.pageSize > 0:
		return Peek{From: v.from, Count: min(v.pageSize, max(q.budget.bucket.Available(now, q.rate(), pollGap), 1))}, time.Time{}
	}
	return Peek{From: v.from, Count: 1, Urgent: !v.following || shortOfTime}, time.Time{}
}

// nextLook tells when the entity needs its next peek. That may be long past.
func (e *Entity) nextLook(now time.Time) time.Time {
	q, v := e.Queue, &e.view
	switch {
	case q.peekErr != nil:
		return q.poll.at
	case q.answered == 0, q.across.slow(), v.measure:
		return v.lookedAt
	case v.holding():
		due := v.lookedAt.Add(v.holdGap.Last() - q.across.took)
		if v.following {
			return due
		}
		return pace.Later(due, v.awaitedAt.Add(q.across.gathering(now)))
	case !v.following:
		return v.lookedAt.Add(idleGap)
	case v.stuck(now), v.pageSize > 0:
		return pace.Later(v.lookedAt.Add(pollGap), q.affordableAt())
	}
	due := pace.Later(v.lookedAt.Add(followGap), v.parkedAt)
	return pace.Later(due, q.affordableAt())
}

// worthHoldingWithin is how far past the oldest message the queue may end for a hold to be worth it: what the
// syphon takes, at the pace that it has shown, in syphonLag and the round trip that has passed since.
func (v *view) worthHoldingWithin(now time.Time, roundTrip time.Duration) int64 {
	elapsed := now.Sub(v.measured.at)
	if v.measured.sequence == 0 || elapsed <= 0 {
		return shortBacklog
	}
	perSecond := float64(v.oldest.sequence-v.measured.sequence) / elapsed.Seconds()
	return int64(perSecond*(syphonLag+roundTrip).Seconds()) + shortBacklog
}

func (q *Queue) advanceAcross(now time.Time, page []Message) {
	s, v := &q.across, &q.across.subject.view
	s.took = now.Sub(q.peekBegun)
	if q.peek.From == 0 {
		s.headSeenAt = q.peekBegun
	}
	// What a send asks about its own entity is part of its cost, and no background work.
	pastOthers := q.peek.From == v.from && len(page) > 0 && page[0].Entity != s.subject.id
	if !v.holding() || pastOthers {
		q.pay(now, costOf(page))
	}
	if s.measuring && q.peek.From > v.from {
		v.measure, v.measured, v.tooLong = false, observation{v.oldest.sequence, now}, len(page) > 0
		if len(page) == 0 {
			v.end, v.endAt = q.peek.From, q.peeks
		}
	}
	for _, e := range q.entities {
		if q.peek.From <= e.view.from {
			e.look(now, page)
		}
	}
}

// look takes a page that would hold the entity's oldest message, if it went far enough.
func (e *Entity) look(now time.Time, page []Message) {
	q, v := e.Queue, &e.view
	own := slices.IndexFunc(page, e.waitsFor(now))
	switch {
	case len(page) == 0:
		*v = view{
			from: v.from, clearAt: q.peeks, awaited: v.awaited, awaitedAt: v.awaitedAt, lookedAt: now,
			parkedAt: v.parkedAt, following: v.following && !q.wouldShow(v.parkedAt),
		}
	case own >= 0:
		if own > 0 { // or else from stays, and a peek from 0 needs no other to check the head
			v.from = page[own].Sequence
		}
		e.seeOldest(now, page[own])
	case page[len(page)-1].Sequence >= v.from:
		e.readPast(now, page)
	}
}

// waitsFor returns a test for the messages that count as the entity's. While it follows the backlog, those
// of another that follows it do too, unless they are stuck: the syphon takes them sooner than they could be read.
func (e *Entity) waitsFor(now time.Time) func(Message) bool {
	return func(m Message) bool {
		drainsBeside := func(other *Entity) bool {
			return other.id == m.Entity && other.view.following && !other.view.stuck(now)
		}
		return m.Entity == e.id || e.view.following && slices.ContainsFunc(e.Queue.entities, drainsBeside)
	}
}

// seeOldest notes that m is the oldest of the entity's messages.
func (e *Entity) seeOldest(now time.Time, m Message) {
	v := &e.view
	e.followAsOne(now)
	// A message that has only just come will most likely be gone by the next look, which saves measuring.
	// A clock that is wrong costs a peek or a pause.
	passing := v.oldest.sequence == 0 && now.Sub(m.Enqueued).Abs() < syphonLag
	if m.Sequence != v.oldest.sequence {
		v.oldest = observation{m.Sequence, now}
	}
	if v.end > 0 && m.Sequence >= v.end {
		v.clearAt, v.end, v.heldSince = max(v.clearAt, v.endAt), 0, time.Time{}
	}
	v.lookedAt, v.pageSize = now, 0
	v.holdGap.Next(handOverGap, longestHoldGap, pace.NoJitter)
	if v.stuck(now) {
		v.tooLong, v.end, v.measured = true, 0, observation{v.oldest.sequence, now}
	}
	v.measure = !passing && !v.stuck(now) && v.end == 0
}

// readPast moves on over a page of other entities' messages. Once the budget is spent, what has not
// been read may hide anything, so the entity follows the backlog.
func (e *Entity) readPast(now time.Time, page []Message) {
	q, v := e.Queue, &e.view
	v.from, v.pageSize = page[len(page)-1].Sequence+1, grow(max(v.pageSize, 1), page)
	v.lookedAt, v.holdGap, v.oldest, v.measure = now, pace.Backoff{}, observation{}, false
	if v.tooLong = now.Before(q.budget.bucket.ReadyAt()); v.tooLong {
		e.followAsOne(now)
	}
}
