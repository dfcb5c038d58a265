package syphonplan

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// maxCalls bounds the calls under way on the primary. More would drain many small destinations
	// sooner, but the process's senders share the queue for opening links, and would wait behind them.
	maxCalls = 256
	// maxChecks bounds the calls beside which an entity that is down is still asked. It is well under
	// maxCalls, so that entities which do not answer leave most of that to those which do.
	maxChecks = 32
	// maxThrottles is how many spells of throttling in a row are sat out with messages in hand.
	// Throttling is usually brief and hits every entity, so deferring at once would help nobody. One
	// entity that stays throttled must not keep the others' messages from being received.
	maxThrottles = 3
	// So many messages that fail in a row, with nothing accepted between, put the blame on their
	// entity. It starts low, as an outage is the likelier cause and each try costs a call. It doubles
	// each time, so that a run of bad messages is got past in the end, but only refusals take it past
	// the second number: other errors are what an outage gives too.
	firstRunLimit, mostRunLimit = 4, 64
	// remembered is how long a destination is kept after its last message: as long as a lock, so that
	// messages which were given back still find what was learnt of them.
	remembered = lockterm.Provisioned
)

// A handling is what to do with a destination's messages.
type handling int

const (
	keepInHand handling = iota // for a moment
	sendNow
	deferAll
)

// reachability is what the syphon's own calls have found of an entity.
type reachability int

const (
	unattached reachability = iota // no link to it has been opened yet
	up                             // its last answer was good
	down                           // its messages are deferred until it is worth asking again
)

// A recovery is a step of an entity's way back from a failover.
type recovery int

const (
	noRecovery recovery = iota
	trialOffered
	failedBack
)

// A destination is one entity on the primary. The one named "" is for messages with nowhere to go.
//
// It is kept while it has a pipeline or a call under way, so an answer always finds it. cause is set
// whenever reach is down. handling is as review last set it, which is before each step's other decisions.
type destination struct {
	name      string // as first spelled
	pipelines []*pipeline
	usedAt    time.Time
	active    bool // it is in Machine.active
	inLine    bool // it is in Machine.toAttach
	handling  handling

	reach    reachability
	limits   links.Limits
	batching batching
	cause    error // set from trouble until it next accepts a message
	retry    backoff
	// awaits is the change in its health at which to try again at once, whatever retry says.
	awaits recovery
	// recallLimit, if not zero, is how many messages a pipeline recalls to find out whether it is back.
	recallLimit int

	calls       int
	heardAt     time.Time // its last answer, or when the calls began
	roundTrip   time.Duration
	pausedUntil time.Time
	// throttles counts the pauses for throttling since it last accepted anything. Answers that come before
	// throttledUntil belong to the latest.
	throttles      int
	throttledUntil time.Time
	// acceptingSince is its first success since it was last down. It is zero until then.
	acceptingSince time.Time

	unreachable  bool
	missingSince time.Time

	run, runLimit int       // messages that have failed since it last accepted anything, and how many may
	runSince      time.Time // zero if none ever has

	// Health.Accepted as it was when a message last began to fail, when the run began, and when the
	// entity was last marked down. A higher count shows that it has taken something since.
	acceptedAtFailure, acceptedAtRun, acceptedAtDown uint64
}

func (d *destination) is(entity string) bool { return strings.EqualFold(d.name, entity) }

// othersPass reports whether the entity has taken something since a message last began to fail.
func (m *Machine) othersPass(d *destination) bool {
	return m.Health(d.name).Accepted > d.acceptedAtFailure
}

// currentRun is how many messages have failed since the entity last accepted anything.
func (m *Machine) currentRun(d *destination) int {
	if m.Health(d.name).Accepted != d.acceptedAtRun {
		return 0
	}
	return d.run
}

func (m *Machine) ensureDestination(entity string) *destination {
	d := m.byName[names.Key(entity)]
	if d == nil {
		d = &destination{name: entity, runLimit: firstRunLimit, limits: links.Limits{Batch: message.StandardSize}}
		m.byName[names.Key(entity)], m.destinations = d, append(m.destinations, d)
	}
	d.usedAt = m.now
	m.activate(d)
	return d
}

// forgetAt is rounded, so that destinations which were last used at about the same time go in one step.
func (d *destination) forgetAt() time.Time { return d.usedAt.Add(remembered).Truncate(time.Second) }

// silentAt is when an entity that has calls under way is taken to be silent: well before they time
// out, as the others wait meanwhile, but not while it is only as slow as it was before.
func (m *Machine) silentAt(d *destination) time.Time {
	return d.heardAt.Add(max(m.Timeout/4, 2*d.roundTrip))
}

func (m *Machine) forgetIdleDestinations() {
	idle := func(d *destination) bool {
		inUse := len(d.pipelines) > 0 || d.calls > 0 || d.inLine
		standsForPrimary := d.unreachable && m.unreachable != nil // asking after it shows when that is back
		return d.active && !inUse && !standsForPrimary && m.passed(d.forgetAt())
	}
	if !slices.ContainsFunc(m.active, idle) {
		return
	}
	for _, d := range m.active {
		if idle(d) {
			delete(m.byName, names.Key(d.name))
			m.do(Forget{d.name})
		}
	}
	m.active, m.destinations = slices.DeleteFunc(m.active, idle), slices.DeleteFunc(m.destinations, idle)
}

// missingTooLong reports whether the entity has been missing for the whole grace period. Its messages are
// then sent all the same, and dead-lettered on that one more answer.
func (m *Machine) missingTooLong(d *destination) bool {
	return !d.missingSince.IsZero() && m.passed(d.missingSince.Add(m.MissingGrace))
}

// review decides how a destination's messages are handled, and asks after one that is not known to be up.
func (m *Machine) review(d *destination) {
	if d.name == "" {
		d.handling = sendNow
		return
	}
	health := m.Health(d.name)
	if d.calls == 0 { // a call's own trial sets NoSends for a moment
		m.followHealth(d, health)
	}
	paused, noSends := !m.passed(d.pausedUntil), health.NoSends && d.calls == 0
	switch {
	// A silent entity must not keep the hand full until its calls time out.
	case d.calls > 0 && m.passed(m.silentAt(d)):
		d.handling = deferAll
	case !m.missingTooLong(d) && (noSends || d.reach == down):
		d.handling = deferAll
	case paused || d.reach == unattached:
		d.handling = keepInHand
	default:
		d.handling = sendNow
	}

	// Once an entity has failed over, its probe does the asking.
	mayAsk := d.calls == 0 && !noSends && !paused && !m.stopping && !m.lease.waiting()
	if d.reach == up || !mayAsk {
		return
	}
	wanted := len(d.pipelines) > 0 || d.unreachable
	retryIsDue := wanted && !m.missingTooLong(d) && m.passed(d.retry.until)
	mayAttachFirst, mayRetry := d.reach == unattached && m.calls < maxCalls, retryIsDue && m.calls < maxChecks
	switch {
	case mayAttachFirst, mayRetry:
		m.call(d, Attach{d.name})
	case d.reach == unattached && !d.inLine:
		d.inLine, m.toAttach = true, append(m.toAttach, d)
	}
}

func (m *Machine) attachThoseInLine() {
	for len(m.toAttach) > 0 && m.calls < maxCalls {
		d := m.toAttach[0]
		d.inLine, m.toAttach = false, m.toAttach[1:]
		m.activate(d)
		m.review(d)
	}
}

func (m *Machine) call(d *destination, action Action) {
	d.calls++
	if d.calls == 1 {
		d.heardAt = m.now
	}
	m.calls++
	m.do(action)
}

// endCall ends a call, and returns its destination.
func (m *Machine) endCall(entity string, err error) *destination {
	d := m.byName[names.Key(entity)]
	m.activate(d)
	d.calls--
	m.calls--
	d.heardAt = m.now
	switch kind := failure.KindOf(err); kind {
	case failure.Abandoned:
		d.pausedUntil = pace.Later(d.pausedUntil, m.now.Add(capacity.Tick))
	case failure.Throttled:
		m.noteThrottled(d, err)
	default:
		m.learn(d, err)
	}
	return d
}

func (e Attached) apply(m *Machine) {
	d := m.endCall(e.Entity, e.Err)
	switch kind := failure.KindOf(e.Err); {
	case e.Err == nil:
		d.reach, d.limits = up, e.Limits
	case kind != failure.Abandoned && kind != failure.Throttled:
		m.markDown(d, e.Err, 1)
	}
}

func (HealthChanged) apply(m *Machine) { m.activateAll() } // for review to read it

// followHealth marks a destination down while its entity takes no sends, and ends the wait when that changes.
func (m *Machine) followHealth(d *destination, health Health) {
	if health.NoSends {
		m.learn(d, health.Cause)
		if d.reach != down || !errors.Is(d.cause, health.Cause) {
			m.markDown(d, health.Cause, 1)
		}
		d.awaits = trialOffered
		return
	}
	recovered := d.awaits == trialOffered || d.awaits == failedBack && !health.FailedOver
	reachedByOthers := d.unreachable && health.Accepted != d.acceptedAtDown
	if d.reach == down && (recovered || reachedByOthers) {
		d.retry.until, d.acceptedAtDown, m.lease.othersFirstUntil = m.now, health.Accepted, time.Time{}
	}
	d.awaits = noRecovery
	if health.FailedOver {
		d.awaits = failedBack
	}
}

// learn takes in what an answer, nil for a success, says of the namespace and of whether the entity exists.
func (m *Machine) learn(d *destination, err error) {
	kind := failure.KindOf(err)
	if kind != failure.Missing {
		d.missingSince = time.Time{}
	} else if d.missingSince.IsZero() {
		d.missingSince = m.now
	}
	switch unreachable := kind == failure.Unreachable; {
	case unreachable && !d.unreachable:
		m.unreachable = fmt.Errorf("waiting for the primary: %w", err)
	case !unreachable && (d.unreachable || err == nil):
		m.unreachable = nil
	}
	d.unreachable = kind == failure.Unreachable
}

func (m *Machine) noteThrottled(d *destination, err error) {
	if d.cause == nil && d.throttles == 0 {
		m.do(Log{SlowedDown, d.name, err})
	}
	m.noteError(fmt.Errorf("delivering to %s: %w", d.name, err))
	until := m.now.Add(failure.Pause(err))
	if d.throttles == 0 || m.passed(d.throttledUntil) {
		d.throttles, d.throttledUntil = d.throttles+1, until
	}
	// At first only the pipeline that was throttled waits, as the credits are back within a second.
	if d.throttles > 1 || d.reach != up {
		d.pausedUntil = pace.Later(d.pausedUntil, until)
	}
	if d.throttles > maxThrottles {
		m.markDown(d, err, 1)
	}
}

// markDown defers a destination's messages until it is worth trying again, with so many of them.
func (m *Machine) markDown(d *destination, err error, recallLimit int) {
	denied := failure.KindOf(err) == failure.Denied
	if denied && failure.KindOf(d.cause) != failure.Denied {
		m.do(Log{EntityDenied, d.name, err})
	} else if d.cause == nil {
		m.do(Log{EntityDown, d.name, err})
	}
	d.cause = fmt.Errorf("delivering to %s: %w", d.name, err)
	m.noteError(d.cause)
	if d.reach != down || !d.retry.until.After(m.now) { // calls that fail together are one failure
		d.retry.extend(m.now, firstRetry, m.MaxRetry)
	}
	d.reach, d.recallLimit, d.run, d.acceptedAtDown = down, recallLimit, 0, m.Health(d.name).Accepted
	d.acceptingSince = time.Time{}
	for _, pl := range d.pipelines {
		pl.newPass() // no message is to blame, so the oldest go first again
	}
}

// noteAccepted notes that the destination has taken a batch.
func (d *destination) noteAccepted(roundTrip time.Duration) {
	d.roundTrip, d.throttles = roundTrip, 0
	if d.reach == up || d.calls == 0 {
		d.reach, d.cause, d.retry, d.recallLimit, d.runLimit = up, nil, backoff{}, 0, firstRunLimit
	}
}

// noteFailedAlone counts a message that failed while nothing else was getting through.
func (m *Machine) noteFailedAlone(d *destination, err error) {
	refused, health := failure.BadMessage(err), m.Health(d.name)
	if d.runSince.IsZero() || health.Accepted != d.acceptedAtRun {
		d.run, d.runSince, d.acceptedAtRun = 0, m.now, health.Accepted
	}
	// Only a ping can now tell a bad message from an outage, and it makes the waiting free.
	if !refused && !health.FailedOver && m.now.Sub(d.runSince) >= proofTime {
		m.do(ReportFailure{d.name, err})
	}
	d.run++
	if failure.KindOf(err) == failure.TimedOut {
		d.run++ // each takes long
	}
	if d.run >= d.runLimit {
		if refused || d.runLimit < mostRunLimit {
			d.runLimit = min(2*d.runLimit, 2*maxFailures)
		}
		m.markDown(d, err, d.runLimit)
	}
}
