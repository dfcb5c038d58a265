package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
)

const (
	// The backoff between tries on the primary.
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 5 * time.Second
	// persistence is how long a call that has nowhere else to go keeps trying the primary. The
	// SDK's default retries pause for 57 s at most.
	persistence = time.Minute
)

// tryPrimary is a send's first try. It goes on while the entity's timer runs and waits out
// throttling, both within ParkAfter if that is set.
func (s *Sender) tryPrimary(ctx context.Context, e *failover.Entity, call links.Call) try {
	var parkAt time.Time
	if s.options.ParkAfter > 0 {
		parkAt = time.Now().Add(s.options.ParkAfter)
	}
	var pauses backoff
	for last := error(nil); ; {
		if err := s.interruption(ctx, last); err != nil {
			return try{interrupted, err}
		}
		if !parkAt.IsZero() && !time.Now().Before(parkAt) {
			return try{unavailable, cmp.Or(last, errNotInTime)}
		}
		ticket, view, admitted := e.Begin(false)
		switch {
		case view.Held:
			return try{unavailable, errManual}
		case !admitted && view.Phase == failover.FailedOver:
			return try{unavailable, failedOver(view)}
		case !admitted:
			last = s.throttled(e, view, last)
			late := endsBefore(ctx, view.ThrottledUntil)
			if !parkAt.IsZero() && (late || parkAt.Before(view.ThrottledUntil)) {
				return try{unavailable, last}
			} else if late {
				return try{interrupted, last}
			}
			s.sleep(ctx, time.Until(view.ThrottledUntil), view.FailsOver)
			continue
		}

		call.Until, call.GiveUp = parkAt, view.FailsOver
		trial := view.Phase == failover.FailedOver
		if trial { // which must not cost a message the time to be parked
			call.Until = earlier(parkAt, halfway(ctx))
		}
		result := s.attempt(ctx, e, ticket, call)
		if result.outcome != unavailable {
			return result
		}
		switch kind, now := failure.KindOf(result.err), e.View(); {
		case kind == failure.Abandoned && trial && ctx.Err() == nil:
			return try{unavailable, failedOver(view)}
		case kind == failure.Abandoned, kind == failure.Throttled:
		case now.Phase == failover.FailedOver:
			return result
		default:
			last = result.err
			s.sleep(ctx, time.Until(earlier(parkAt, time.Now().Add(pauses.next(ctx)))), now.FailsOver)
		}
	}
}

// retries is the state of a call's further tries on the primary.
type retries struct {
	alone  bool      // only the primary can serve the call, so it has all of the deadline
	until  time.Time // defaults to persistence after the first retry
	pauses backoff
	begun  bool
}

// retryPrimary makes one more try for a call that has nowhere else to go, even if the entity has
// failed over, unless that was by hand. last is why the primary has not served it so far.
func (s *Sender) retryPrimary(ctx context.Context, e *failover.Entity, call links.Call, r *retries, last error) try {
	switch view := e.View(); {
	case view.Held:
	case view.Throttled(time.Now()):
		s.sleep(ctx, min(time.Until(view.ThrottledUntil), time.Second), s.primary.Done())
	case r.begun:
		s.sleep(ctx, r.pauses.next(ctx), s.primary.Done())
	}
	if r.begun = true; r.until.IsZero() {
		r.until = time.Now().Add(persistence)
	}
	if s.interruption(ctx, nil) != nil {
		return try{givenUp, cmp.Or(last, errNoAnswerYet)}
	}
	closing := s.primary.Err() != nil
	final := closing || time.Now().After(r.until)

	ticket, view, admitted := e.Begin(true)
	switch {
	case view.Held:
		return try{givenUp, view.Cause}
	case !admitted && closing:
		return try{givenUp, s.throttled(e, view, last)}
	case !admitted:
		return try{unavailable, s.throttled(e, view, last)}
	}
	if call.RetryTimeout = final; !r.alone {
		call.Until = halfway(ctx)
	}
	result := s.attempt(ctx, e, ticket, call)
	kind := failure.KindOf(result.err)
	if kind == failure.Abandoned {
		result.err = cmp.Or(last, errNoAnswerYet)
	}
	// The SDK does not send again to an entity that is disabled or full, but does schedule again.
	hopeless := !r.alone && !mayPass(result.err) && !mayPass(last)
	if result.outcome == unavailable && kind != failure.Throttled && (final || hopeless) {
		result.outcome = givenUp
	}
	return result
}

// failedOver is why a send has passed the primary by.
func failedOver(view failover.View) error {
	return fmt.Errorf("%w: %w", errFailedOver, cmp.Or(view.Cause, errNoAnswerYet))
}

// mayPass reports whether the primary's trouble may be over within one call. What the entity said
// before the call began may be over already.
func mayPass(err error) bool {
	switch {
	case errors.Is(err, errManual):
		return false
	case errors.Is(err, errFailedOver):
		return true
	}
	kind := failure.KindOf(err)
	return kind != failure.Blocked && kind != failure.Missing
}

// attempt makes the call, and has its result recorded even if that comes late.
func (s *Sender) attempt(ctx context.Context, e *failover.Entity, ticket failover.Ticket, call links.Call) try {
	call.Entity, call.Record = e.Name, recorderFor(e, ticket)
	return s.judge(e, "sending to", s.links.Do(ctx, call))
}

// A recorder hands one attempt's result to its entity. It is used again afterwards, as a closure
// would cost every send an allocation.
type recorder struct {
	entity *failover.Entity
	ticket failover.Ticket
	record func(error)
}

var spareRecorders sync.Pool

// recorderFor returns a function that must be called once.
func recorderFor(e *failover.Entity, ticket failover.Ticket) func(error) {
	r, ok := spareRecorders.Get().(*recorder)
	if !ok {
		r = &recorder{}
		r.record = func(err error) {
			r.entity.Record(r.ticket, err)
			r.entity = nil
			spareRecorders.Put(r)
		}
	}
	r.entity, r.ticket = e, ticket
	return r.record
}

// judge tells the entity's trouble from the caller's.
func (s *Sender) judge(e *failover.Entity, doing string, err error) try {
	if err == nil {
		return try{outcome: taken}
	}
	if kind, view := failure.KindOf(err), e.View(); kind == failure.Abandoned || kind == failure.Throttled || view.Qualifies(err) {
		return try{unavailable, err}
	}
	return try{refused, fmt.Errorf("pairedns: %s %s on %s: %w", doing, e.Name, s.primary.name, err)}
}

func (s *Sender) throttled(e *failover.Entity, view failover.View, last error) error {
	if errors.Is(last, ErrThrottled) {
		return last
	}
	return fmt.Errorf("%w %s on %s: %w", ErrThrottled, e.Name, s.primary.name, cmp.Or(view.Cause, last, errNoAnswerYet))
}

// interruption returns why a call must end now, if it must, with the last trouble it met.
func (s *Sender) interruption(ctx context.Context, last error) error {
	err := ctx.Err()
	if err == nil && s.primary.life.Err() != nil {
		err = s.primary.Err()
	}
	if err == nil || last == nil {
		return err
	}
	return fmt.Errorf("%w, after: %w", err, last)
}

func (s *Sender) sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) {
	select {
	case <-time.After(d):
	case <-wake:
	case <-ctx.Done():
	case <-s.primary.life.Done():
	}
}

// A backoff is a pause that doubles.
type backoff struct{ last time.Duration }

// next shortens the pause as the deadline nears, so that the last moments are not slept through.
func (b *backoff) next(ctx context.Context) time.Duration {
	b.last = min(max(2*b.last, firstBackoff), maxBackoff)
	pause := b.last/2 + rand.N(b.last/2)
	if half := halfway(ctx); !half.IsZero() {
		pause = min(pause, max(time.Until(half), firstBackoff/4))
	}
	return pause
}

// halfway is the time at which half of what is left of ctx will have passed, or zero without a deadline.
func halfway(ctx context.Context) time.Time {
	deadline, set := ctx.Deadline()
	if !set {
		return time.Time{}
	}
	return deadline.Add(-time.Until(deadline) / 2)
}

// earlier takes the zero time for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func endsBefore(ctx context.Context, t time.Time) bool {
	deadline, set := ctx.Deadline()
	return set && deadline.Before(t)
}
