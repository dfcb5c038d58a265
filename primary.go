package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

const (
	// retryTime is how long a call that has nowhere else to go keeps trying. The SDK's default retries
	// pause for 57 s at most.
	retryTime = time.Minute
	// The pause between attempts begins short enough to hide a blip, and stays short enough to find
	// the end of an outage well within FailoverInterval's default.
	firstPause, longestPause = 100 * time.Millisecond, 5 * time.Second
)

// primaryTries are one call's tries on the primary. A send begins with first, and goes on with
// retry for as long as no other place takes it. A call that only the primary can serve uses insist.
type primaryTries struct {
	pair   *Sender
	entity *failover.Entity
	record failover.RecordFunc // tells the entity what an attempt has shown

	cause    error // why the primary has not served the call so far
	pauses   pace.Backoff
	throttle throttle
	lastTook time.Duration // the latest attempt's time, up to AttemptTimeout: a guess at the next one's
	leftAt   time.Time     // when the send last left for the other places
	giveUpAt time.Time
	final    bool // no attempt will follow the next
}

// first is a send's first try. It goes on while the entity's timer runs and waits out throttling,
// both within ParkAfter if that is set. The time for which the send was held counts towards that.
// With a spool, half of the caller's time is a limit as ParkAfter is.
func (p *primaryTries) first(ctx context.Context, call links.Call, held time.Duration) try {
	var parkAt time.Time
	if parkAfter := p.pair.options.ParkAfter; parkAfter > 0 {
		parkAt = time.Now().Add(parkAfter - min(held, parkAfter/2)) // a hold that ends late must not skip the primary
	}
	if p.pair.spool != nil {
		parkAt = deadline.Soonest(parkAt, deadline.Halfway(ctx))
	}
	result := try{outcome: undecided}
	for result.outcome == undecided {
		result = p.step(ctx, call, parkAt)
	}
	if result.outcome == unavailable {
		p.cause, p.leftAt = result.err, time.Now()
		p.startRetries()
	}
	return result
}

// step does what the entity's health calls for now.
func (p *primaryTries) step(ctx context.Context, call links.Call, parkAt time.Time) try {
	if err := p.pair.interruption(ctx, p.cause); err != nil {
		return try{interrupted, err}
	}
	if deadline.Passed(parkAt) {
		return try{unavailable, cmp.Or(p.cause, errNotInTime)}
	}
	if p.throttle.lasts() {
		return p.waitOutThrottle(ctx, parkAt)
	}
	switch ticket, view, admitted := p.entity.Begin(false); {
	case view.Manual:
		return try{unavailable, errManual}
	case !admitted:
		return try{unavailable, failedOver(view)}
	case view.Phase == failover.FailedOver: // a trial, which must leave time to park
		call.Until = deadline.Soonest(parkAt, deadline.Halfway(ctx))
		return p.afterAttempt(ctx, p.attempt(ctx, ticket, call), parkAt)
	default:
		call.Until, call.GiveUp = parkAt, view.FailsOver
		return p.afterAttempt(ctx, p.attempt(ctx, ticket, call), parkAt)
	}
}

// waitOutThrottle holds a throttled send back, unless it had better go elsewhere or fail.
func (p *primaryTries) waitOutThrottle(ctx context.Context, parkAt time.Time) try {
	view, primary := p.entity.View(), p.pair.primary
	tooLong := p.throttle.outlasts(deadline.Soonest(parkAt, deadline.Of(ctx)))
	switch {
	case view.Manual:
		return try{unavailable, errManual}
	case view.Phase == failover.FailedOver:
		return try{unavailable, failedOver(view)}
	case primary.Err() != nil: // throttling may last for ever, and Close waits for this send
		return try{unavailable, p.cause}
	case tooLong && parkAt.IsZero():
		return try{interrupted, p.cause}
	case tooLong:
		return try{unavailable, p.cause}
	}
	p.sleep(ctx, p.throttle.until, view.FailsOver, primary.Done())
	return try{outcome: undecided}
}

// afterAttempt decides whether a failed attempt ends the first try, and pauses if it does not.
func (p *primaryTries) afterAttempt(ctx context.Context, result try, parkAt time.Time) try {
	if result.outcome != unavailable {
		return result
	}
	switch kind, view := failure.KindOf(result.err), p.entity.View(); {
	case kind == failure.Abandoned && view.Phase == failover.FailedOver && !view.Manual && ctx.Err() == nil:
		return try{unavailable, failedOver(view)}
	case kind == failure.Abandoned, kind == failure.Throttled: // the next step sees why
	case view.Phase == failover.FailedOver, !parkAt.IsZero() && !mayPass(result.err):
		return result
	default:
		p.cause = result.err
		p.sleep(ctx, deadline.Soonest(parkAt, p.nextPause(ctx)), view.FailsOver, nil)
	}
	return try{outcome: undecided}
}

// startRetries sets when to give up. The timeout that has just ended the first try counts towards it.
func (p *primaryTries) startRetries() {
	p.giveUpAt = time.Now().Add(max(retryTime, 4*p.pair.options.AttemptTimeout) - p.lastTook)
}

// retry is a send's further try, after no other place took it. Its outcome is unavailable only if
// there is time to try those places again.
func (p *primaryTries) retry(ctx context.Context, call links.Call) try {
	elsewhere := time.Since(p.leftAt)
	for {
		before := p.cause
		call.Until = deadline.Halfway(ctx)
		result := p.lastResort(ctx, call)
		switch {
		case result.outcome != unavailable:
			return result
		case !mayPass(before) && !mayPass(result.err): // nor does the SDK send again to an entity that is disabled or full
			return try{givenUp, result.err}
		}
		p.pause(ctx)
		if p.pair.primary.Err() == nil && ctx.Err() == nil && time.Until(p.lastChance()) > elsewhere {
			p.leftAt = time.Now()
			return result
		}
	}
}

// insist makes a call that only the primary can serve: until its deadline or, without one, for
// retryTime. It ends early if the primary asks for a pause that outlasts the deadline.
func (p *primaryTries) insist(ctx context.Context, call links.Call) try {
	if deadline.Of(ctx).IsZero() {
		p.startRetries()
	}
	for {
		result := p.lastResort(ctx, call)
		if result.outcome != unavailable {
			return result
		}
		if p.throttle.outlasts(deadline.Of(ctx)) {
			return try{interrupted, p.cause}
		}
		p.pause(ctx)
	}
}

// lastResort makes an attempt even if the entity has failed over, unless that was by hand.
func (p *primaryTries) lastResort(ctx context.Context, call links.Call) try {
	if p.pair.interruption(ctx, nil) != nil {
		return try{givenUp, cmp.Or(p.cause, errNoAnswerYet)}
	}
	closing := p.pair.primary.Err() != nil
	ticket, _, admitted := p.entity.Begin(true)
	if !admitted {
		return try{givenUp, errManual}
	}
	if !p.throttle.lasts() {
		p.final = p.final || closing
		call.RetryTimeout = closing // as no later attempt will find a new connection
		result := p.attempt(ctx, ticket, call)
		if result.outcome != unavailable {
			return result
		}
		p.note(result.err)
	}
	if closing || deadline.Passed(p.lastChance()) {
		return try{givenUp, p.cause}
	}
	return try{unavailable, p.cause}
}

// note keeps an attempt's failure as the cause, unless it shows nothing.
func (p *primaryTries) note(err error) {
	switch failure.KindOf(err) {
	case failure.Abandoned:
		p.cause = cmp.Or(p.cause, errNoAnswerYet)
	case failure.Throttled: // attempt has noted it
	default:
		p.cause = err
	}
}

// lastChance is the latest start for an attempt that is to end by giveUpAt. Beginning none later
// bounds a call without cutting off a transfer that is slow but moving.
func (p *primaryTries) lastChance() time.Time {
	if p.giveUpAt.IsZero() {
		return p.giveUpAt
	}
	return p.giveUpAt.Add(-p.lastTook)
}

// pause comes between last resorts. A throttle is waited out a second at a time, so that a send
// keeps trying the other places.
func (p *primaryTries) pause(ctx context.Context) {
	until := p.nextPause(ctx)
	if p.throttle.lasts() {
		until = deadline.Soonest(p.throttle.until, deadline.In(time.Second))
	}
	p.sleep(ctx, deadline.Soonest(until, p.lastChance()), nil, p.pair.primary.Done())
}

// nextPause tells when the next pause between attempts ends. Pauses shorten as the context's deadline
// nears, so that its last moments are not slept through.
func (p *primaryTries) nextPause(ctx context.Context) time.Time {
	pause := p.pauses.Next(firstPause, longestPause, nil)
	if half := deadline.Halfway(ctx); !half.IsZero() {
		pause = min(pause, max(time.Until(half), firstPause/4))
	}
	return time.Now().Add(pause)
}

// sleep ends early if the entity fails over or the pair begins to close, for whichever channel is not nil.
func (p *primaryTries) sleep(ctx context.Context, until time.Time, failsOver, closes <-chan struct{}) {
	select {
	case <-time.After(time.Until(until)):
	case <-failsOver:
	case <-closes:
	case <-ctx.Done():
	case <-p.pair.primary.ns.Life.Done():
	}
}

// attempt makes the call once, and has its result recorded even if that comes late.
func (p *primaryTries) attempt(ctx context.Context, ticket failover.Ticket, call links.Call) try {
	call.Entity, call.Record = p.entity.Name, p.entity.Recorder(ticket, p.record)
	call.Pacing = p.pacing(call)
	begun := time.Now()
	err := p.pair.links.Do(ctx, call)
	p.lastTook = min(time.Since(begun), p.pair.options.AttemptTimeout)
	if failure.KindOf(err) == failure.Throttled {
		p.throttle = throttleFor(err, deadline.Soonest(call.Until, deadline.Of(ctx)))
		p.cause = fmt.Errorf("%w %s on %s: %w", ErrThrottled, p.entity.Name, p.pair.primary.ns.Name, err)
	}
	return p.pair.judge(p.entity, "sending to", err)
}

// pacing lets no old refusal start an entity's timer or stand for a call's only remaining attempt. Nor
// may the entity's own old refusal run its timer out. A management request always reaches the entity, as
// one that takes no messages may still cancel them.
func (p *primaryTries) pacing(call links.Call) links.Pacing {
	switch phase := p.entity.View().Phase; {
	case phase == failover.Healthy, p.final:
		return links.Unpaced
	case phase == failover.Failing, call.Run != nil:
		return links.PaceDials
	}
	return links.PaceDialsAndAttaches
}

// judge tells the entity's trouble from the caller's.
func (s *Sender) judge(e *failover.Entity, doing string, err error) try {
	if err == nil {
		return try{outcome: taken}
	}
	if kind, view := failure.KindOf(err), e.View(); kind == failure.Abandoned || kind == failure.Throttled || view.Qualifies(err) {
		return try{unavailable, err}
	}
	return try{refused, fmt.Errorf("pairedns: %s %s on %s: %w", doing, e.Name, s.primary.ns.Name, err)}
}

// failedOver is why a send has passed the primary by.
func failedOver(view failover.View) error {
	return fmt.Errorf("%w: %w", errFailedOver, cmp.Or(view.Cause, errNoAnswerYet))
}

// mayPass reports whether the primary's trouble may be over within one call. An answer that the
// entity is disabled, full or missing is definite, unless it came before the call began.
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
