package route

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

const (
	// throttlesPerOffer is how often a place may say that it is busy before an offer moves on. One spell
	// is usual and brief; by the third, another place is the better hope.
	throttlesPerOffer = 3
	// longestThrottle is how long one offer waits out throttling, in all. Two places' waits fit in retryTime.
	longestThrottle = retryTime / 4
	// leastShare is how long a place that has been working may take, however near the deadline. It is
	// enough to connect and attach, so that an attempt which would succeed is not cut off.
	leastShare = time.Second
)

// A timeShare is how much of the caller's remaining time a place may use.
type timeShare bool

const (
	allTime  timeShare = false
	halfTime timeShare = true // the rest is for the places that come after it
)

// A secondarySender is what sending to a standby and to the backlog have in common. Each has its own.
type secondarySender struct {
	primary, secondary *namespace.Namespace

	failing atomic.Bool // an attempt has failed or run out of time, and nothing has been accepted since
}

// sendSome sends as many of the first messages as fit in one transfer. If they are at fault, n
// tells how many were in it.
type sendSome func(ctx context.Context, messages []*message.Message) (n int, err error)

// sendAll sends the messages in as many parts as the size limit makes them, and tells how many were
// accepted. wait is the call's throttle at this place, which outlasts an offer.
func (p *secondarySender) sendAll(ctx context.Context, messages []*message.Message, wait *throttle, share timeShare, some sendSome) (sent int, err error) {
	if err := p.secondary.Gate.Enter(); err != nil {
		return 0, err
	}
	defer p.secondary.Gate.Leave()
	ctx, cancel := deadline.Bound(ctx, p.endOfShare(ctx, share))
	defer cancel()
	waitUntil := deadline.Soonest(deadline.Of(ctx), deadline.In(longestThrottle))
	var split pace.Split
	for throttles := 0; sent < len(messages); {
		if err := p.waitOutThrottle(ctx, *wait, waitUntil); err != nil {
			return sent, err
		}
		n, err := some(ctx, messages[sent:][:split.Most(len(messages)-sent)])
		p.note(err)
		kind := failure.KindOf(err)
		if kind == failure.Throttled {
			*wait = throttleFor(err, waitUntil)
			throttles++
		}
		switch {
		case err == nil:
			sent += n
			split.Accepted(n)
		case failure.BadMessage(err) && n > 1:
			split.Refused(n)
		case kind == failure.Throttled && throttles < throttlesPerOffer:
		case kind == failure.Abandoned:
			return sent, cmp.Or(context.Cause(p.secondary.Life), errNoAnswerYet)
		default:
			return sent, cmp.Or(context.Cause(p.secondary.Life), err)
		}
	}
	return sent, nil
}

// call is an attempt on an entity of the place. record hears each result that shows something.
func (p *secondarySender) call(entity string, record func(error)) links.Call {
	return links.Call{Entity: entity, Pacing: links.PaceDialsAndAttaches, GiveUp: p.primary.Life.Done(), Record: func(err error) {
		if err == nil {
			p.note(nil) // it may have come too late for sendAll
		}
		if failure.KindOf(err) != failure.Abandoned {
			record(err)
		}
	}}
}

func (p *secondarySender) note(err error) { p.failing.Store(err != nil && !failure.BadMessage(err)) }

// endOfShare is when the place must have answered, or zero if only ctx limits it.
func (p *secondarySender) endOfShare(ctx context.Context, share timeShare) time.Time {
	if share == allTime {
		return time.Time{}
	}
	half := deadline.Halfway(ctx)
	if tooShort := !half.IsZero() && time.Until(half) <= leastShare; tooShort && !p.failing.Load() {
		return time.Now().Add(leastShare)
	}
	return half
}

// waitOutThrottle returns the place's answer if the call cannot wait for as long as that asked.
func (p *secondarySender) waitOutThrottle(ctx context.Context, wait throttle, atMostUntil time.Time) error {
	if !wait.lasts() {
		return nil
	}
	if wait.outlasts(atMostUntil) {
		return wait.cause
	}
	select {
	case <-time.After(time.Until(wait.until)):
		return nil
	case <-ctx.Done():
	case <-p.primary.Life.Done():
	case <-p.secondary.Life.Done():
	}
	return wait.cause
}
