package syphonplan

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/lockterm"
)

// A link passes over messages that are locked, as by a syphon that has crashed, and a peek shows
// them with no sign of their locks. So order rests on sequence numbers, which have no gaps.
//
// Every message before a queue's accountedTo is accounted for: it has gone, or is locked by this
// syphon, or lies in a pipeline's deferred span, or is awaited by its pipeline. That number moves on as the
// link brings one number after another. When the link skips some, a peek shows whose they are. A
// pipeline sends nothing from beyond accountedTo, or from behind a message that it awaits.

// recheck is how often to peek whether an awaited message is still there: as often as the
// shortest lock can run out.
const recheck = lockterm.Shortest

var errStalled = errors.New("it has messages, but its link delivers none, for longer than another receiver's locks would last")

// awaited are the active messages of a pipeline that the link has yet to bring.
type awaited struct {
	sequences []int64   // in order
	since     time.Time // the first has been first
	checkAt   time.Time
}

func (a *awaited) some() bool { return len(a.sequences) > 0 }

func (a *awaited) span() span {
	if !a.some() {
		return span{}
	}
	return span{a.sequences[0], a.sequences[len(a.sequences)-1] + 1}
}

// replace makes these the only ones within a span.
func (a *awaited) replace(now time.Time, within span, sequences ...int64) {
	from, _ := slices.BinarySearch(a.sequences, within.from)
	to, _ := slices.BinarySearch(a.sequences, within.to)
	if touchesFirst := from == 0 && (to > 0 || len(sequences) > 0); touchesFirst {
		if sameFirst := to > 0 && len(sequences) > 0 && sequences[0] == a.sequences[0]; !sameFirst {
			a.since = now
		}
		a.checkAt = now.Add(recheck)
	}
	a.sequences = slices.Replace(a.sequences, from, max(from, to), sequences...)
}

// keepsOrder reports whether order can be kept. Without a lease, syphons that work side by side
// would do little but wait for each other.
func (m *Machine) keepsOrder(q *queue) bool {
	return q.layout != partitioned && q.peeks.cause == nil && !m.lease.unobtainable()
}

// orderKnownTo is the sequence number from which it is not known what lies before a message.
func (m *Machine) orderKnownTo(q *queue) int64 {
	if m.keepsOrder(q) {
		return q.accountedTo
	}
	return math.MaxInt64
}

// sendableTo is the sequence number from which a pipeline's messages must wait for older ones.
func (m *Machine) sendableTo(pl *pipeline) int64 {
	if pl.awaited.some() && m.keepsOrder(pl.from) {
		return min(pl.awaited.sequences[0], pl.from.accountedTo)
	}
	return m.orderKnownTo(pl.from)
}

// whyOutOfOrder tells why a message may pass an older one of its pipeline, or returns nil if it cannot.
func (m *Machine) whyOutOfOrder(pl *pipeline, sequence int64) error {
	q := pl.from
	passesAwaited := pl.awaited.some() && sequence >= pl.awaited.sequences[0]
	skips := sequence >= q.accountedTo || passesAwaited
	switch {
	case q.layout == partitioned:
		return fmt.Errorf("%s is partitioned", q.name)
	case q.peeks.cause != nil && (skips || pl.deferred.anyBefore(sequence)): // which only a peek can find
		return q.peeks.cause
	case !skips:
		return nil
	}
	return fmt.Errorf("it has no lease, and so does not wait for messages that another syphon has locked: %w", m.lease.cause)
}

// behindAwaited reports whether a pipeline has messages that wait for one that it awaits.
func (m *Machine) behindAwaited(pl *pipeline) bool {
	return pl.awaited.some() && m.keepsOrder(pl.from) && pl.deferred.due.some() && pl.deferred.due.to > pl.awaited.sequences[0]
}

// advance moves accountedTo to a sequence number, and on past the messages that are in hand.
func (q *queue) advance(to int64) {
	q.accountedTo = max(q.accountedTo, to)
	for q.locks.has(q.accountedTo) {
		q.accountedTo++
	}
}

// firstUnknown returns where to peek to learn what the link has skipped, or what has become of a
// message that is awaited: someone else may have completed or deferred it.
func (m *Machine) firstUnknown(q *queue) (from int64, anyUnknown bool) {
	if m.orderKnownTo(q) < q.seen {
		return q.accountedTo, true
	}
	from = math.MaxInt64
	for _, pl := range q.pipelines {
		matters := m.behindAwaited(pl) || m.quietFor(q, quietAfter)
		if a := &pl.awaited; a.some() && matters && m.passed(a.checkAt) {
			from, anyUnknown = min(from, a.sequences[0]), true
		}
	}
	return from, anyUnknown
}

// account tells the pipelines of the messages on a page that are new to them, or that they await.
func (m *Machine) account(q *queue, page []Label, covered span) {
	if covered.from > q.accountedTo {
		return
	}
	active := map[*pipeline][]int64{}
	for i := range page {
		label := &page[i]
		if q.locks.has(label.Sequence) || label.Scheduled {
			continue
		}
		pl := m.ensurePipeline(q, label.Entity) // its link to the primary can open while the message comes
		_, awaited := slices.BinarySearch(pl.awaited.sequences, label.Sequence)
		switch {
		case label.Sequence < q.accountedTo && !awaited:
		case label.Deferred:
			pl.noteFound(label)
			q.peeks.confirmed, m.foundDeferredAt = 0, m.now // whoever deferred it may have deferred more
		default:
			active[pl], pl.unsorted = append(active[pl], label.Sequence), true
		}
	}
	if len(page) > 0 && q.peeks.presumedEmpty.has(covered.from) {
		q.peeks.presumedEmpty.from = covered.to
	}
	q.advance(covered.to)
	overdue, waiting := false, false
	for _, pl := range q.pipelines {
		slices.Sort(active[pl])
		pl.awaited.replace(m.now, covered, active[pl]...)
		waiting = waiting || pl.awaited.some()
		overdue = overdue || pl.awaited.some() && m.outlastsLocks(q, pl.awaited.since) && covered.has(pl.awaited.sequences[0])
	}
	linkBringsNothing := m.quietFor(q, m.Timeout) && m.outlastsLocks(q, q.attachedAt) // a new link gets as long
	if !waiting {
		q.stalled = nil
	} else if overdue && linkBringsNothing {
		m.fail(q, errStalled)
		q.stalled = q.cause
	}
}

// outlastsLocks reports whether the locks of a receiver that died at a given time have run out.
func (m *Machine) outlastsLocks(q *queue, since time.Time) bool {
	return m.now.Sub(since) > q.lockDuration+m.Timeout
}

// overdue tells if a pipeline has waited for a message for longer than a crash would explain.
func (m *Machine) overdue(pl *pipeline) error {
	if !m.behindAwaited(pl) || !m.outlastsLocks(pl.from, pl.awaited.since) {
		return nil
	}
	return fmt.Errorf("messages for %s wait behind number %d in %s, which another receiver may have locked", pl.to.name, pl.awaited.sequences[0], pl.from.name)
}
