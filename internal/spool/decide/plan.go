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

// A Kind is what a transfer does.
type Kind int

// The kinds.
const (
	Send Kind = iota
	// Probe finds out whether a namespace answers.
	Probe
	// Attach opens the link to a lane's entity on the primary. It is a step of its own so that an
	// entity that is silent, or far away, takes none of the window meanwhile.
	Attach
)

// A Transfer is a lane's first messages on their way to one side, or a step that leads up to that.
type Transfer struct {
	Kind Kind
	Lane spool.Lane
	To   Side
	// Count and Bytes are the most that a Send may carry, though it may always carry one message.
	Count int
	Bytes int64
	// Overtake lets a Send go to the primary although earlier messages are still parked.
	Overtake bool
	// ByKey has a Send keep only the order within each key, and send the keys side by side.
	ByKey bool
	// Fresh has an Attach open a new link even if there is one.
	Fresh bool

	begun    time.Time
	retry    bool  // its lane's latest try at that side failed, or was throttled
	paced    int   // how many of Count the pace has paid for
	expected int64 // bytes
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
	busySince time.Time // from when it has throttled, and taken nothing
	pace      pace
}

type lane struct {
	transfer *Transfer // under way
	failures [2]failures
	attached bool // on the primary, since its latest failure there
	batch    int  // the most messages in its next transfer
	steady   int  // transfers to go before batch grows again
	moving   bool // its latest transfer was taken
	caughtUp bool // and took all that the lane held
	followed int  // messages that need not wait for the pace

	// A lane that is both may fill faster than one transfer at a time can empty it.
	refilled    bool // new messages have joined it while it was moving
	unbatchable bool // the primary cannot take its messages in whole batches

	behind bool // its entity has parked messages that it did not park itself
	// While the secondary fails, its entity has answered on the primary at these two times, and has
	// not failed there between them. They measure orderGrace.
	firstAnswer, latestAnswer time.Time
}

// failures is a run of failed tries.
type failures struct {
	latest    time.Time // when the latest began, or zero if they were only throttled
	busySince time.Time
	pause     time.Duration
	retryAt   time.Time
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
		l.refilled = true
	}
}

// CaughtUp reports whether a lane's latest transfer took all that it held, so that it will be
// empty in a round trip or two if nothing joins it.
func (p *Plan) CaughtUp(id spool.LaneID) bool {
	l := p.lanes[id]
	return l != nil && l.caughtUp
}

// A round is one call of Next: what is under way, and what it has begun.
type round struct {
	now   time.Time
	begin []*Transfer
	wait  time.Duration

	underWay int
	ready    int // lanes that have attached, and wait for their first send
	// Retries have a window to themselves, or a few silent entities would hold up all the others.
	working, retrying share
}

type share struct {
	transfers int
	bytes     int64
	full      bool // a lane waits for room, which no younger one may take
}

func (r *round) shareOf(retry bool) *share {
	if retry {
		return &r.retrying
	}
	return &r.working
}

func (r *round) count(t *Transfer) {
	share := r.shareOf(t.retry)
	r.underWay++
	share.transfers++
	share.bytes += t.weight(r.now)
}

// Next returns the transfers to begin, given the lanes with the oldest first, and how soon to ask
// again. Each transfer must be handed to Done.
func (p *Plan) Next(now time.Time, lanes []spool.Lane) (begin []*Transfer, wait time.Duration) {
	r := round{now: now, wait: recheck}
	for _, to := range [...]Side{Primary, Secondary} {
		if n := &p.sides[to]; len(lanes) > 0 && n.reach != up && !n.probing && !now.Before(n.probes.retryAt) {
			n.probing = true
			r.begin = append(r.begin, &Transfer{Kind: Probe, Lane: lanes[0], To: to, begun: now})
		}
	}
	for _, l := range p.lanes {
		if l.transfer != nil {
			r.count(l.transfer)
		}
	}
	for _, stored := range lanes {
		l := p.lanes[stored.LaneID]
		if l == nil {
			l = &lane{batch: 1}
			p.lanes[stored.LaneID] = l
		}
		t := p.choose(now, stored, l)
		t.Lane, t.begun, t.retry = stored, now, !l.failures[t.To].retryAt.IsZero()
		if l.transfer == nil && p.usable(now, l, t.To) && p.admit(&r, l, &t) {
			l.transfer = new(t)
			r.count(l.transfer)
			r.begin = append(r.begin, l.transfer)
		}
	}
	return r.begin, r.wait
}

// admit reports whether a transfer may begin in this round, and if so sets its size.
func (p *Plan) admit(r *round, l *lane, t *Transfer) bool {
	switch {
	case r.underWay == mostTransfers, t.retry && r.retrying.transfers >= mostTransfers/2:
		return false
	case t.Kind == Attach: // links that were opened far ahead would be closed again before their use
		return t.Fresh || r.underWay+r.ready < mostTransfers
	case p.size(r, l, t):
		return true
	case t.To == Primary && !l.moving && !t.retry:
		r.ready++
	}
	return false
}

// size gives a Send what the window and the pace allow, and reports whether that is anything.
func (p *Plan) size(r *round, l *lane, t *Transfer) bool {
	pace, share := &p.sides[t.To].pace, r.shareOf(t.retry)
	each := max(t.Lane.Bytes/max(t.Lane.Messages, 1), 1)
	room := p.window.size - share.bytes
	share.full = share.full || share.bytes > 0 && room < each
	if share.full {
		return false
	}
	allowed, pause := pace.allowance(r.now)
	if allowed == 0 {
		r.wait = min(r.wait, pause)
		if l.followed == 0 || pace.paused(r.now) {
			return false
		}
	}
	t.Bytes = min(room, pace.largestTransfer())
	fitting := int(min(t.Lane.Messages, t.Bytes/each))
	t.Count = max(min(allowed+l.followed, l.batch, fitting), 1)
	t.paced, t.expected = min(t.Count, allowed), int64(t.Count)*each
	pace.spend(t.paced)
	return true
}

func (p *Plan) usable(now time.Time, l *lane, to Side) bool {
	return p.sides[to].reach == up && !now.Before(l.failures[to].retryAt)
}

// choose tells what a lane is to do next, and on which side.
func (p *Plan) choose(now time.Time, stored spool.Lane, l *lane) Transfer {
	primary, secondary := &p.sides[Primary], &p.sides[Secondary]
	behind := l.isBehind(stored)
	onlyPrimary := primary.reach == up && (secondary.reach == down || l.failures[Secondary].any())
	if !onlyPrimary {
		l.restartGrace()
	}
	// Each side must be tried after the grace has ended. A try that fails in silence takes so long
	// that one from before says nothing of the present.
	graceEnd := l.firstAnswer.Add(orderGrace)
	afterGrace := func(begun time.Time) bool { return !l.firstAnswer.IsZero() && !begun.Before(graceEnd) }
	secondaryStillFails := afterGrace(secondary.probes.latest) || afterGrace(l.failures[Secondary].latest)
	overtake := secondaryStillFails && afterGrace(l.latestAnswer)
	answerDue := l.firstAnswer.IsZero() || secondaryStillFails

	// Both often come back at once, and the primary is the better place. So only a failure that
	// began after the secondary was seen to be up counts against it.
	counts := func(f failures) bool { return f.any() && !f.latest.Before(secondary.upSince) }
	primaryFails := counts(l.failures[Primary]) || counts(primary.probes)

	switch {
	case behind && onlyPrimary && !overtake && answerDue && p.usable(now, l, Primary):
		return Transfer{Kind: Attach, Fresh: true}
	case stored.Refused, behind && !overtake, primaryFails && !overtake && p.usable(now, l, Secondary):
		return Transfer{To: Secondary}
	case !l.attached:
		return Transfer{Kind: Attach}
	}
	return Transfer{Overtake: overtake, ByKey: l.refilled && l.unbatchable}
}

// isBehind reports whether a lane's messages would pass parked ones on their way to the primary.
func (l *lane) isBehind(stored spool.Lane) bool {
	return !stored.Refused && (l.behind || stored.Queue != "")
}

func (l *lane) restartGrace() { l.firstAnswer, l.latestAnswer = time.Time{}, time.Time{} }
