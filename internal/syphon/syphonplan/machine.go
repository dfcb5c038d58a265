// Package syphonplan makes the syphon's decisions. It has no I/O, goroutines or clock: [Machine.Step]
// takes an event, and [Machine.Plan] says what to do. The scripts in testdata show it at work.
//
// Messages are received under peek-lock from each backlog queue, and sorted into pipelines, one for
// each queue and destination. A pipeline sends in order, at the syphon's pace, and completes what the
// primary has accepted. What cannot go now is deferred, which leaves it in its queue and lets the
// rest past; it is found again by peeking, and recalled by its sequence number.
//
//	lease.go        may this syphon work?
//	queue.go        a backlog queue, and its failures
//	receive.go      its link, the credit, and what comes for it
//	peek.go         finding deferred messages
//	recall.go       locking them again
//	order.go        waiting for older messages that someone else has locked
//	pipeline.go     what stays in hand, and what is deferred
//	send.go         batches, and what their results mean
//	destination.go  whether an entity can take messages
//	settle.go       settling and renewing
//	active.go       which destinations a step can pass over
//	wake.go         when to take the next step
//
// pace.go draws on the namespaces' capacity. locks.go, deferred.go, failures.go and batching.go
// each have a small type that these use.
package syphonplan

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

// The pauses that several parts of the machine share.
const (
	// firstRetry is the first pause before an entity, a message or a peek is tried again. A shorter one
	// would spend calls on faults that seldom pass sooner. A longer one would hold up what waits behind.
	firstRetry = time.Second
	// longestRefusedRetry is the longest pause before asking again for a lease or a peek that was refused.
	// That takes a person to mend, who then waits no longer than this to see it work.
	longestRefusedRetry = 5 * time.Minute
)

// leaveTimeouts is how many timeouts a syphon that is leaving spends on giving its locks back: one each
// for the sends under way, the link's drain and the settlements.
const leaveTimeouts = 3

// Config is what a Machine must know.
type Config struct {
	Queues       []string
	Timeout      time.Duration // for one request
	MaxRetry     time.Duration // the longest wait before an entity or a message is tried again
	MissingGrace time.Duration // how long an entity may be missing before its messages are given up
	GiveUpAfter  time.Duration // the same for a message that keeps failing
	MaxBytes     int64         // shared evenly by the queues
	MaxRate      int           // messages a second; zero leaves it to the tiers
	DeductTime   bool
	// Health reads an entity's health as it is now. Only Step and Plan call it.
	Health func(entity string) Health

	// The machine reads these, and pays for its work there. They hear of throttling by themselves.
	PrimaryCapacity, SecondaryCapacity *capacity.Namespace
}

// Status is a Machine's account of itself. pairedns.SyphonStatus describes the fields.
type Status struct {
	Delivered, SetAside, DeadLettered uint64
	Held                              int
	HeldBytes                         int64
	LastProgress                      time.Time
	LastError                         error
	LastErrorAt                       time.Time
	Blocked                           error
	Waiting                           bool
	Rate                              float64
	Failing                           int
}

// A Machine is one syphon's state. It is not safe for concurrent use.
//
// These always hold:
//   - A message is completed only after the primary has accepted it.
//   - Each locked message is in its queue's locks, and is in exactly one of three states: in its
//     pipeline's hand, in a Send that is under way, or decided and waiting to be settled.
//   - Each action that has an answer is counted, in calls or in its queue's requests, until that comes.
//   - It keeps nothing of an entity's health but counts to compare with. Config.Health has the rest.
type Machine struct {
	Config
	decisions
	status Status

	lease        lease
	queues       []*queue
	destinations []*destination          // all of them, oldest first
	byName       map[string]*destination // the same, by names.Key

	active    []*destination // see active.go
	pipelines []*pipeline    // of those
	inactive  inactiveSummary

	sends, reads *capacity.Flow // on the primary, and on the secondary
	calls        int            // under way on the primary; at most maxCalls
	// Those that wait for the pace, or for calls to fall, in the order in which they get to go. Each has
	// inLine set. What they wanted may have changed by the time that they are first.
	toSend    []*pipeline
	toAttach  []*destination
	nextQueue int // the first to be offered the secondary's pace

	// unreachable is set while the whole primary is down. Deferring would then cost two more
	// operations a message and let no other past, so the queues are left alone.
	unreachable error
	stopping    bool
	// leaveBy is when to stop trying to give locks back. It is zero unless the syphon is stopping,
	// or making way for another.
	leaveBy time.Time
	// foundDeferredAt is when a peek last showed a deferred message that no pipeline knew of. That is
	// progress too, which the next holder of the lease would have to make again.
	foundDeferredAt time.Time
}

// New returns a machine that has yet to ask for the lease.
func New(config Config) *Machine {
	m := &Machine{Config: config, byName: map[string]*destination{}}
	for i, name := range config.Queues {
		m.queues = append(m.queues, newQueue(i, name, config.MaxBytes/int64(len(config.Queues))))
	}
	m.sends, m.reads = config.newFlows()
	return m
}

// Step takes in what has happened.
func (m *Machine) Step(now time.Time, event Event) {
	m.now = now
	event.apply(m)
}

// Plan returns what is to be done now, and when to call it again if no event comes first. The
// zero time means never.
func (m *Machine) Plan(now time.Time) (actions []Action, wake time.Time) {
	// What one part does can give one before it something to do, or to wait for.
	m.now = now
	for planned := -1; planned < len(m.actions); {
		planned = len(m.actions)
		m.planOnce()
	}
	if m.working() {
		m.deactivate()
	}
	actions, m.actions = m.actions, nil
	return actions, m.nextWake()
}

func (m *Machine) planOnce() {
	if !m.stopping {
		m.lease.plan(&m.decisions, m.blockedHere(), m.progressAt(), m.anyQueue((*queue).connected))
	}
	if !m.stopping && !m.lease.waiting() {
		m.leaveBy = time.Time{}
	} else if m.leaveBy.IsZero() {
		m.leaveBy = m.now.Add(leaveTimeouts * m.Timeout)
	}
	if m.lease.waiting() {
		for _, q := range m.queues {
			q.peeks.confirmed = 0 // the other syphon may defer messages
		}
	}
	if inactiveAreDue := !m.inactive.until.IsZero() && m.passed(m.inactive.until); inactiveAreDue || !m.working() {
		m.activateAll()
	}
	for _, d := range m.active {
		m.review(d)
	}
	for _, pl := range m.pipelines {
		m.keepOrDefer(pl)
	}
	if m.working() {
		m.send()
	}
	m.attachThoseInLine()
	for _, q := range m.queues {
		m.settle(q)
		m.keepReceiving(q)
	}
	if m.working() {
		m.read()
	}
	m.dropIdlePipelines()
	m.forgetIdleDestinations()
	if m.lease.state == yielding && m.idle() {
		m.lease.release(&m.decisions)
	}
}

func (m *Machine) progressAt() time.Time { return pace.Later(m.status.LastProgress, m.foundDeferredAt) }

// Done reports whether the machine has stopped, and has no lock but perhaps the lease.
func (m *Machine) Done() bool { return m.stopping && m.idle() }

func (Stop) apply(m *Machine) { m.stopping = true }

// leaving reports whether the syphon should finish its sends, and give the rest back.
func (m *Machine) leaving() bool { return m.stopping || m.lease.waiting() || m.unreachable != nil }

func (m *Machine) working() bool { return !m.leaving() && m.lease.state != asking }

func (m *Machine) idle() bool {
	return !m.anyQueue(func(q *queue) bool { return q.sends > 0 || q.hasLocks() && !m.tooLate(q) })
}

func (m *Machine) anyQueue(is func(*queue) bool) bool { return slices.ContainsFunc(m.queues, is) }

var errStopped = errors.New("the syphon has stopped")

// Status returns a snapshot.
func (m *Machine) Status(now time.Time) Status {
	m.now = now
	status := m.status
	status.Blocked, status.Waiting = m.blocked(), m.lease.waiting() && !m.stopping
	if rate := m.rateLimit(); !math.IsInf(rate, 1) {
		status.Rate = math.Round(rate)
	}
	for _, q := range m.queues {
		status.Held += len(q.locks.all)
		status.HeldBytes += q.locks.bytes
	}
	for _, pl := range m.pipelines {
		if !pl.idle() && !status.Waiting {
			status.Failing += len(pl.failures.by)
		}
	}
	return status
}

// blocked tells why some messages cannot move now.
func (m *Machine) blocked() error {
	switch {
	case m.stopping:
		return errStopped
	case m.lease.waiting():
		return nil
	case m.unreachable != nil:
		return m.unreachable
	}
	for _, q := range m.queues {
		if err := q.trouble(); err != nil {
			return err
		}
	}
	for _, pl := range m.pipelines {
		if err := cmp.Or(pl.trouble(), m.overdue(pl)); err != nil {
			return err
		}
	}
	return nil
}

// blockedHere reports whether messages are blocked by trouble that another process might not have:
// with its network, its credentials or its rights, or a failover by hand.
func (m *Machine) blockedHere() bool {
	queueBlocked := func(q *queue) bool {
		return q.trouble() != nil && failure.KindOf(q.trouble()) != failure.Throttled
	}
	pipelineBlocked := func(pl *pipeline) bool { return pl.trouble() != nil && !sameForAll(pl.trouble()) }
	return m.unreachable != nil || m.anyQueue(queueBlocked) || slices.ContainsFunc(m.pipelines, pipelineBlocked)
}

// sameForAll reports whether err is the service's word on an entity or a message, whoever asks.
func sameForAll(err error) bool {
	switch failure.KindOf(err) {
	case failure.Dropped, failure.Unreachable, failure.TimedOut, failure.Denied:
		return false
	default:
		return true
	}
}

func (m *Machine) noteError(err error) { m.status.LastError, m.status.LastErrorAt = err, m.now }

// decisions are the present time, and what has been decided at it.
type decisions struct {
	now     time.Time
	actions []Action
}

func (a *decisions) do(action Action) { a.actions = append(a.actions, action) }

// passed reports whether a time has come. [Machine.nextWake] must know of it.
func (a *decisions) passed(at time.Time) bool { return !at.After(a.now) }

// A backoff is a [pace.Backoff], and when its latest pause ends.
type backoff struct {
	pauses pace.Backoff
	until  time.Time
}

// extend begins a longer pause than the last. Only one syphon works at a time, so there is no crowd
// for jitter to spread out.
func (b *backoff) extend(now time.Time, first, longest time.Duration) {
	b.until = now.Add(b.pauses.Next(first, longest, pace.NoJitter))
}

// begun reports whether there has been a failure since the last success.
func (b *backoff) begun() bool { return b.pauses.Last() > 0 }

// startOver makes the next pause the shortest, and leaves the present one as it is.
func (b *backoff) startOver() { b.pauses = pace.Backoff{} }
