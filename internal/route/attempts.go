package route

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

const (
	// retryTime is how long a call that has nowhere else to go keeps making attempts. The SDK's default
	// retries pause for 57 s at most.
	retryTime = time.Minute
	// leastAttempts stretches retryTime for a long AttemptTimeout. The SDK makes as many by default.
	leastAttempts = 4
	// The pause between attempts begins short enough to hide a blip, and stays short enough to find
	// the end of an outage well within FailoverInterval's default.
	firstPause, longestPause = 100 * time.Millisecond, 5 * time.Second
	// shortestPause keeps a call from spinning as its deadline nears.
	shortestPause = firstPause / 4
	// throttledPause is the longest pause between rounds while the primary throttles, so that a send
	// keeps asking the other places. The service hands out credits once a second.
	throttledPause = time.Second
)

// primaryAttempts are one call's attempts on the primary. A send begins with firstRound, and goes on
// with laterRound for as long as no other place accepts it. A management request uses insist.
//
// Once a round has answered unavailable, cause, leftAt and giveUpAt are all set, and cause is that
// answer's error. While throttle lasts, no attempt is made.
type primaryAttempts struct {
	router *Router
	entity *failover.Entity
	record failover.RecordFunc // tells the entity what an attempt has shown

	cause    error // why the primary has not served the call so far
	pauses   pace.Backoff
	throttle throttle
	lastTook time.Duration // the latest attempt's time, up to AttemptTimeout: a guess at the next one's
	leftAt   time.Time     // when the send last left for the other places
	giveUpAt time.Time     // zero for never
	final    bool          // no attempt will follow the next; never unset
}

func (p *primaryAttempts) inFirstRound() bool { return p.leftAt.IsZero() }

// firstRound goes on while the entity's failover timer runs and waits out throttling, both within
// ParkAfter if that is set. The time for which the send was held counts towards that. With a spool,
// half of the caller's time is a limit as ParkAfter is.
func (p *primaryAttempts) firstRound(ctx context.Context, call links.Call, held time.Duration) (a answer) {
	var parkAt time.Time
	if parkAfter := p.router.ParkAfter; parkAfter > 0 {
		parkAt = time.Now().Add(parkAfter - min(held, parkAfter/2)) // a hold that ends late must not skip the primary
	}
	if p.router.spool != nil {
		parkAt = deadline.Soonest(parkAt, deadline.Halfway(ctx))
	}
	for decided := false; !decided; {
		a, decided = p.attemptOrWait(ctx, call, parkAt)
	}
	if a.outcome == unavailable {
		p.cause, p.leftAt = a.err, time.Now()
		p.startRetries()
	}
	return a
}

// attemptOrWait does what the entity's health calls for now.
func (p *primaryAttempts) attemptOrWait(ctx context.Context, call links.Call, parkAt time.Time) (_ answer, decided bool) {
	if err := p.router.interruption(ctx, p.cause); err != nil {
		return answer{failed, err}, true
	}
	if deadline.Passed(parkAt) {
		return answer{unavailable, cmp.Or(p.cause, errNotInTime)}, true
	}
	if p.throttle.lasts() {
		return p.waitOutThrottle(ctx, parkAt)
	}
	ticket, view, admitted := p.entity.Begin(failover.UnlessFailedOver)
	switch {
	case view.Manual, !admitted:
		return passedBy(view), true
	case view.Phase == failover.FailedOver: // a trial, which must leave time to park
		call.Until = deadline.Soonest(parkAt, deadline.Halfway(ctx))
	default:
		call.Until, call.GiveUp = parkAt, view.FailsOver
	}
	a := p.attempt(ctx, ticket, call)
	if a.outcome != unavailable {
		return a, true
	}
	return p.afterFailure(ctx, a.err, parkAt)
}

// passedBy is the answer for an entity that has failed over.
func passedBy(view failover.View) answer {
	if view.Manual {
		return answer{unavailable, ErrManual}
	}
	return answer{unavailable, fmt.Errorf("%w: %w", errFailedOver, cmp.Or(view.Cause, errNoAnswerYet))}
}

// waitOutThrottle waits for as long as the primary has asked, unless the send had better go elsewhere or fail.
func (p *primaryAttempts) waitOutThrottle(ctx context.Context, parkAt time.Time) (_ answer, decided bool) {
	view, primary := p.entity.View(), p.router.Primary
	tooLong := p.throttle.outlasts(deadline.Soonest(parkAt, deadline.Of(ctx)))
	switch {
	case view.Phase == failover.FailedOver:
		return passedBy(view), true
	case primary.Err() != nil: // throttling may last for ever, and Close waits for this send
		return answer{unavailable, p.cause}, true
	case tooLong && parkAt.IsZero():
		return answer{failed, p.cause}, true
	case tooLong:
		return answer{unavailable, p.cause}, true
	}
	p.sleep(ctx, p.throttle.until, view.FailsOver, primary.Done())
	return answer{}, false
}

// afterFailure decides whether a failed attempt ends the first round, and pauses if it does not.
func (p *primaryAttempts) afterFailure(ctx context.Context, err error, parkAt time.Time) (_ answer, decided bool) {
	kind, view := failure.KindOf(err), p.entity.View()
	cutOffByFailover := kind == failure.Abandoned && view.Phase == failover.FailedOver && !view.Manual && ctx.Err() == nil
	notWorthWaiting := !parkAt.IsZero() && !mayBeBrief(err)
	switch {
	case cutOffByFailover:
		return passedBy(view), true
	case kind == failure.Abandoned, kind == failure.Throttled: // attemptOrWait sees why
	case view.Phase == failover.FailedOver, notWorthWaiting:
		return answer{unavailable, err}, true
	default:
		p.cause = err
		p.sleep(ctx, deadline.Soonest(parkAt, p.drawPause(ctx)), view.FailsOver, nil)
	}
	return answer{}, false
}

// startRetries sets when to give up. The timeout that has just ended the first round counts towards it.
func (p *primaryAttempts) startRetries() {
	p.giveUpAt = time.Now().Add(max(retryTime, leastAttempts*p.router.AttemptTimeout) - p.lastTook)
}

// laterRound answers unavailable only if there is time to ask the other places again.
func (p *primaryAttempts) laterRound(ctx context.Context, call links.Call) answer {
	otherPlacesTook := time.Since(p.leftAt)
	for {
		before := p.cause
		call.Until = deadline.Halfway(ctx)
		a := p.lastResort(ctx, call)
		if a.outcome != unavailable {
			return a
		}
		if definiteTwice := !mayBeBrief(before) && !mayBeBrief(a.err); definiteTwice {
			return answer{givenUp, a.err} // nor does the SDK send again to an entity that is disabled or full
		}
		p.pause(ctx)
		callGoesOn := p.router.Primary.Err() == nil && ctx.Err() == nil
		if callGoesOn && time.Until(p.lastChance()) > otherPlacesTook {
			p.leftAt = time.Now()
			return a
		}
	}
}

// insist makes a call that only the primary can serve: until its deadline or, without one, for
// retryTime. It ends early if the primary asks for a pause that outlasts the deadline.
func (p *primaryAttempts) insist(ctx context.Context, call links.Call) answer {
	if deadline.Of(ctx).IsZero() {
		p.startRetries()
	}
	for {
		if a := p.lastResort(ctx, call); a.outcome != unavailable {
			return a
		}
		if p.throttle.outlasts(deadline.Of(ctx)) {
			return answer{failed, p.cause}
		}
		p.pause(ctx)
	}
}

// lastResort makes an attempt even if the entity has failed over, unless that was by hand.
func (p *primaryAttempts) lastResort(ctx context.Context, call links.Call) answer {
	if p.router.interruption(ctx, nil) != nil {
		return answer{givenUp, cmp.Or(p.cause, errNoAnswerYet)}
	}
	closing := p.router.Primary.Err() != nil
	ticket, _, admitted := p.entity.Begin(failover.EvenIfFailedOver)
	if !admitted {
		return answer{givenUp, ErrManual}
	}
	if !p.throttle.lasts() {
		p.final = p.final || closing
		call.RetryTimeout = closing // as no later attempt will find a new connection
		a := p.attempt(ctx, ticket, call)
		if a.outcome != unavailable {
			return a
		}
		p.keepCause(a.err)
	}
	if closing || deadline.Passed(p.lastChance()) {
		return answer{givenUp, p.cause}
	}
	return answer{unavailable, p.cause}
}

// keepCause keeps an attempt's failure as the cause, unless it shows nothing.
func (p *primaryAttempts) keepCause(err error) {
	switch failure.KindOf(err) {
	case failure.Abandoned:
		p.cause = cmp.Or(p.cause, errNoAnswerYet)
	case failure.Throttled: // attempt has kept it
	default:
		p.cause = err
	}
}

// lastChance is the latest start for an attempt that is to end by giveUpAt. Beginning none later
// bounds a call without cutting off a transfer that is slow but moving.
func (p *primaryAttempts) lastChance() time.Time {
	if p.giveUpAt.IsZero() {
		return p.giveUpAt
	}
	return p.giveUpAt.Add(-p.lastTook)
}

// pause comes between last resorts.
func (p *primaryAttempts) pause(ctx context.Context) {
	until := p.drawPause(ctx)
	if p.throttle.lasts() {
		until = deadline.Soonest(p.throttle.until, deadline.In(throttledPause))
	}
	p.sleep(ctx, deadline.Soonest(until, p.lastChance()), nil, p.router.Primary.Done())
}

// drawPause advances the backoff, and returns when its pause ends. Pauses shorten as the context's
// deadline nears, so that its last moments are not slept through.
func (p *primaryAttempts) drawPause(ctx context.Context) time.Time {
	pause := p.pauses.Next(firstPause, longestPause, nil)
	if half := deadline.Halfway(ctx); !half.IsZero() {
		pause = min(pause, max(time.Until(half), shortestPause))
	}
	return time.Now().Add(pause)
}

// sleep ends early if the entity fails over or the pair begins to close, for whichever channel is not nil.
func (p *primaryAttempts) sleep(ctx context.Context, until time.Time, failsOver, closes <-chan struct{}) {
	select {
	case <-time.After(time.Until(until)):
	case <-failsOver:
	case <-closes:
	case <-ctx.Done():
	case <-p.router.Primary.Life.Done():
	}
}

// attempt makes the call once, and has its result recorded even if that comes late.
func (p *primaryAttempts) attempt(ctx context.Context, ticket failover.Ticket, call links.Call) answer {
	r, e, record := p.router, p.entity, p.record
	call.Entity, call.Pacing = e.Name, p.pacing(call)
	call.Record = func(err error) { record(e, ticket, err) }
	begun := time.Now()
	err := r.PrimaryLinks.Do(ctx, call)
	p.lastTook = min(time.Since(begun), r.AttemptTimeout)
	if failure.KindOf(err) == failure.Throttled {
		p.throttle = throttleFor(err, deadline.Soonest(call.Until, deadline.Of(ctx)))
		p.cause = fmt.Errorf("%w %s on %s: %w", ErrThrottled, e.Name, r.Primary.Name, err)
	}
	return r.primaryAnswer(e, "sending to", err)
}

// pacing lets no old refusal start an entity's timer or stand for a call's only remaining attempt. Nor
// may the entity's own old refusal run its timer out. A management request always reaches the entity, as
// one that accepts no messages may still cancel them.
func (p *primaryAttempts) pacing(call links.Call) links.Pacing {
	switch phase := p.entity.View().Phase; {
	case phase == failover.Healthy, p.final:
		return links.Unpaced
	case phase == failover.Failing, call.Run != nil:
		return links.PaceDials
	}
	return links.PaceDialsAndAttaches
}
