package pairedns

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

const (
	// throttledRounds is how often one try goes back to a place that says it is busy.
	throttledRounds = 3
	// longestThrottle is how long one try waits out throttling, in all. Two places' waits fit in retryTime.
	longestThrottle = retryTime / 4
	// leastShare is how long a place that has been working may take, however near the deadline.
	leastShare = time.Second
)

// A place is where messages can go on the secondary: a standby, or the backlog. It is what sending
// to the two has in common.
type place struct {
	primary, secondary *Factory
	links              *links.Pool // the secondary's

	doubted atomic.Bool // a try has failed or run out of time, and nothing has been taken since
}

// sendSome sends as many of the first messages as fit in one transfer. If they are at fault, n
// tells how many were tried.
type sendSome func(ctx context.Context, messages []*message.Message) (n int, err error)

// send sends the messages in as many parts as the size limit makes them, and tells how many were
// taken. With share it leaves half of the caller's time for the places that come after it. wait
// is the call's throttle at this place, which outlasts a try.
func (p *place) send(ctx context.Context, messages []*message.Message, wait *throttle, share bool, some sendSome) (taken int, err error) {
	if err := p.secondary.ns.Gate.Enter(); err != nil {
		return 0, err
	}
	defer p.secondary.ns.Gate.Leave()
	if until := p.shareOf(ctx); share && !until.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, until)
		defer cancel()
	}
	waitUntil := deadline.Soonest(deadline.Of(ctx), deadline.In(longestThrottle))
	var split pace.Split
	for round := 1; taken < len(messages); {
		if err := p.waitOutThrottle(ctx, *wait, waitUntil); err != nil {
			return taken, err
		}
		n, err := some(ctx, messages[taken:][:split.Most(len(messages)-taken)])
		p.note(err)
		kind := failure.KindOf(err)
		if kind == failure.Throttled {
			*wait = throttleFor(err, waitUntil)
		}
		switch {
		case err == nil:
			taken += n
			split.Accepted(n)
		case failure.BadMessage(err) && n > 1:
			split.Refused(n)
		case kind == failure.Throttled && round < throttledRounds:
			round++
		case kind == failure.Abandoned:
			return taken, cmp.Or(context.Cause(p.secondary.ns.Life), errNoAnswerYet)
		default:
			return taken, cmp.Or(context.Cause(p.secondary.ns.Life), err)
		}
	}
	return taken, nil
}

// call is an attempt on an entity of the place. record hears each result that shows something.
func (p *place) call(entity string, record func(error)) links.Call {
	return links.Call{Entity: entity, Pacing: links.PaceDialsAndAttaches, GiveUp: p.primary.ns.Life.Done(), Record: func(err error) {
		if err == nil {
			p.note(nil) // it may have come too late for send
		}
		if failure.KindOf(err) != failure.Abandoned {
			record(err)
		}
	}}
}

func (p *place) note(err error) { p.doubted.Store(err != nil && !failure.BadMessage(err)) }

func (p *place) shareOf(ctx context.Context) time.Time {
	until := deadline.Halfway(ctx)
	if until.IsZero() || p.doubted.Load() || time.Until(until) > leastShare {
		return until
	}
	return time.Now().Add(leastShare)
}

// waitOutThrottle returns the place's answer if the call cannot wait for as long as that asked.
func (p *place) waitOutThrottle(ctx context.Context, wait throttle, atMostUntil time.Time) error {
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
	case <-p.primary.ns.Life.Done():
	case <-p.secondary.ns.Life.Done():
	}
	return wait.cause
}
