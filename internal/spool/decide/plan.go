// Package decide chooses what the spool's forwarder sends next, and where. It has no I/O,
// goroutines or clock.
package decide

import (
	"math/rand/v2"
	"time"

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
	// orderGrace is how long a lane that must go behind parked messages waits for the secondary
	// while the primary is up. After an outage of both, one is always seen to be back first.
	orderGrace = 20 * time.Second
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
	// Overtake lets it go to the primary although earlier messages are still parked.
	Overtake bool

	begun    time.Time
	paced    int   // how many of Count the pace has paid for
	expected int64 // bytes
}

// Probe reports whether t carries no messages.
func (t *Transfer) Probe() bool { return t.Count == 0 }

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
	answered  time.Time // when the latest probe that it answered began
	probing   bool
	probes    failures
	busySince time.Time
	pace      pace
}

type lane struct {
	transfer *Transfer // under way
	failures [2]failures
	batch    int  // the most messages in its next transfer
	steady   int  // transfers to go before batch grows again
	moving   bool // its latest transfer was taken
	caughtUp bool // and took all that the lane held
	followed int  // messages that need not wait for the pace

	behind    bool      // its entity has parked messages that it did not park itself
	heldSince time.Time // from when only the secondary has kept it from going behind those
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
	for _, to := range [...]Side{Primary, Secondary} {
		if len(lanes) > 0 && p.probeDue(now, to) {
			p.sides[to].probing = true
			begin = append(begin, &Transfer{Lane: lanes[0], To: to, begun: now})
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
		to, overtake := p.choose(now, stored, l)
		retry := l.failures[to].any()
		if !p.usable(now, l, to) || l.transfer != nil || retry && retries >= mostTransfers/2 {
			continue
		}
		pace := &p.sides[to].pace
		each := max(stored.Bytes/max(stored.Messages, 1), 1)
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
		fitting := int(min(stored.Messages, room/each))
		count := max(min(allowed+l.followed, l.batch, fitting), 1)
		t := &Transfer{
			Lane: stored, To: to, Count: count, Bytes: room, Overtake: overtake,
			begun: now, paced: min(count, allowed), expected: int64(count) * each,
		}
		pace.spend(t.paced)
		l.transfer, begin = t, append(begin, t)
		underWay, inFlight = underWay+1, inFlight+t.expected
		if retry {
			retries++
		}
	}
	return begin, wait
}

// probeDue reports whether a side is to be probed: until it is up and, for the primary, while a lane
// waits out orderGrace, since no transfer would show meanwhile that the primary is down too.
func (p *Plan) probeDue(now time.Time, to Side) bool {
	n := &p.sides[to]
	switch {
	case n.probing:
		return false
	case n.reach != up:
		return !now.Before(n.probes.retryAt)
	case to == Secondary || now.Sub(n.answered) < firstPause:
		return false
	}
	for _, l := range p.lanes {
		if !l.heldSince.IsZero() && !p.graceOver(l) {
			return true
		}
	}
	return false
}

func (p *Plan) graceOver(l *lane) bool {
	return !l.heldSince.IsZero() && p.sides[Primary].answered.Sub(l.heldSince) >= orderGrace
}

func (p *Plan) usable(now time.Time, l *lane, to Side) bool {
	return p.sides[to].reach == up && !now.Before(l.failures[to].retryAt)
}

// choose tells where a lane's messages are to go, and whether they may pass parked ones there.
func (p *Plan) choose(now time.Time, stored spool.Lane, l *lane) (to Side, overtake bool) {
	primary, secondary := &p.sides[Primary], &p.sides[Secondary]
	behind := l.behind || stored.Queue != ""
	secondaryFails := secondary.reach == down || l.failures[Secondary].any()
	if !secondaryFails || primary.reach != up {
		l.heldSince = time.Time{}
	} else if behind && l.heldSince.IsZero() {
		l.heldSince = now
	}
	overtake = p.graceOver(l)

	// Both often come back at once, and the primary is the better place. So only a failure that
	// began after the secondary was seen to be up counts against it.
	counts := func(f failures) bool { return f.any() && !f.latest.Before(secondary.upSince) }
	primaryFails := counts(l.failures[Primary]) || counts(primary.probes)

	if stored.Refused || behind && !overtake || primaryFails && p.usable(now, l, Secondary) {
		return Secondary, false
	}
	return Primary, overtake
}
