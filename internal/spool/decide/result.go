package decide

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/deadline"
	"github.com/pairedns/pairedns/internal/message"
)

// An Outcome is how a transfer ended.
type Outcome int

// The outcomes.
const (
	Taken       Outcome = iota // the messages have left their lane, or a Probe or an Attach was answered
	Refused                    // one of the messages is at fault, or their being in one batch
	Throttled                  // the namespace is busy
	Failed                     // the entity cannot take them now
	Unreachable                // no entity of the namespace could
	Unread                     // the disk gave nothing to send
	Behind                     // they were not sent, as they must be parked behind earlier ones
)

// A Result tells of a transfer that has ended.
type Result struct {
	Outcome Outcome
	Count   int // of the messages that were tried
	// Pause is what a busy namespace asked for. Messages may have been Taken all the same.
	Pause       time.Duration
	Premium     bool // the namespace has shown that it has no fixed credits
	Unbatchable bool // the messages that were read could not share a batch
}

// Done takes a transfer's result. emptied tells that its lane has no more messages.
func (p *Plan) Done(now time.Time, t *Transfer, r Result, emptied bool) {
	p.noteReach(now, t, r)
	if t.Kind == Probe {
		return
	}
	l, pace := p.lanes[t.Lane.LaneID], &p.sides[t.To].pace
	l.transfer = nil
	l.moving = t.Kind == Send && r.Outcome == Taken
	l.caughtUp = l.moving && int64(r.Count) >= t.Lane.Messages
	if t.To == Primary && (r.Unbatchable || r.Outcome == Refused && r.Count > 1) {
		l.unbatchable = true
	}
	switch r.Outcome {
	case Taken:
		if t.Kind == Send {
			p.taken(now, l, t, r)
			break
		}
		l.attached = true
		l.firstAnswer, l.latestAnswer = cmp.Or(l.firstAnswer, t.begun), t.begun
	case Refused:
		l.batch, l.steady = max(r.Count/2, 1), afterRefusal
	case Throttled:
		p.throttled(now, l, t, r.Pause)
	case Unread: // which shows nothing of the namespace; what the pace was paid keeps it from spinning
		l.followed = 0
	case Behind:
		l.behind = true
		if f := &l.failures[Secondary]; f.any() { // it must not sleep through orderGrace
			f.retryAt = now
		}
		pace.spend(-t.paced)
	case Failed:
		p.failLane(now, l, t)
		fallthrough
	case Unreachable:
		pace.spend(-t.paced) // or lanes that fail would use up the share of those that work
		l.batch, l.followed = 1, 0
		l.attached = l.attached && t.To == Secondary
	}
	if emptied {
		delete(p.lanes, t.Lane.LaneID)
	}
}

func (p *Plan) taken(now time.Time, l *lane, t *Transfer, r Result) {
	n, took := &p.sides[t.To], now.Sub(t.begun)
	n.busySince, l.failures[t.To] = time.Time{}, failures{}
	n.pace.accepted(min(r.Count, t.paced), took, r.Premium)
	n.pace.spend(-max(t.paced-r.Count, 0))
	if r.Pause > 0 {
		n.pace.slowDown(now, r.Pause+p.jitter(r.Pause))
	}
	p.window.adapt(t, took)
	l.followed = max(l.followed-max(r.Count-t.paced, 0), 0)
	l.behind = l.behind && t.To == Secondary
	l.steady = max(l.steady-1, 0)
	if l.steady == 0 {
		l.batch = min(max(l.batch, 2*r.Count), message.MaxBatchCount)
	}
}

// throttled pauses the lane. The other lanes slow down only for news, and not each time that an
// entity which stays busy says so again.
func (p *Plan) throttled(now time.Time, l *lane, t *Transfer, pause time.Duration) {
	n, f := &p.sides[t.To], &l.failures[t.To]
	pause += p.jitter(pause)
	n.pace.spend(-t.paced)
	since := deadline.Soonest(n.busySince, f.busySince)
	switch {
	case since.IsZero() && t.Kind == Send:
		n.pace.slowDown(now, pause)
	case !since.IsZero() && now.Sub(since) >= longestThrottle:
		p.failLane(now, l, t)
	}
	n.busySince, f.busySince = cmp.Or(n.busySince, now), cmp.Or(f.busySince, now)
	f.retryAt = now.Add(max(pause, f.retryAt.Sub(now)))
}

func (p *Plan) noteReach(now time.Time, t *Transfer, r Result) {
	n := &p.sides[t.To]
	if t.Kind == Probe {
		n.probing = false
	}
	switch {
	case r.Outcome != Unreachable:
		if n.reach != up && t.Kind == Probe {
			if n.reach == down {
				for _, l := range p.lanes { // what they met was the outage that has ended
					l.failures[t.To] = failures{}
				}
			}
			n.reach, n.upSince, n.probes, n.busySince = up, now, failures{}, time.Time{}
		}
	case n.reach == up:
		if secondary := &p.sides[Secondary]; secondary.reach == up {
			secondary.reach = unknown // the trouble may be on this side of the network
		}
		fallthrough
	case t.Kind == Probe:
		n.reach = down
		p.fail(&n.probes, now, t, longestProbePause)
	}
}

func (p *Plan) failLane(now time.Time, l *lane, t *Transfer) {
	longest := longestLanePause
	if t.To == Primary {
		l.restartGrace()
	} else if l.isBehind(t.Lane) {
		longest = longestProbePause
	}
	p.fail(&l.failures[t.To], now, t, longest)
}

func (p *Plan) fail(f *failures, now time.Time, t *Transfer, longest time.Duration) {
	f.latest, f.pause = t.begun, min(max(2*f.pause, firstPause), longest)
	f.retryAt = now.Add(f.pause - p.jitter(f.pause))
}

// jitter is up to half of d.
func (p *Plan) jitter(d time.Duration) time.Duration {
	return time.Duration(p.random.Int64N(int64(d)/2 + 1))
}
