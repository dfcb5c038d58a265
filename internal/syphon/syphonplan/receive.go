package syphonplan

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
)

const (
	// ReceiveWait is how long one receive call waits on an idle queue. Each call is billed, and this
	// keeps ten idle queues to 40 an hour, as the original paired namespaces did.
	ReceiveWait = 15 * time.Minute
	// maxLocks bounds the locks of one queue: enough for a full batch to be received, sent and
	// completed at the same time.
	maxLocks = 4000
	// lookAhead is how much time's worth of messages may be locked and waiting to be sent. It covers
	// the round trips of a distant secondary. More would only be more to renew, and to wait for after a crash.
	lookAhead = 2 * time.Second
	// A link whose credit has brought nothing in quietAfter is taken to be waiting on an empty queue. That
	// is longer than a round trip. Until then its credit counts against what the other queues may lock.
	quietAfter = time.Second
	// One part in spareShare of a queue's budget is kept for messages that turn out larger than expected.
	// A page of peeks may take as much.
	spareShare = 4
	// creditGrowth is how many times over a link's credit may grow at once. Four round trips then take it
	// from the one credit of an idle queue to maxLocks.
	creditGrowth = 8
	// idleDetachAfter is how long a link must have brought nothing for a detach to be put down to that.
	// A link that is detached sooner counts as a failure, so that it is not attached again without a pause.
	idleDetachAfter = time.Minute
	// maxTransit is how much time's worth may be on its way from a queue. A message is locked when it
	// sets out, so over a slow network its lock could otherwise run out before it has come. This is
	// the shortest lock that a queue can have.
	maxTransit = lockterm.Shortest
)

// inTransit is how many messages may be on their way, if so many took so long to come.
func inTransit(came int, took time.Duration) int {
	rate := float64(came) / max(took, time.Millisecond).Seconds()
	return int(min(max(rate*maxTransit.Seconds(), 1), maxLocks))
}

type linkState int

const (
	detached linkState = iota
	attaching
	receiving
	draining
)

// A linkStatus brings a queue's active messages. credit is zero while it is detached.
type linkStatus struct {
	state  linkState
	credit int
	// depth is the most credit to have out. It follows the rate at which messages come, so that an
	// idle queue has little.
	depth     int
	came      int // messages, since the depth was set
	setAt     time.Time
	grantedAt time.Time
	heardAt   time.Time // since then it has had credit, and brought nothing
	typical   int64     // the cost to expect of a message; quick to rise and slow to fall
}

// quietFor reports whether the link has had credit and brought nothing for so long.
func (m *Machine) quietFor(q *queue, d time.Duration) bool {
	return q.connected() && q.link.state == receiving && q.link.credit > 0 && m.passed(q.link.heardAt.Add(d))
}

// receiveWait differs a little from queue to queue, so that they do not all ask again at once.
func (q *queue) receiveWait() time.Duration {
	return ReceiveWait + time.Duration(q.index+1)*10*time.Millisecond
}

// keepReceiving keeps a receive call open while the queue is to be read. After a failure it also attaches
// a link for the sake of locks that are still to be given back.
func (m *Machine) keepReceiving(q *queue) {
	mustReturnLocks := !m.stopping && q.cause != nil && len(q.locks.all) > 0
	wanted := !m.leaving() || mustReturnLocks
	switch {
	// No answer from before a link may be taken for news of what came after it.
	case q.link.state == detached && wanted && q.requests == 0 && m.passed(q.reconnect.until):
		q.link.state = attaching
		m.do(StartReceiving{Queue: q.index, Recreate: failure.KindOf(q.cause) == failure.Missing})
	case q.link.state == receiving && (m.leaving() || q.cause != nil || m.quietFor(q, q.receiveWait())):
		q.link.state = draining
		m.do(StopReceiving{q.index})
	}
}

func (e Receiving) apply(m *Machine) {
	q := m.queues[e.Queue]
	if q.cause == nil {
		q.reconnect = backoff{}
	}
	if q.reconnect.begun() {
		q.peeks.confirmed = 0 // another syphon may have worked meanwhile
		m.lease.noteSecondaryBack(m.now)
		if q.stalled == nil {
			m.do(Log{Change: QueueRecovered, Subject: q.name})
		}
	}
	q.link = linkStatus{state: receiving, depth: 1, setAt: m.now, heardAt: m.now, typical: q.link.typical}
	q.cause, q.attachedAt, q.unconfirmed = nil, m.now, len(q.locks.all) > 0
	q.locks.renewAll(m.now)
	q.peeks.restart()
}

func (e ReceivingEnded) apply(m *Machine) {
	q := m.queues[e.Queue]
	// The service may detach a link that has been idle, which is no trouble.
	idled := q.link.state == receiving && failure.Detached(e.Err) && m.now.Sub(q.link.heardAt) > idleDetachAfter
	if e.Err != nil && !idled {
		m.fail(q, e.Err)
	}
	q.link.state, q.link.credit = detached, 0
}

// lockRoom returns how many messages of the typical size the queue's budget has room for, and how many more.
func (q *queue) lockRoom() (fits, room int) {
	typical, budget := cmp.Or(q.link.typical, message.StandardSize), q.budget-q.budget/spareShare
	fits = int(min(max(budget/typical, 1), maxLocks))
	if len(q.locks.all) == 0 {
		return fits, fits
	}
	return fits, int(min((budget-q.locks.bytes)/typical, int64(maxLocks-len(q.locks.all))))
}

// read shares the secondary's pace among the queues, one after another. It locks no more than will soon be sent.
func (m *Machine) read() {
	room := max(m.sends.Rate(m.now).Worth(lookAhead), 2) - m.inactive.inHand
	for _, pl := range m.pipelines {
		if !pl.cannotDefer() {
			room -= len(pl.inHand)
		}
	}
	for _, q := range m.queues {
		room -= q.peeks.reserved
		if q.link.credit > 0 && !m.passed(q.link.grantedAt.Add(quietAfter)) {
			room -= q.link.credit
		}
	}
	least := min(m.sends.Rate(m.now).Worth(capacity.Tick), maxLocks)
	for i, first := 0, m.nextQueue; i < len(m.queues); i++ {
		q := m.queues[(first+i)%len(m.queues)]
		if !q.connected() || q.link.state != receiving || !m.passed(q.pausedUntil) {
			continue
		}
		share := room
		if room < least {
			share = 0
		}
		before := m.reads.ReadyAt()
		room -= m.peek(q, share)
		if share > 0 {
			room -= m.grant(q, room)
		}
		if !m.reads.ReadyAt().Equal(before) {
			m.nextQueue = q.index + 1
		}
	}
}

// grant tops a link's credit up by at most so much, and tells by how much.
func (m *Machine) grant(q *queue, most int) int {
	link := &q.link
	hasEnough := link.credit > link.depth/2
	cannotSettle := q.throttled != nil && len(q.locks.decided) > 0
	if hasEnough || cannotSettle {
		return 0
	}
	// What is deferred, or still to be abandoned, is older and goes first.
	if !q.peeks.scanned || q.locks.abandoning > 0 || m.recallsFirst(q) {
		return 0
	}
	fits, room := q.lockRoom()
	n := min(most, link.depth-link.credit, room-link.credit)
	tooFewToBother := link.credit > 0 && room-link.credit < fits/8
	paced := !m.passed(m.reads.ReadyAt())
	if n <= 0 || tooFewToBother || paced {
		return 0
	}
	n = min(n, m.reads.Available(m.now))
	if link.credit == 0 {
		link.heardAt = m.now
	}
	link.credit += n
	if link.depth > 1 || q.peeks.cutShort { // or else the queue is likely idle
		link.grantedAt = m.now
	}
	m.reads.Spend(m.now, float64(n))
	m.do(Grant{q.index, n})
	return n
}

func (e Received) apply(m *Machine) {
	q := m.queues[e.Queue]
	q.peeks.active, q.stalled = true, nil
	m.admit(q, e.Messages, false)
	link, onward := &q.link, m.sends
	if e.Messages[len(e.Messages)-1].pipeline.to.handling == deferAll {
		onward = m.reads // they are deferred as fast as they come
	}
	link.credit, link.heardAt = link.credit-len(e.Messages), m.now
	link.came += len(e.Messages)
	if took := m.now.Sub(link.setAt); link.came >= link.depth || took >= maxTransit {
		// Credit is for a small part of lookAhead, so that one queue does not take the room of all.
		link.depth = min(creditGrowth*link.depth, onward.Rate(m.now).Worth(lookAhead/8), inTransit(link.came, took))
		link.came, link.setAt = 0, m.now
	}
}

// admit takes newly locked messages in hand.
func (m *Machine) admit(q *queue, messages []*Message, recalled bool) {
	var pl *pipeline
	for _, msg := range messages {
		if pl == nil || pl.to.name != msg.Entity {
			pl = m.ensurePipeline(q, msg.Entity)
		}
		q.observe(&msg.Label)
		lasts := q.locks.add(m.now, msg)
		q.lockDuration = max(q.lockDuration, lasts)
		pl.awaited.replace(m.now, only(msg.Sequence))
		msg.pipeline, msg.recalled, msg.Left = pl, recalled, msg.TTL
		// Credit is counted in messages, so a run of large ones can exceed the budget.
		msg.overBudget = !recalled && q.locks.bytes > q.budget && len(q.locks.all) > 1
		pl.locked++
		if msg.Cause != nil {
			m.deadLetter(msg, msg.Reason, msg.Cause)
		} else {
			pl.inHand, pl.unsorted = append(pl.inHand, msg), true
		}
	}
	q.advance(q.accountedTo)
}
