package syphonplan

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/failure"
)

// The wait before a queue that has failed is received from again: brief for a dropped connection, and at
// most half a lock, so that the locks from before it can still be renewed.
const firstReconnect, longestReconnect = 100 * time.Millisecond, 30 * time.Second

var errStarting = errors.New("the syphon is connecting to the secondary")

// A layout is whether a queue is partitioned. A peek at one that is need not show every message,
// so one that was deferred there might never be found again.
type layout int

const (
	unasked layout = iota
	beingAsked
	plain
	partitioned
)

// A queue is one backlog queue.
//
// It has at most one link, and asks for a new one only while no request is under way. So every answer
// is about the present link or the time after it. While cause is set, no request is made.
type queue struct {
	index     int
	name      string
	budget    int64
	layout    layout
	pipelines []*pipeline // of active destinations
	locks     locks
	link      linkStatus
	peeks     peeks

	accountedTo  int64 // see order.go
	seen         int64 // one past the highest sequence number that has come, or been peeked
	lockDuration time.Duration

	attachedAt time.Time // of its latest link
	reconnect  backoff
	requests   int // under way on the secondary
	sends      int // of its messages, under way on the primary
	// unconfirmed is set from a new link until the locks from before it have been renewed.
	unconfirmed bool

	cause       error // set from a failure until a new link is attached
	stalled     error // set while the link brings none of the messages that are awaited
	throttled   error // set until a request goes through
	pausedUntil time.Time
}

func newQueue(index int, name string, budget int64) *queue {
	q := &queue{index: index, name: name, budget: budget, lockDuration: lockterm.Provisioned, cause: errStarting}
	q.locks.length.Expected = lockterm.Provisioned
	return q
}

// connected reports whether requests may be made. After a failure, a new link is the proof of that.
func (q *queue) connected() bool { return q.cause == nil && q.link.state != attaching }

// hasLocks counts those of messages that may be on their way, by the link or by a recall.
func (q *queue) hasLocks() bool {
	return len(q.locks.all) > 0 || q.link.state > attaching || q.peeks.recalling
}

func (q *queue) trouble() error { return cmp.Or(q.stalled, q.throttled, q.cause, q.peeks.cause) }

// tooLate reports whether a syphon that is leaving has given up on returning a queue's locks.
func (m *Machine) tooLate(q *queue) bool {
	return !m.leaveBy.IsZero() && (m.stopping && q.cause != nil || m.passed(m.leaveBy))
}

func (m *Machine) request(q *queue, action Action) {
	q.requests++
	m.do(action)
}

// endRequest ends a request, and returns its queue.
func (m *Machine) endRequest(index int) *queue {
	q := m.queues[index]
	q.requests--
	return q
}

// fail stops the use of a queue until it has a new link, and keeps its locks for then. What else
// fails before that link is asked for only follows from it.
func (m *Machine) fail(q *queue, err error) {
	if q.cause != nil && q.link.state != attaching {
		return
	}
	if q.cause == nil && m.now.Sub(q.attachedAt) > longestReconnect {
		q.reconnect = backoff{}
	}
	q.throttled = nil
	q.cause = fmt.Errorf("reading %s: %w", q.name, err)
	m.noteError(q.cause)
	if !q.reconnect.begun() {
		m.do(Log{QueueFailed, q.name, q.cause})
	}
	q.reconnect.extend(m.now, firstReconnect, longestReconnect)
	if failure.KindOf(err) == failure.Throttled {
		q.reconnect.until = q.reconnect.until.Add(failure.Pause(err))
	}
}

// requestFailed deals with an error that is about no one message.
func (m *Machine) requestFailed(q *queue, err error) {
	if failure.KindOf(err) != failure.Throttled {
		m.fail(q, err)
		return
	}
	q.throttled, q.pausedUntil = fmt.Errorf("reading %s: %w", q.name, err), m.now.Add(failure.Pause(err))
	m.noteError(q.throttled)
}

// askLayout finds out whether a queue is partitioned, unless that is known or being asked.
func (m *Machine) askLayout(q *queue) {
	if q.layout == unasked && q.connected() && m.passed(q.pausedUntil) {
		q.layout = beingAsked
		m.request(q, Describe{q.index})
	}
}

// mayDefer reports whether a message that is deferred now is sure to be found again.
func (q *queue) mayDefer() bool { return q.layout == plain && q.peeks.cause == nil }

func (e Described) apply(m *Machine) {
	switch q := m.endRequest(e.Queue); {
	case e.Partitioned, q.layout == partitioned:
		q.layout = partitioned
	case e.Err != nil:
		q.layout = unasked
		m.requestFailed(q, e.Err)
	default:
		q.layout = plain
	}
}

// observe learns from a message of the queue.
func (q *queue) observe(l *Label) {
	if l.partition() != 0 { // the converse does not hold: partitions may be numbered from 0
		q.layout = partitioned
	}
	q.seen = max(q.seen, l.Sequence+1)
	// It falls slowly, as too low a guess overruns the budget, while too high a one only slows a drain.
	const fallsOver = 32 // messages, roughly
	q.link.typical = max(l.cost(), q.link.typical-(q.link.typical-l.cost())/fallsOver)
}
