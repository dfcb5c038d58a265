package syphon

import (
	"errors"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/names"
)

const (
	// maxBusy bounds the entities that one pump calls at a time, and maxChecks how many of those
	// may be ones that it is waiting for.
	maxBusy   = 256
	maxChecks = 32
	// maxThrottles is how many spells of throttling in a row a lane sits out with its messages
	// in hand. Throttling is usually brief and hits every entity, so moving aside helps nobody.
	maxThrottles = 3
)

// A lane is one entity's messages in one backlog queue. Those in hand are older than those
// deferred, which are older than those still to come.
type lane struct {
	key    string
	entity *failover.Entity // nil for the lane of deferred messages that have nowhere to go
	queue  []*parcel
	bench  []*parcel // those that failed alone, and wait for another try while the rest go on
	born   time.Time
	busyAt time.Time // when the call under way began; zero if there is none

	deferred  span
	lowest    int64 // the least sequence number deferred since a recall step began
	deferring int   // deferrals not yet confirmed
	inStep    bool  // a recall step under way covers it

	// waiting is set while the entity cannot take messages, and probation from then until it
	// has taken one.
	waiting, probation bool
	cause              error
	retry              time.Duration
	retryAt            time.Time
	accepted           uint64 // the entity's count when the wait began
	throttles          int

	search search
	doubts doubts
}

// lanes is a shift's lanes. One is active unless all it does is wait, and the sets overlap.
type lanes struct {
	byKey                     map[string]*lane
	active, waiting, troubled map[*lane]struct{}
	busy                      int
	review                    bool // a waiting lane's prospects may have changed
	reviewAt                  time.Time
}

func newLanes() lanes {
	return lanes{
		byKey: map[string]*lane{}, active: map[*lane]struct{}{},
		waiting: map[*lane]struct{}{}, troubled: map[*lane]struct{}{},
	}
}

func (ls *lanes) trouble() error {
	for l := range ls.troubled {
		return l.cause
	}
	return nil
}

// lane returns the entity's lane, made active.
func (s *shift) lane(entity string) *lane {
	key := names.Key(entity)
	l := s.lanes.byKey[key]
	if l == nil {
		l = &lane{key: key, deferred: emptySpan, born: s.now}
		if entity != "" {
			l.entity = s.Entities.Acquire(entity)
		}
		s.lanes.byKey[key] = l
	}
	s.lanes.active[l] = struct{}{}
	return l
}

func (s *shift) dropLane(l *lane) {
	delete(s.lanes.byKey, l.key)
	delete(s.lanes.active, l)
	delete(s.lanes.waiting, l)
	delete(s.lanes.troubled, l)
	if l.entity != nil {
		s.Entities.Put(l.entity)
	}
}

func (s *shift) dropLanes() {
	for _, l := range s.lanes.byKey {
		s.dropLane(l)
	}
}

// serve does the next thing that an active lane needs.
func (s *shift) serve(l *lane) {
	if l.waiting && l.deferring > 0 && !s.ending() && namespaceDown(l.entity.View()) {
		s.pause(l)
	}
	if l.busyAt.IsZero() {
		s.unbench(l)
	}
	switch {
	case !l.busyAt.IsZero():
		// A silent entity must not keep the shift's hand full until its call times out.
		if window, room := s.window(); !l.waiting && !s.ending() && s.due(l.busyAt.Add(s.Timeout/4)) && room <= window/2 {
			s.wait(l, errSlow)
		}
	case len(l.queue) > 0 && s.ending():
		if s.intake.link == nil { // or they would come straight back
			for _, p := range l.takeAll() {
				s.giveBack(l, p)
			}
		}
	case len(l.queue) > 0:
		if s.lanes.busy < maxBusy {
			s.dispatch(l)
		}
	case l.deferring > 0, l.inStep, len(l.bench) > 0:
	case !l.deferred.some():
		s.dropLane(l)
	case l.waiting:
		delete(s.lanes.active, l)
	}
}

var errSlow = errors.New("the primary is slow to answer")

// dispatch sends the head of a lane's queue, if the entity's health allows.
func (s *shift) dispatch(l *lane) {
	// Before giving up on an entity, it is asked once more.
	ticket, view, ok := l.entity.Begin(s.gone(l))
	switch {
	case ok:
		s.send(l, ticket, view.Phase == failover.FailedOver)
	case view.Phase != failover.FailedOver && l.throttles <= maxThrottles && view.Throttled(s.now):
		s.due(view.ThrottledUntil)
	case namespaceDown(view):
		s.pause(l)
	default:
		s.wait(l, view.Cause)
	}
}

func namespaceDown(view failover.View) bool {
	return view.Phase == failover.FailedOver && view.Unreachable()
}

// pause ends the shift until the primary is reachable.
func (s *shift) pause(l *lane) {
	s.unreachable = l.entity.Name
	s.trouble(l, l.entity.View().Cause)
	s.windDown()
}

// gone reports whether an entity has been missing for the whole grace period. Only the lane's own
// time counts, as before it nobody may have been asking.
func (s *shift) gone(l *lane) bool {
	view := l.entity.View()
	return failure.KindOf(view.Cause) == failure.Missing && min(view.MissingFor, s.now.Sub(l.born)) >= s.MissingGrace
}

func (s *shift) giveUp(l *lane, cause error) {
	for _, p := range l.takeAll() {
		s.deadLetter(p, ReasonNotFound, cause)
	}
	l.probation = false
}

// takeAll empties the lane of what it has in hand and is not sending.
func (l *lane) takeAll() []*parcel {
	all := append(l.bench, l.queue...)
	l.bench, l.queue = nil, nil
	return all
}

// call runs a task that uses the lane's entity.
func (s *shift) call(l *lane, work func() (then func())) {
	l.busyAt, s.lanes.active[l] = s.now, struct{}{}
	s.lanes.busy++
	s.due(s.now.Add(s.Timeout / 4))
	s.task(func() func() {
		then := work()
		return func() {
			l.busyAt = time.Time{}
			s.lanes.busy--
			s.lanes.review = s.lanes.review || l.waiting
			then()
		}
	})
}
