package syphon

import (
	"cmp"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
)

// wait sets a lane's messages aside until its entity is worth trying again.
func (s *shift) wait(l *lane, cause error) {
	s.trouble(l, cause)
	if !s.ending() {
		for _, p := range l.takeAll() {
			s.setAside(l, p)
		}
	}
	s.postpone(l)
	l.probation, l.doubts.run = true, 0
}

// postpone makes a lane wait a little longer than it last did.
func (s *shift) postpone(l *lane) {
	l.retry = backOff(l.retry, s.MaxRetry)
	l.waiting, l.retryAt = true, s.now.Add(l.retry)
	if l.entity != nil {
		l.accepted = l.entity.View().Accepted
	}
	s.lanes.waiting[l], s.lanes.review = struct{}{}, true
}

func (s *shift) trouble(l *lane, cause error) {
	cause = fmt.Errorf("delivering to %s: %w", l.entity.Name, cmp.Or(cause, errSlow))
	if l.cause == nil {
		s.Log.Info("the syphon waits for an entity", "entity", l.entity.Name, "queue", s.queue, "cause", cause)
	}
	l.cause, s.lanes.troubled[l] = cause, struct{}{}
	s.noteError(cause)
}

// reviewWaiting wakes the waiting lanes whose entities may have recovered.
func (s *shift) reviewWaiting() {
	ls := &s.lanes
	if !ls.review && (ls.reviewAt.IsZero() || !s.due(ls.reviewAt)) {
		return
	}
	ls.review, ls.reviewAt = false, time.Time{}
	for l := range ls.waiting {
		if !l.busyAt.IsZero() {
			continue // it is reviewed when the call ends
		}
		if at := s.review(l); !at.IsZero() && (ls.reviewAt.IsZero() || at.Before(ls.reviewAt)) {
			ls.reviewAt = at
		}
	}
	s.due(ls.reviewAt)
}

// review wakes a lane, or starts to find out whether to, or returns when to look again. The zero
// time leaves that to a change in the entity's health.
func (s *shift) review(l *lane) (again time.Time) {
	var view failover.View
	if l.entity != nil {
		view = l.entity.View()
	}
	failedOver := view.Phase == failover.FailedOver
	switch {
	case view.Throttled(s.now):
		return view.ThrottledUntil
	case failedOver && !view.Open(s.now) && !s.gone(l):
		if l.cause == nil {
			s.trouble(l, view.Cause)
		}
	case l.retryAt.After(s.now) && (view.Accepted == l.accepted || l.cause == nil):
		return l.retryAt
	case failedOver || l.entity == nil:
		s.wake(l)
	case s.lanes.busy >= maxChecks:
		s.lanes.review = true
	default:
		s.call(l, func() func() {
			err := s.attach(s.winding, l.entity)
			return func() {
				if err == nil || s.gone(l) {
					s.wake(l)
				} else if !s.ending() {
					s.wait(l, err)
				}
			}
		})
	}
	return time.Time{}
}

func (s *shift) wake(l *lane) {
	l.waiting, s.lanes.active[l] = false, struct{}{}
	delete(s.lanes.waiting, l)
}
