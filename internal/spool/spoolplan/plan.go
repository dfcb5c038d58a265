// Package spoolplan chooses what the spool's forwarder sends next, and where. It has no I/O,
// goroutines or clock.
package spoolplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/spool"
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
	// entity that is silent, or far away, does not count against the bytes in flight meanwhile.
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

// Config is what a plan reads from outside.
type Config struct {
	// Flows are the spool's draw on each side's capacity, which hears of throttling by itself.
	Flows [2]*capacity.Flow
	// Random keeps replicas out of step.
	Random pace.Random
	// RecoveredAt tells when an entity last became healthy on the primary. It is zero if the entity
	// is not healthy, or has never been otherwise.
	RecoveredAt func(entity string) time.Time
}

// A Plan is what the forwarder has learnt from its own transfers since the spool was last empty.
//
// A lane has one transfer under way at most, which is what keeps its order, and a side has one
// probe. A lane is in lanes from the first Next that shows it until the Done that finds it empty.
type Plan struct {
	Config
	sides     [2]namespace
	lanes     map[spool.LaneID]*lane
	byteLimit byteLimit
}

// reachability is what the plan has found of a namespace.
type reachability int

const (
	unknown reachability = iota
	up
	down
)

// A namespace is one side. Lanes use it only while it is up, and only a probe brings it up.
type namespace struct {
	reach     reachability
	upSince   time.Time
	probing   bool      // a probe is under way
	probes    failures  // zero while it is up
	busySince time.Time // from when it has throttled, and accepted nothing
}

// A lane is the plan's side of a spool.Lane. caughtUp implies moving, and followed is never negative.
type lane struct {
	transfer *Transfer   // under way, or nil
	failures [2]failures // by side, since that last accepted any of its messages
	reads    failures    // since the disk last gave it any
	attached bool        // on the primary, since its latest failure there
	split    pace.Split
	moving   bool // its latest transfer was a Send that was accepted
	caughtUp bool // it is moving, and that Send took all that the lane held
	followed int  // messages that need not wait for the pace

	// A lane that is both may fill faster than one transfer at a time can empty it.
	refilled    bool // new messages have joined it while it was moving
	unbatchable bool // the primary cannot take its messages in whole batches

	behind bool // its entity has parked messages that it did not park itself
	grace  grace
}

// failures is a run of failed tries, which sets the pause before the next.
type failures struct {
	latest    time.Time // when the latest began, or zero if they were only throttled
	busySince time.Time // when the first was throttled
	backoff   pace.Backoff
	retryAt   time.Time // zero only if there has been neither a failure nor throttling
}

func (f failures) any() bool { return !f.latest.IsZero() }

func (f failures) pausedAt(now time.Time) bool { return now.Before(f.retryAt) }

// New returns the plan for a spool of which nothing is known.
func New(config Config) *Plan {
	p := &Plan{Config: config, lanes: map[spool.LaneID]*lane{}, byteLimit: byteLimit{bytes: leastInFlight}}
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
