package decide

import (
	"time"

	"github.com/pairedns/pairedns/internal/message"
)

// An Outcome is how a transfer ended.
type Outcome int

// The outcomes.
const (
	Taken       Outcome = iota // the messages have left their lane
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
	Count   int           // of the messages that were tried
	Pause   time.Duration // that a busy namespace asked for
	Premium bool          // the namespace has shown that it has no fixed credits
}

// Done takes a transfer's result. emptied tells that its lane has no more messages.
func (p *Plan) Done(now time.Time, t *Transfer, r Result, emptied bool) {
	n := &p.sides[t.To]
	p.noteReach(now, t, r)
	if t.Probe() {
		n.probing = false
		return
	}
	l := p.lanes[t.Lane.LaneID]
	l.transfer = nil
	l.moving = r.Outcome == Taken
	l.caughtUp = l.moving && int64(r.Count) >= t.Lane.Messages
	switch r.Outcome {
	case Taken:
		n.busySince, l.failures[t.To] = time.Time{}, failures{}
		n.pace.accepted(min(r.Count, t.paced), now.Sub(t.begun), r.Premium)
		n.pace.spend(-max(t.paced-r.Count, 0))
		p.window.adapt(t, now.Sub(t.begun))
		l.followed = max(l.followed-max(r.Count-t.paced, 0), 0)
		l.behind = l.behind && t.To == Secondary
		l.steady = max(l.steady-1, 0)
		if l.steady == 0 {
			l.batch = min(max(l.batch, 2*r.Count), message.MaxBatchCount)
		}
	case Refused:
		l.batch, l.steady = max(r.Count/2, 1), afterRefusal
	case Throttled:
		n.pace.slowDown(now, r.Pause+p.jitter(r.Pause))
		if n.busySince.IsZero() {
			n.busySince = now
		} else if now.Sub(n.busySince) >= longestThrottle {
			p.fail(&l.failures[t.To], now, t, longestLanePause)
		}
	case Unread: // which shows nothing of the namespace; what the pace was paid keeps it from spinning
		l.followed = 0
	case Behind:
		l.behind = true
		n.pace.spend(-t.paced)
	case Failed:
		p.fail(&l.failures[t.To], now, t, longestLanePause)
		fallthrough
	case Unreachable:
		n.pace.spend(-t.paced) // or lanes that fail would use up the share of those that work
		l.batch, l.followed = 1, 0
	}
	if emptied {
		delete(p.lanes, t.Lane.LaneID)
	}
}

func (p *Plan) noteReach(now time.Time, t *Transfer, r Result) {
	switch n := &p.sides[t.To]; {
	case r.Outcome != Unreachable:
		if t.Probe() {
			n.answered = t.begun
		}
		if n.reach != up && t.Probe() {
			if n.reach == down {
				for _, l := range p.lanes { // what they met was the outage that has ended
					l.failures[t.To] = failures{}
				}
			}
			n.reach, n.upSince, n.probes = up, now, failures{}
		}
	case n.reach == up:
		if secondary := &p.sides[Secondary]; secondary.reach == up {
			secondary.reach = unknown // the trouble may be on this side of the network
		}
		fallthrough
	case t.Probe():
		n.reach = down
		p.fail(&n.probes, now, t, longestProbePause)
	}
}

func (p *Plan) fail(f *failures, now time.Time, t *Transfer, longest time.Duration) {
	f.latest, f.pause = t.begun, min(max(2*f.pause, firstPause), longest)
	f.retryAt = now.Add(f.pause - p.jitter(f.pause))
}

// jitter is up to half of d.
func (p *Plan) jitter(d time.Duration) time.Duration {
	return time.Duration(p.random.Int64N(int64(d)/2 + 1))
}
