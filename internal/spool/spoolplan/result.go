package spoolplan

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

const (
	// firstPause follows a first failure. Nobody waits for a spooled message, so it need not be shorter.
	firstPause = time.Second
	// longestProbePause bounds how late a namespace's return is seen. It is well within orderGrace.
	longestProbePause = 5 * time.Second
	// longestLanePause is longer, as there may be thousands of lanes.
	longestLanePause = 30 * time.Second
	// longestThrottle is how long a side may be busy before that counts as a failure. It is as long
	// as a live send keeps trying.
	longestThrottle = time.Minute
)

// An Outcome is how a transfer ended.
type Outcome int

// The outcomes.
const (
	Accepted    Outcome = iota // the messages have left their lane, or a Probe or an Attach was answered
	Refused                    // one of the messages is at fault, or their being in one batch
	Throttled                  // the namespace is busy
	Failed                     // the entity cannot take them now
	Unreachable                // no entity of the namespace could
	Skipped                    // the first messages were damaged, and the lane has moved past them
	Unreadable                 // the disk cannot be read now
	Behind                     // they were not sent, as they must be parked behind earlier ones
)

// A Result tells of a transfer that has ended.
type Result struct {
	Outcome     Outcome
	Count       int           // of the messages that were tried
	Pause       time.Duration // what the namespace asked for, if the transfer was Throttled
	Unbatchable bool          // the messages that were read could not share a batch
}

// Done takes a transfer's result. emptied tells that its lane has no more messages.
func (p *Plan) Done(now time.Time, t *Transfer, r Result, emptied bool) {
	if t.Kind == Probe {
		p.noteProbed(now, t, r)
		return
	}
	l := p.lanes[t.Lane.LaneID]
	l.transfer = nil
	l.moving = t.Kind == Send && r.Outcome == Accepted
	l.caughtUp = l.moving && int64(r.Count) >= t.Lane.Messages
	batchRefused := r.Outcome == Refused && r.Count > 1
	if t.To == Primary && (r.Unbatchable || batchRefused) {
		l.unbatchable = true
	}
	if t.Kind == Send && r.Outcome != Unreadable {
		l.reads = failures{}
	}

	switch r.Outcome {
	case Accepted:
		if t.Kind == Send {
			p.noteAccepted(now, l, t, r)
		} else {
			l.attached = true
			l.grace.noteAnswer(t.begun)
		}
	case Refused:
		l.split.Refused(r.Count)
	case Throttled:
		p.noteThrottled(now, l, t, r.Pause)
	case Skipped:
		l.followed = 0
	case Unreadable:
		l.followed = 0
		p.backOff(&l.reads, now, t, longestProbePause)
	case Behind:
		l.behind = true
		if f := &l.failures[Secondary]; f.any() { // it must not sleep through orderGrace
			f.retryAt = now
		}
	case Failed:
		p.failLane(now, l, t)
		l.startAgain(t.To)
	case Unreachable:
		p.noteUnreachable(now, t)
		l.startAgain(t.To)
	}
	// Without a refund, lanes that fail would use up the pace of those that work.
	if costCredits := r.Outcome == Accepted || r.Outcome == Refused; !costCredits {
		p.Flows[t.To].Spend(now, float64(-t.paced))
	}
	if emptied {
		delete(p.lanes, t.Lane.LaneID)
	}
}

func (l *lane) startAgain(failedOn Side) {
	l.split.StartSmall()
	l.followed = 0
	if failedOn == Primary {
		l.attached = false
	}
}

func (p *Plan) noteAccepted(now time.Time, l *lane, t *Transfer, r Result) {
	n, took := &p.sides[t.To], now.Sub(t.begun)
	paced := min(r.Count, t.paced)
	n.busySince, l.failures[t.To] = time.Time{}, failures{}
	p.Flows[t.To].NoteRoundTrip(took)
	p.Flows[t.To].Spend(now, float64(paced-t.paced))
	p.byteLimit.adapt(t, took)
	l.split.Accepted(r.Count)
	l.followed = max(l.followed-(r.Count-paced), 0)
	if t.To == Primary {
		l.behind = false
	}
}

// noteThrottled pauses the lane, and fails it once it or its whole side has been busy for too long.
func (p *Plan) noteThrottled(now time.Time, l *lane, t *Transfer, pause time.Duration) {
	n, f := &p.sides[t.To], &l.failures[t.To]
	pause = pace.AtLeast(pause, p.Random)
	since := deadline.Soonest(n.busySince, f.busySince)
	if !since.IsZero() && now.Sub(since) >= longestThrottle {
		p.failLane(now, l, t)
	}
	n.busySince, f.busySince = cmp.Or(n.busySince, now), cmp.Or(f.busySince, now)
	f.retryAt = now.Add(max(pause, f.retryAt.Sub(now)))
}

func (p *Plan) noteProbed(now time.Time, t *Transfer, r Result) {
	n := &p.sides[t.To]
	n.probing = false
	if r.Outcome == Unreachable {
		n.reach = down
		p.backOff(&n.probes, now, t, longestProbePause)
		return
	}
	if n.reach == down {
		for _, l := range p.lanes { // what they met was the outage that has ended
			l.failures[t.To] = failures{}
		}
	}
	n.reach, n.upSince, n.probes, n.busySince = up, now, failures{}, time.Time{}
}

// noteUnreachable takes down a side that a lane's transfer could not reach.
func (p *Plan) noteUnreachable(now time.Time, t *Transfer) {
	n := &p.sides[t.To]
	if n.reach != up {
		return
	}
	if secondary := &p.sides[Secondary]; secondary.reach == up {
		secondary.reach = unknown // the trouble may be on this side of the network
	}
	n.reach = down
	p.backOff(&n.probes, now, t, longestProbePause)
}

func (p *Plan) failLane(now time.Time, l *lane, t *Transfer) {
	longest := longestLanePause
	if t.To == Primary {
		l.grace = grace{}
	} else if l.isBehind(t.Lane) {
		longest = longestProbePause // it must not sleep through orderGrace
	}
	p.backOff(&l.failures[t.To], now, t, longest)
}

func (p *Plan) backOff(f *failures, now time.Time, t *Transfer, longest time.Duration) {
	f.latest, f.retryAt = t.begun, now.Add(f.backoff.Next(firstPause, longest, p.Random))
}
