package inboxplan

import (
	"cmp"
	"slices"
	"time"
)

const (
	// shortestTurn is how long a session keeps its handler before others are looked for. On a near
	// side that search then takes a small share of the time.
	shortestTurn = time.Second
	// The bounds of a search for a session that has not had a turn. Each that is passed over is kept
	// from other replicas meanwhile, and the handler is idle. Higher bounds would be fair among more sessions.
	maxPassedOver = 32
	longestSearch = 2 * time.Second
	// The bounds of how many sessions a side is asked for at once. That grows while their first
	// messages come soon after a round trip: a lock runs while its answer is behind those. Two let one
	// accept overlap the next. A higher most would fill many handlers sooner, and lock more sessions ahead of need.
	minAccepts = 2
	maxAccepts = 16
	// acceptSlack is what the service may take to give a session, beyond the round trips. With less, a
	// side that has sessions would pass for empty. With more, each search would keep a handler idle for longer.
	acceptSlack = 50 * time.Millisecond
	// longestBlocked is how long a session stays locked while a handler has another of its ID. That
	// handler may have hung, and then only another replica can do the work. Meanwhile the lock makes
	// the service give other sessions, so this is several times acceptPause.
	longestBlocked = 5 * time.Second
	// acceptPause is how long a side is not asked for sessions after a blocked one was closed, as it
	// would give the same again. A busy replica looks for sessions once in that time.
	acceptPause = shortestTurn
)

// A Session is one that is locked. It asks for a handler only once it has a message, so a side that is
// idle, dead or slow to deliver uses none up.
type Session[T any] struct {
	Item T
	Side int
	ID   string // in one case, as the service ignores it

	readySince time.Time // when it last asked for a handler
	turnEnds   time.Time // zero until it has had a handler
}

// TurnOver reports whether the session must ask for a handler again for its next message.
func (s *Session[T]) TurnOver(now time.Time) bool { return !now.Before(s.turnEnds) }

// Turns decides which sessions have the handlers.
//
// The service chooses which session is accepted next, and may choose the one that was just left. So
// a session whose turn is over gives up its handler but stays locked, as does any that is accepted and
// has had a turn, until one comes that has not, or there are no more. Then the one that has waited
// longest for a turn gets the handler, and those that are left without one are closed. While there
// have been handlers to spare, no session can be waiting for one, and there is no such search.
//
// Invariants:
//   - A session is in at most one of running, waiting and empty.
//   - No two sessions of one ID are running.
//   - No more than handlers are running, but for those whose loan has ended.
type Turns[T any] struct {
	handlers int
	running  map[string]*Session[T] // by ID, whatever their side
	waiting  []*Session[T]          // for a handler
	empty    []*Session[T]          // for a message
	sides    [Sides]sideRequests
	limits   [Sides]acceptLimit
	resumeAt [Sides]time.Time // when a side's acceptPause ends
	sharer   sharer
	full     bool       // every handler is taken
	lastFull time.Time  // when that was last so
	begun    int        // how many turns have
	past     []pastTurn // of sessions that still had messages, oldest first
}

// An acceptLimit is how many sessions a side may be asked for at once.
type acceptLimit struct {
	extra     int           // beyond minAccepts
	roundTrip time.Duration // the shortest
}

type pastTurn struct {
	side   int
	id     string
	number int
}

// A TurnPlan is what to do, and when to ask again if nothing happens first.
type TurnPlan[T any] struct {
	Start  []*Session[T] // answer with NoteReady, NoteEmpty or NoteClosed
	Close  []*Session[T]
	Accept [Sides]int // answer each with NoteAccepted or NoteNotAccepted
	Next   time.Time
}

// NewTurns returns the turns of so many handlers.
func NewTurns[T any](handlers int) *Turns[T] {
	unknown := sideRequests{within: acceptSlack}
	return &Turns[T]{handlers: handlers, running: map[string]*Session[T]{}, sides: [Sides]sideRequests{unknown, unknown}}
}

// FetchTime is how much of the wait for a message is put down to the network. The rest was spent
// on the service, as when it throttles or the session was empty, and says nothing of the next message.
func FetchTime(waited, roundTrip time.Duration, size int) time.Duration {
	return min(waited, roundTrip+acceptSlack+longestTransfer(size))
}

// NoteFetched tells the FetchTime of a session's first message.
func (t *Turns[T]) NoteFetched(side int, roundTrip, fetch time.Duration) {
	limit := &t.limits[side]
	limit.roundTrip = min(roundTrip, cmp.Or(limit.roundTrip, roundTrip))
	if fetch-limit.roundTrip < longestDownload/2 {
		limit.extra = min(limit.extra+1, maxAccepts-minAccepts)
	} else {
		limit.extra /= 2
	}
	t.sides[side].within = acceptTime(fetch)
}

// acceptTime allows two round trips to accept a session, one for its message, and one to spare.
func acceptTime(trip time.Duration) time.Duration { return acceptSlack + 4*trip }

// Expected is how soon a side gives a session and its first message, if it has one.
func (t *Turns[T]) Expected(side int) time.Duration { return t.sides[side].within }

// NoteAccepted tells that a side has given a session that has a message.
func (t *Turns[T]) NoteAccepted(now time.Time, side int) { t.sides[side].deliver(now, 1) }

// NoteNotAccepted tells that a side gave no session, or one that is slow to show a message.
func (t *Turns[T]) NoteNotAccepted(side int) {
	s := &t.sides[side]
	s.asked, s.busy, s.within = s.asked-1, false, acceptTime(t.limits[side].roundTrip)
}

// NoteReady tells that a session has a message, and either no handler or a turn that is over.
func (t *Turns[T]) NoteReady(now time.Time, s *Session[T]) {
	t.NoteClosed(s)
	if !s.turnEnds.IsZero() && s.TurnOver(now) {
		t.past = append(t.past, pastTurn{s.Side, s.ID, t.begun})
	}
	s.readySince, t.waiting = now, append(t.waiting, s)
}

// NoteEmpty tells that a session has no message. It stays locked until its handler goes to another.
func (t *Turns[T]) NoteEmpty(s *Session[T]) {
	t.NoteClosed(s)
	t.empty = append(t.empty, s)
}

// NoteClosed tells that a session is no longer locked, and that its handler has returned.
func (t *Turns[T]) NoteClosed(s *Session[T]) {
	if t.running[s.ID] == s {
		delete(t.running, s.ID)
	}
	t.waiting, t.empty = without(t.waiting, s), without(t.empty, s)
}

// Lend lets one more session run, while one that is running waits to try a message again.
func (t *Turns[T]) Lend() { t.handlers++ }

// EndLoan undoes Lend. The session too many runs to the end of its turn.
func (t *Turns[T]) EndLoan() { t.handlers-- }

// Plan decides what is to be done now.
func (t *Turns[T]) Plan(now time.Time) (plan TurnPlan[T]) {
	var next alarm
	if t.full {
		t.lastFull = now
	}
	for len(t.running) < t.handlers {
		s, passedOver := t.choose(now, &next)
		if s == nil {
			break
		}
		t.start(now, s, passedOver)
		plan.Start = append(plan.Start, s)
	}
	free := max(t.handlers-len(t.running), 0)
	t.full = free == 0
	if t.full {
		plan.Close, t.waiting = t.waiting, nil
	}
	if excess := len(t.empty) - free; excess > 0 {
		plan.Close = append(plan.Close, t.empty[:excess]...)
		t.empty = slices.Delete(t.empty, 0, excess)
	}
	plan.Close = append(plan.Close, t.dropBlocked(now, &next)...)
	for i := range t.sides {
		t.sides[i].room = 0
		next.wakeAt(now, t.resumeAt[i])
		if !now.Before(t.resumeAt[i]) {
			t.sides[i].room = minAccepts + t.limits[i].extra - t.sides[i].asked
		}
	}
	plan.Accept = t.sharer.share(now, &next, free, [Sides]*sideRequests{&t.sides[0], &t.sides[1]})
	if len(t.waiting) > 0 { // the search ends when both sides are empty
		t.sides[0].wakeWhenEmpty(now, &next)
		t.sides[1].wakeWhenEmpty(now, &next)
	}
	plan.Next = next.at
	return plan
}

// dropBlocked gives up the sessions that have waited too long for a handler that has their ID, and
// pauses their sides. One that an earlier accept brings during the pause is given up at once.
func (t *Turns[T]) dropBlocked(now time.Time, next *alarm) (dropped []*Session[T]) {
	for _, s := range t.waiting {
		if t.running[s.ID] == nil {
			continue
		}
		blockedUntil := s.readySince.Add(longestBlocked)
		next.wakeAt(now, blockedUntil)
		if !now.Before(blockedUntil) {
			t.resumeAt[s.Side] = now.Add(acceptPause + t.sides[s.Side].within)
		}
	}
	t.waiting = slices.DeleteFunc(t.waiting, func(s *Session[T]) bool {
		drop := t.running[s.ID] != nil && now.Before(t.resumeAt[s.Side])
		if drop {
			dropped = append(dropped, s)
		}
		return drop
	})
	return dropped
}

// choose returns the session that gets a free handler, unless the search goes on.
func (t *Turns[T]) choose(now time.Time, next *alarm) (chosen *Session[T], passedOver int) {
	chosenTurn := len(t.past)
	for _, s := range t.waiting {
		if t.running[s.ID] != nil {
			continue
		}
		turn := t.pastTurn(s)
		if turn < 0 {
			return s, passedOver
		}
		passedOver++
		if turn < chosenTurn {
			chosen, chosenTurn = s, turn
		}
	}
	if chosen == nil {
		return nil, 0
	}
	giveUp := t.lastFull.Add(longestSearch + t.sides[0].within + t.sides[1].within)
	noMore := t.sides[0].empty(now) && t.sides[1].empty(now)
	searchedEnough := passedOver > maxPassedOver || !now.Before(giveUp)
	if noMore || searchedEnough {
		return chosen, passedOver - 1
	}
	next.wakeAt(now, giveUp)
	return nil, 0
}

func (t *Turns[T]) pastTurn(s *Session[T]) int {
	return slices.IndexFunc(t.past, func(p pastTurn) bool { return p.side == s.Side && p.id == s.ID })
}

// start makes a turn the longer, the longer the search for it was, which so stays a small share of
// the work. A turn goes on through pauses between messages, or a session that has them would never end one.
func (t *Turns[T]) start(now time.Time, s *Session[T], passedOver int) {
	t.NoteClosed(s)
	t.running[s.ID] = s
	if !s.TurnOver(now) {
		return
	}
	perSession := 2 * t.sides[s.Side].within
	const changesPerTurn = 5 // so that changing sessions takes a sixth of the time at most
	s.turnEnds = now.Add(max(shortestTurn, changesPerTurn*perSession) + time.Duration(passedOver)*perSession)

	if i := t.pastTurn(s); i >= 0 {
		t.past = slices.Delete(t.past, i, i+1)
	}
	// A turn is forgotten once all have had time for two, or endless new sessions would always come first.
	t.begun++
	for len(t.past) > 0 && t.begun-t.past[0].number > 2*len(t.past)+t.handlers {
		t.past = t.past[1:]
	}
}
