// Package decide chooses what the spool's forwarder sends next, and where. It has no I/O,
// goroutines or clock. The scripts in testdata tell each scenario.
package decide

import (
	"math/rand/v2"
	"time"

	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/spool"
)

const (
	// mostTransfers are under way at once. Lanes that have been failing get half of them at most.
	mostTransfers = 32
	// The pauses before a namespace is probed again, and before a lane tries a side again.
	firstPause, longestProbePause, longestLanePause = time.Second, 5 * time.Second, 30 * time.Second
	// longestThrottle is how long a side may be busy before that counts as a failure.
	longestThrottle = time.Minute
	// afterRefusal is how many transfers stay small after a batch is refused. A partitioned entity
	// may refuse every batch.
	afterRefusal = 16
	// recheck is how soon Next is to be called again if nothing else calls for it.
	recheck = 250 * time.Millisecond
)

// A Side is one of the two namespaces.
type Side int

// The sides.
const (
	Primary Side = iota
	Secondary
)

// A Transfer is a lane's first messages on their way to one side.
type Transfer struct {
	Lane spool.Lane
	To   Side
	// Count and Bytes are the most that it may carry, though it may always carry one message.
	// With a Count of zero it is a probe, which only finds out whether the namespace answers.
	Count int
	Bytes int64

	begun    time.Time
	paced    int   // how many of Count the pace has paid for
	expected int64 // bytes
}

// Probe reports whether t carries no messages.
func (t *Transfer) Probe() bool { return t.Count == 0 }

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
)

// A Result tells of a transfer that has ended.
type Result struct {
	Outcome Outcome
	Count   int           // of the messages that were tried
	Pause   time.Duration // that a busy namespace asked for
	Premium bool          // the namespace has shown that it has no fixed credits
}

// A Plan is what the forwarder has learnt since the spool was last empty.
type Plan struct {
	random *rand.Rand
	sides  [2]namespace
	lanes  map[spool.LaneID]*lane
	window window
}

type reach int

const (
	unknown reach = iota
	up
	down
)

type namespace struct {
	reach     reach
	upSince   time.Time
	probing   bool
	probes    failures
	busySince time.Time
	pace      pace
}

type lane struct {
	transfer *Transfer // under way
	failures [2]failures
	batch    int // the most messages in its next transfer
	steady   int // transfers to go before batch grows again
	moving   bool
	caughtUp bool
	followed int // messages that need not wait for the pace
}

// failures is a run of failed tries.
type failures struct {
	latest  time.Time // when the latest began, or zero
	pause   time.Duration
	retryAt time.Time
}

func (f *failures) any() bool { return !f.latest.IsZero() }

// New returns the plan for a spool of which nothing is known. random keeps replicas out of step.
func New(random *rand.Rand) *Plan {
	p := &Plan{random: random, lanes: map[spool.LaneID]*lane{}, window: window{size: leastWindow}}
	p.sides[Primary].reach = up
	return p
}

// Offline reports whether neither namespace can be reached.
func (p *Plan) Offline() bool {
	return p.sides[Primary].reach == down && p.sides[Secondary].reach == down
}

// Followed notes n new messages that were spooled only to stay behind a lane's others. They would
// have cost their credits anyway, and if they waited for the pace the lane might never empty.
func (p *Plan) Followed(id spool.LaneID, n int) {
	if l := p.lanes[id]; l != nil && l.moving {
		l.followed += n
	}
}

// CaughtUp reports whether a lane's latest transfer took all that it held, so that it will be
// empty in a round trip or two if nothing joins it.
func (p *Plan) CaughtUp(id spool.LaneID) bool {
	l := p.lanes[id]
	return l != nil && l.caughtUp
}

// Next returns the transfers to begin, given the lanes with the oldest first, and how soon to ask
// again. Each transfer must be handed to Done.
func (p *Plan) Next(now time.Time, lanes []spool.Lane) (begin []*Transfer, wait time.Duration) {
	for to := range p.sides {
		if n := &p.sides[to]; n.reach != up && !n.probing && !now.Before(n.probes.retryAt) && len(lanes) > 0 {
			n.probing = true
			begin = append(begin, &Transfer{Lane: lanes[0], To: Side(to), begun: now})
		}
	}
	var underWay, retries int
	var inFlight int64
	for _, l := range p.lanes {
		if t := l.transfer; t != nil {
			underWay++
			inFlight += t.weight(now)
			if l.failures[t.To].any() {
				retries++
			}
		}
	}
	wait = recheck
	for _, stored := range lanes {
		l := p.lanes[stored.LaneID]
		if l == nil {
			l = &lane{batch: 1}
			p.lanes[stored.LaneID] = l
		}
		to, ready := p.choose(now, stored, l)
		retry := l.failures[to].any()
		if !ready || l.transfer != nil || retry && retries >= mostTransfers/2 {
			continue
		}
		pace, each := &p.sides[to].pace, max(stored.Bytes/max(stored.Messages, 1), 1)
		room := min(p.window.size-inFlight, pace.largestTransfer())
		if underWay == mostTransfers || inFlight > 0 && room < each {
			break
		}
		allowed, pause := pace.allowance(now)
		if allowed == 0 {
			wait = min(wait, pause)
			if l.followed == 0 || pace.paused(now) {
				continue
			}
		}
		count := max(min(allowed+l.followed, l.batch, int(min(stored.Messages, room/each))), 1)
		t := &Transfer{Lane: stored, To: to, Count: count, Bytes: room, begun: now, paced: min(count, allowed), expected: int64(count) * each}
		pace.spend(t.paced)
		l.transfer, begin = t, append(begin, t)
		underWay, inFlight = underWay+1, inFlight+t.expected
		if retry {
			retries++
		}
	}
	return begin, wait
}

// choose tells where a lane's messages are to go, and whether they can now.
func (p *Plan) choose(now time.Time, stored spool.Lane, l *lane) (to Side, ready bool) {
	usable := func(to Side) bool { return p.sides[to].reach == up && !now.Before(l.failures[to].retryAt) }
	primary, secondary := &p.sides[Primary], &p.sides[Secondary]
	// Both often come back at once, and the primary is the better place. So only a failure that
	// began after the secondary was seen to be up counts against it.
	failedSince := func(f failures) bool { return f.any() && !f.latest.Before(secondary.upSince) }
	switch {
	case stored.Refused:
		to = Secondary
	case stored.Queue != "" && secondary.reach != down && !l.failures[Secondary].any():
		to = Secondary // behind those that it has parked
	case usable(Secondary) && (failedSince(l.failures[Primary]) || failedSince(primary.probes)):
		to = Secondary
	}
	return to, usable(to)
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
	l.moving, l.caughtUp = r.Outcome == Taken, r.Outcome == Taken && int64(r.Count) >= t.Lane.Messages
	switch r.Outcome {
	case Taken:
		n.busySince, l.failures[t.To] = time.Time{}, failures{}
		n.pace.accepted(min(r.Count, t.paced), now.Sub(t.begun), r.Premium)
		n.pace.spend(-max(t.paced-r.Count, 0))
		p.window.adapt(t, now.Sub(t.begun))
		l.followed = max(l.followed-max(r.Count-t.paced, 0), 0)
		if l.steady = max(l.steady-1, 0); l.steady == 0 {
			l.batch = min(max(l.batch, 2*r.Count), message.MaxBatchCount)
		}
	case Refused:
		l.batch, l.steady = max(r.Count/2, 1), afterRefusal
	case Throttled:
		if n.pace.slowDown(now, r.Pause+p.jitter(r.Pause)); n.busySince.IsZero() {
			n.busySince = now
		} else if now.Sub(n.busySince) >= longestThrottle {
			p.fail(&l.failures[t.To], now, t, longestLanePause)
		}
	case Unread: // which shows nothing of the namespace; what the pace was paid keeps it from spinning
		l.followed = 0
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
		if n.reach != up && t.Probe() {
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
