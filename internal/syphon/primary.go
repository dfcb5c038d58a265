package syphon

import (
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

var (
	errNotNow       = failure.Abandon(errors.New("the entity is to be left alone"))
	errInconclusive = failure.Abandon(errors.New("the attempt says nothing of the entity"))
)

// acquireEntity returns the health that the syphon shares with its process's senders.
func (s *Syphon) acquireEntity(name string) *failover.Entity {
	e := s.entities[name]
	if e == nil {
		e = s.Entities.Acquire(name)
		s.entities[name] = e
	}
	return e
}

func (s *Syphon) forget(a syphonplan.Forget) {
	if e := s.entities[a.Entity]; e != nil {
		s.Entities.Put(e)
		delete(s.entities, a.Entity)
	}
}

func healthOf(e *failover.Entity) syphonplan.Health {
	view := e.View()
	return syphonplan.Health{FailedOver: view.Phase == failover.FailedOver, NoSends: !view.Open(), Cause: view.Cause, Accepted: view.Accepted}
}

// record tells the senders what the syphon has met, unless that would use up a trial on the syphon's
// own haste, or fail a healthy entity over for one bad message.
func record(e *failover.Entity, ticket failover.Ticket, err error) {
	if failure.KindOf(err) == failure.Throttled || failure.Ambiguous(err) {
		err = errInconclusive
	}
	e.Record(ticket, err)
}

func (s *Syphon) attach(a syphonplan.Attach) {
	e := s.acquireEntity(a.Entity)
	s.task(func() syphonplan.Event {
		ticket, _, ok := e.Begin(true)
		if !ok || healthOf(e).NoSends {
			return syphonplan.Attached{Entity: a.Entity, Err: errNotNow}
		}
		err := s.Primary.Do(s.ctx, links.Call{Entity: e.Name})
		if err != nil { // a link alone is no success
			record(e, ticket, err)
		}
		limits, _ := s.Primary.Limits(e.Name)
		return syphonplan.Attached{Entity: a.Entity, Limits: limits, Err: err}
	})
}

func (s *Syphon) send(a syphonplan.Send) {
	e := s.acquireEntity(a.Entity)
	bodies, parked := make([]*message.Message, len(a.Messages)), make([]time.Time, len(a.Messages))
	for i, m := range a.Messages {
		bodies[i], parked[i] = withTTL(m.Body, m.Left), m.Enqueued
	}
	s.task(func() syphonplan.Event {
		ticket, _, ok := e.Begin(a.EvenIfFailedOver)
		if !ok {
			return syphonplan.Sent{Send: a, Err: errNotNow}
		}
		if a.OutOfOrder != nil { // beforehand, as a crash may leave no time afterwards
			s.Disordered(a.Entity, s.Queues[a.Queue], fmt.Errorf("the syphon may pass over earlier messages: %w", a.OutOfOrder))
		}
		sent := time.Now()
		tried, err := s.Primary.SendSome(s.ctx, links.Call{Entity: e.Name}, bodies)
		record(e, ticket, err)
		if err == nil {
			accepted := time.Now()
			for i, body := range bodies[:tried] {
				s.Delivered(AcceptedMessage{s.Queues[a.Queue], a.Entity, body, parked[i], sent, accepted})
			}
		}
		return syphonplan.Sent{Send: a, Tried: tried, Err: err}
	})
}

// withTTL returns m with this TimeToLive. That differs from the one that was restored only with
// DeductBacklogTime.
func withTTL(m *message.Message, ttl time.Duration) *message.Message {
	if m.Header == nil || m.Header.TTL == ttl {
		return m
	}
	aged := *m
	aged.Header = new(*m.Header)
	aged.Header.TTL = ttl
	return &aged
}

func (s *Syphon) reportFailure(a syphonplan.ReportFailure) {
	e := s.acquireEntity(a.Entity)
	if ticket, _, ok := e.Begin(true); ok {
		e.Record(ticket, a.Err)
	}
}
