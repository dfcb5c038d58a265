package decide

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

// The wait before a queue is connected to again.
const firstReconnect, longestReconnect = 100 * time.Millisecond, 30 * time.Second

// How long a lock lasts in a backlog queue that pairedns has made, and at most in any other.
const usualLock, longestLock = time.Minute, 5 * time.Minute

var errStarting = errors.New("the syphon is connecting to the secondary")

type connection int

const (
	closed connection = iota
	opening
	open
)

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
type queue struct {
	index  int
	name   string
	budget int64
	layout layout
	lanes  map[*destination]*lane
	locks  locks
	link   link
	peeks  peeks

	frontier     int64 // see order.go
	seen         int64 // one past the highest sequence number that has come, or been peeked
	lockDuration time.Duration

	connection  connection
	openedAt    time.Time
	tierAskedAt time.Time // the openedAt of the last connection that was asked
	reconnect   backoff
	requests    int // under way on the connection, which is not opened again before they have ended
	sends       int // of its messages, under way on the primary
	// unconfirmed is set from a new connection until the locks from the last have been renewed.
	unconfirmed bool

	cause       error // why it is not being read
	stalled     error // set while the link brings none of the messages that are awaited
	throttled   error // set until a request goes through
	pausedUntil time.Time
}

func newQueue(index int, name string, budget int64) *queue {
	return &queue{index: index, name: name, budget: budget, lanes: map[*destination]*lane{}, lockDuration: usualLock, cause: errStarting}
}

func (q *queue) connected() bool { return q.connection == open }

func (q *queue) busy() bool {
	return q.connection != closed || q.requests > 0 || q.sends > 0 || len(q.locks.all) > 0
}

func (q *queue) trouble() error { return cmp.Or(q.stalled, q.throttled, q.cause, q.peeks.cause) }

// connect keeps a connection while the queue is to be read, or has locks to give back.
func (m *Machine) connect(q *queue) {
	lastLocks := !m.leaveBy.IsZero() && len(q.locks.all) > 0 && q.sends == 0
	if lastLocks && (m.due(m.leaveBy) || m.stopping && q.connection == closed) {
		if m.disconnect(q); q.requests == 0 {
			m.release(q, slices.Clone(q.locks.all), false) // they run out by themselves
		}
		return
	}
	switch wanted := !m.leaving() || len(q.locks.all) > 0; {
	case !wanted:
		// Messages could still be on their way by a link with credit, or a recall.
		if q.link.state <= attaching && !q.peeks.recalling {
			m.disconnect(q)
		}
	case q.connection == closed && !m.stopping && q.requests == 0 && m.due(q.reconnect.until):
		q.connection, q.cause = opening, cmp.Or(q.cause, errStarting)
		m.request(q, Open{Queue: q.index, Recreate: failure.KindOf(q.cause) == failure.Missing})
	}
}

func (m *Machine) request(q *queue, action Action) {
	q.requests++
	m.do(action)
}

// answered ends a request, and returns its queue.
func (m *Machine) answered(index int) *queue {
	q := m.queues[index]
	q.requests--
	return q
}

func (e Opened) apply(m *Machine) {
	q := m.answered(e.Queue)
	if e.Err != nil || q.connection == closed {
		m.fail(q, e.Err)
		return
	}
	q.connection, q.openedAt, q.unconfirmed = open, m.now, len(q.locks.all) > 0
	q.locks.reconnected(m.now)
	q.peeks.restart()
	if q.reconnect.wait > 0 {
		m.lease.secondaryIsBack(m.now)
	}
}

func (m *Machine) disconnect(q *queue) {
	if q.connection != closed {
		q.connection, q.throttled = closed, nil
		m.do(Close{q.index})
	}
}

// fail drops a queue's connection, and keeps its locks for the next. What fails after that only
// follows from it.
func (m *Machine) fail(q *queue, err error) {
	if q.connection == closed {
		return
	}
	if q.connection == open && m.now.Sub(q.openedAt) > longestReconnect {
		q.reconnect = backoff{}
	}
	m.disconnect(q)
	q.cause = fmt.Errorf("reading %s: %w", q.name, err)
	m.noteError(q.cause)
	if q.reconnect.wait == 0 {
		m.do(Log{QueueFailed, q.name, q.cause})
	}
	q.reconnect.extend(m.now, firstReconnect, longestReconnect)
	if failure.KindOf(err) == failure.Throttled {
		q.reconnect.until = q.reconnect.until.Add(failure.Pause(err))
	}
}

// refused deals with the error of a request that is about no one message.
func (m *Machine) refused(q *queue, err error) {
	if failure.KindOf(err) != failure.Throttled {
		m.fail(q, err)
		return
	}
	q.throttled, q.pausedUntil = fmt.Errorf("reading %s: %w", q.name, err), m.now.Add(failure.Pause(err))
	m.noteError(q.throttled)
	m.reads.slowDown(m.now)
}

// mayDefer reports whether a message that is deferred now is sure to be found again.
func (m *Machine) mayDefer(q *queue) bool {
	if q.layout == unasked && q.connected() && m.due(q.pausedUntil) {
		q.layout = beingAsked
		m.request(q, Describe{q.index})
	}
	return q.layout == plain && q.peeks.cause == nil
}

func (e Described) apply(m *Machine) {
	switch q := m.answered(e.Queue); {
	case e.Partitioned, q.layout == partitioned:
		q.layout = partitioned
	case e.Err != nil:
		q.layout = unasked
		m.refused(q, e.Err)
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
	q.link.typical = max(l.cost(), q.link.typical-(q.link.typical-l.cost())/32)
}
