package fakebus

import (
	"time"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

// A queue holds an entity's messages, or its dead letters.
type queue struct {
	ns     *Namespace
	entity *entity

	all     index
	ready   index // those that a receiver can have now, unless sessions are required
	locks   map[lockToken]*message
	inState [scheduled + 1]int
	bytes   int64

	receivers    []*link
	nextReceiver int // the receiver that is served next
	toDispatch   bool

	groups  map[string]*group // sessions, by groupKey
	seekers []*link           // waiting for any session
}

func newQueue(e *entity) *queue {
	return &queue{ns: e.ns, entity: e, locks: map[lockToken]*message{}, groups: map[string]*group{}}
}

func (q *queue) isDead() bool { return q != q.entity.queue }

func (q *queue) requiresSession() bool { return q.entity.requiresSession && !q.isDead() }

// markForDispatch has the queue dispatched before the mutex is released.
func (q *queue) markForDispatch() {
	if !q.toDispatch {
		q.toDispatch = true
		q.ns.toDispatch = append(q.ns.toDispatch, q)
	}
}

func (q *queue) add(m *message) {
	m.queue = q
	q.all.insert(m)
	q.inState[m.state]++
	q.bytes += int64(len(m.raw))
	switch {
	case m.state == scheduled:
		q.ns.clock.set(&m.alarm, m.enqueued, m)
	case !q.requiresSession():
		q.offer(m)
	case m.sessionID == nil:
		q.deadLetter(m, "Session id is null.", "The entity requires a session, and the message names none.")
	default:
		m.group = q.group(frame.Text(m.sessionID))
		m.group.size++
		q.offer(m)
	}
}

func (q *queue) remove(m *message) {
	q.unlock(m)
	q.withdraw(m)
	q.all.remove(m)
	q.inState[m.state]--
	q.bytes -= int64(len(m.raw))
	if g := m.group; g != nil {
		m.group = nil
		g.size--
		g.forgetIfUnused()
	}
}

func (q *queue) readyFor(g *group) *index {
	if g != nil {
		return &g.ready
	}
	return &q.ready
}

// offer makes an active message available, at its place in sequence order.
func (q *queue) offer(m *message) {
	if m.expired(q.ns.now) {
		q.expire(m)
		return
	}
	q.readyFor(m.group).insert(m)
	if m.ttl != forever && !q.isDead() {
		q.ns.clock.set(&m.alarm, m.expiry(), m)
	}
	q.markForDispatch()
}

// withdraw undoes offer.
func (q *queue) withdraw(m *message) {
	q.readyFor(m.group).remove(m)
	q.ns.clock.cancel(&m.alarm)
}

func (q *queue) lock(m *message) {
	q.withdraw(m)
	m.token = newLockToken()
	q.locks[m.token] = m
	if g := m.group; g != nil && g.owner != nil {
		// It stays locked for as long as its session does.
		m.lockedUntil, g.locked[m] = g.lockedUntil, struct{}{}
		return
	}
	q.renew(m)
}

func (q *queue) renew(m *message) time.Time {
	m.lockedUntil = q.ns.now.Add(q.entity.lockDuration)
	q.ns.clock.set(&m.alarm, m.lockedUntil, m)
	return m.lockedUntil
}

func (q *queue) unlock(m *message) {
	if !m.locked() {
		return
	}
	delete(q.locks, m.token)
	if m.group != nil {
		delete(m.group.locked, m)
	}
	m.lockedUntil = time.Time{}
	q.ns.clock.cancel(&m.alarm)
}

// giveBack ends a lock and leaves the message in the queue.
func (q *queue) giveBack(m *message, failed bool) {
	q.unlock(m)
	if failed && !q.isDead() {
		m.failures++
	}
	switch {
	case m.state == deferred:
	case !q.isDead() && int64(m.failures) >= q.entity.maxDeliveryCount:
		q.deadLetter(m, "MaxDeliveryCountExceeded", "The message was delivered too many times.")
	default:
		q.offer(m)
	}
}

func (q *queue) setAside(m *message) {
	q.unlock(m)
	q.inState[m.state]--
	m.state = deferred
	q.inState[m.state]++
}

// expire ends a message's life, and that of all that wait in its session.
func (q *queue) expire(m *message) {
	for waiting := q.readyFor(m.group); m != nil; m = waiting.first() {
		if q.entity.deadLetterExpired {
			q.deadLetter(m, "TTLExpiredException", "The message expired.")
		} else {
			q.remove(m)
		}
		if !q.requiresSession() {
			return
		}
	}
}

var (
	keyDeadLetterReason      = frame.String("DeadLetterReason")
	keyDeadLetterDescription = frame.String("DeadLetterErrorDescription")
)

func deadLetterProperties(reason, description string) frame.Pairs {
	return frame.Pairs{keyDeadLetterReason, frame.String(reason), keyDeadLetterDescription, frame.String(description)}
}

func (q *queue) deadLetter(m *message, reason, description string) {
	m.modify(deadLetterProperties(reason, description))
	q.moveToDeadLetters(m)
}

// moveToDeadLetters moves a message to the dead-letter queue, where it keeps its number.
func (q *queue) moveToDeadLetters(m *message) {
	q.remove(m)
	m.state = active
	q.entity.counts.DeadLettered++
	q.entity.deadLetters.add(m)
}

// dispatch hands ready messages to the receivers with credit, one after another.
func (q *queue) dispatch() {
	if !q.entity.canReceive() {
		return
	}
	if q.forwardsTo() != "" {
		q.forward()
		return
	}
	q.serveSeekers()
	if q.ns.manners.StallReceivers {
		return
	}
	for unserved := 0; unserved < len(q.receivers); {
		q.nextReceiver = (q.nextReceiver + 1) % len(q.receivers)
		l := q.receivers[q.nextReceiver]
		if m := q.readyFor(l.group).first(); m != nil && l.credit > 0 {
			if !q.payForDelivery() {
				return
			}
			l.deliver(m)
			unserved = 0
		} else {
			unserved++
		}
	}
}
