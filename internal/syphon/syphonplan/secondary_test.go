package syphonplan

import (
	"errors"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/pace"
)

func kind(k failure.Kind, text string) error { return &failure.Error{Kind: k, Err: errors.New(text)} }

var (
	errCut      = kind(failure.Dropped, "the connection was cut")
	errBusy     = kind(failure.Throttled, "busy, please wait 2 seconds")
	errLockLost = kind(failure.LockLost, "the lock is lost")
	errNotFound = kind(failure.Missing, "not found")
)

// parked is a message in the model's backlog.
type parked struct {
	queue       int
	sequence    int64
	entity, key string
	ttl         time.Duration
	enqueued    time.Time
	poison      error // what the primary always answers it

	deferred, gone bool
	token          int
	lockedUntil    time.Time
	arrivals       int
	reason         string // if it was dead-lettered
}

// secondary is the model of the backlog's namespace.
type secondary struct {
	backlog [][]*parked // by queue, and sequence number less one
	left    int
	tokens  int
	lapsed  bool // a lock has run out

	lockDuration, leaseDuration time.Duration

	down, busy, busySettling, busyLease, stalled bool
	partitioned, premium, noLease                bool

	spoilsPeek func() bool   // whether the next comes back empty, unless nil
	peekLag    time.Duration // before a peek shows a new message

	holder, waiter           *process
	holderUntil, waiterUntil time.Time
}

type modelConnection struct {
	open, receiving bool
	credit          int
	clear           time.Time // when what is on the link will have come
}

func (w *world) park(m *parked) {
	m.sequence, m.enqueued = int64(len(w.backlog[m.queue])+1), w.now
	w.backlog[m.queue] = append(w.backlog[m.queue], m)
	w.left++
	w.after(0, func() { w.deliver(m.queue) })
}

func (w *world) find(queue int, m *Message) *parked { return w.backlog[queue][m.Sequence-1] }

// label is what a peek shows, so it has no sign of a lock.
func (w *world) label(m *parked) Label {
	return Label{Entity: m.entity, Bytes: 100, Label: alias.Label{
		Key: m.key, Sequence: m.sequence, Enqueued: m.enqueued, Deferred: m.deferred,
	}}
}

func (w *world) locked(m *parked) bool { return m.lockedUntil.After(w.now) }

func (p *process) lock(m *parked) *Message {
	p.tokens++
	m.token, m.lockedUntil = p.tokens, p.now.Add(p.lockDuration)
	p.watchLock(m)
	locked := &Message{Label: p.label(m), Size: 100, TTL: m.ttl, Session: m.key != ""}
	locked.LockedUntil = m.lockedUntil
	if m.entity == "" {
		locked.Reason, locked.Cause = ReasonNoDestination, errors.New("it names no entity")
	}
	p.locks[locked] = m.token
	return locked
}

func (w *world) watchLock(m *parked) {
	token := m.token
	w.after(m.lockedUntil.Sub(w.now), func() {
		switch {
		case m.gone || m.token != token:
		case w.locked(m):
			w.watchLock(m)
		default:
			w.lapsed = w.lapsed || !m.lockedUntil.IsZero()
			w.deliver(m.queue)
		}
	})
}

// lockElsewhere has a receiver that is no syphon lock a message.
func (w *world) lockElsewhere(m *parked, d time.Duration) {
	m.token, m.lockedUntil = 0, w.now.Add(d)
	w.watchLock(m)
}

// loseLocks ends some locks early, as the service does when it moves a queue to another node.
func (w *world) loseLocks(chosen func(*parked) bool) {
	for queue, messages := range w.backlog {
		for _, m := range messages {
			if !m.gone && w.locked(m) && chosen(m) {
				m.lockedUntil, w.lapsed = time.Time{}, true
			}
		}
		w.deliver(queue)
	}
}

// deliver spends the credit of a queue's links.
func (w *world) deliver(queue int) {
	for _, p := range w.processes {
		c := p.connections[queue]
		if p.dead || c == nil || !c.receiving || c.credit == 0 || w.stalled {
			continue
		}
		var messages []*Message
		for _, m := range w.backlog[queue] {
			if c.credit > 0 && !m.gone && !m.deferred && !w.locked(m) {
				messages, c.credit = append(messages, p.lock(m)), c.credit-1
			}
		}
		if len(messages) > 0 {
			p.onLink(c, Received{queue, messages})
		}
	}
}

// onLink is answer for events that keep their order.
func (p *process) onLink(c *modelConnection, event Event) {
	c.clear = pace.Later(c.clear, p.now.Add(p.delay()))
	p.after(c.clear.Sub(p.now), func() { p.step(event) })
}

func (p *process) cut(queue int) {
	if c := p.connections[queue]; c != nil {
		if c.receiving {
			p.onLink(c, ReceivingEnded{queue, errCut})
		}
		c.open, c.receiving = false, false
	}
}

func (w *world) cutAll() {
	for _, p := range w.living() {
		for queue := range w.backlog {
			p.cut(queue)
		}
	}
}

// refusal is the error of any request to a queue.
func (p *process) refusal(queue int) error {
	switch {
	case !p.connections[queue].open:
		return errCut
	case p.busy:
		return errBusy
	}
	return nil
}

func (p *process) onSecondary(action Action) {
	switch a := action.(type) {
	case StartReceiving:
		if c := p.connections[a.Queue]; c != nil && c.receiving {
			p.Fatal("a queue has two links")
		}
		c := &modelConnection{open: !p.down}
		p.connections[a.Queue] = c
		if err := p.refusal(a.Queue); err != nil {
			p.answer(ReceivingEnded{a.Queue, err})
		} else {
			c.receiving = true
			p.onLink(c, Receiving{a.Queue})
			if p.premium {
				p.after(p.delay(), func() { p.machine.SecondaryCapacity.NoteSizeLimit(1 << 20) })
			}
		}
	case Grant:
		p.connections[a.Queue].credit += a.Credit
		p.deliver(a.Queue)
	case StopReceiving:
		if c := p.connections[a.Queue]; c.receiving {
			c.receiving = false
			p.onLink(c, ReceivingEnded{Queue: a.Queue})
		}
	case Peek:
		p.answer(p.peek(a))
	case Recall:
		p.answer(p.recall(a))
	case Settle:
		p.answer(Settled{a, p.withLocks(a.Queue, a.Messages, p.busySettling, func(m *parked, locked *Message) { p.settle(m, locked, a.Outcome) })})
		p.deliver(a.Queue)
	case Renew:
		p.answer(Renewed{a, p.withLocks(a.Queue, a.Messages, false, func(m *parked, _ *Message) { m.lockedUntil = p.now.Add(p.lockDuration) })})
	case Describe:
		p.answer(Described{a.Queue, p.partitioned && p.refusal(a.Queue) == nil, p.refusal(a.Queue)})
	}
}

func (p *process) peek(a Peek) Peeked {
	e := Peeked{Queue: a.Queue, Err: p.refusal(a.Queue)}
	if p.spoilsPeek != nil && p.spoilsPeek() {
		return e
	}
	for _, m := range p.backlog[a.Queue] {
		if e.Err == nil && !m.gone && m.sequence >= a.From && p.now.Sub(m.enqueued) >= p.peekLag && len(e.Page) < a.Count {
			e.Page = append(e.Page, p.label(m))
		}
	}
	return e
}

func (p *process) recall(a Recall) Recalled {
	e, all := Recalled{Queue: a.Queue, Err: p.refusal(a.Queue)}, p.backlog[a.Queue]
	if e.Err == nil && slices.ContainsFunc(a.Sequences, func(s int64) bool { return all[s-1].gone || !all[s-1].deferred || p.locked(all[s-1]) }) {
		e.Err = errNotFound
	}
	for _, sequence := range a.Sequences {
		if e.Err == nil {
			e.Messages = append(e.Messages, p.lock(all[sequence-1]))
		}
	}
	return e
}

func (p *process) withLocks(queue int, messages []*Message, busy bool, apply func(*parked, *Message)) []error {
	errs := make([]error, len(messages))
	for i, locked := range messages {
		switch m, err := p.find(queue, locked), p.refusal(queue); {
		case err != nil:
			errs[i] = err
		case busy:
			errs[i] = errBusy
		case m.gone || m.token != p.locks[locked] || !p.locked(m):
			errs[i] = errLockLost
		default:
			apply(m, locked)
		}
	}
	return errs
}

func (p *process) settle(m *parked, locked *Message, outcome reader.Outcome) {
	m.lockedUntil = time.Time{}
	switch outcome {
	case reader.Abandon:
		return
	case reader.Defer:
		m.deferred = true
		if p.partitioned {
			p.Fatalf("message %d is deferred in a partitioned queue", m.sequence)
		}
		return
	case reader.Complete:
		if m.arrivals == 0 {
			p.Fatalf("message %d is completed, though the primary does not have it", m.sequence)
		}
	default:
		m.reason = locked.Reason
	}
	m.gone = true
	p.left--
}

func (p *process) onLease(action Action) {
	switch a := action.(type) {
	case KeepLease:
		switch {
		case p.down:
			p.answer(LeaseKept{Err: errCut})
		case p.busyLease:
			p.answer(LeaseKept{Err: errBusy})
		case p.noLease:
			p.answer(LeaseKept{Err: errNotFound})
		case p.holder != p && p.holderUntil.After(p.now):
			if a.Eager {
				p.waiter, p.waiterUntil = p, p.now.Add(p.leaseDuration)
			}
			p.answer(LeaseKept{Err: errLockLost})
		default:
			p.freeLease()
			p.holder, p.holderUntil = p, p.now.Add(p.leaseDuration)
			p.answer(LeaseKept{RenewEvery: p.leaseDuration / 3, Lasts: p.leaseDuration})
		}
	case FindWaiter:
		p.answer(WaiterFound{p.waiterUntil.After(p.now)})
	case ReleaseLease:
		p.freeLease()
		p.answer(LeaseReleased{})
	}
}

func (p *process) freeLease() {
	if p.holder == p {
		p.holderUntil = time.Time{}
	}
	if p.waiter == p {
		p.waiterUntil = time.Time{}
	}
}
