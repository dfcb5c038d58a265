package syphonplan

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/pace"
)

// retryCost spaces out the passes of a lane with many failures, by so much for each.
const retryCost = 100 * time.Millisecond

// A lane is one destination's messages in one queue. Those in hand are older than those due to be
// recalled, which are older than those still to come by the link.
//
// A message is in hand while it is locked and waits to be sent. Unless unsorted is set, those in hand
// are in order of sequence number, and none of them has to be deferred. Two sends are under way at
// once only if each has one key, and the keys differ.
type lane struct {
	from   *queue
	to     *destination
	usedAt time.Time
	inLine bool // it is in Machine.toSend

	pause pause

	inHand   []*Message // waiting to be sent
	unsorted bool       // some of those may have to be deferred
	locked   int        // in hand, being sent or being settled

	sends, trials int                   // under way; a trial is of a message known to fail
	sendingKeys   map[string]bool       // of the sends with one key each
	splits        map[string]pace.Split // by key or else "", while a batch that failed is being narrowed down

	awaited        awaited
	deferred       deferred
	recallFailedAt time.Time // first, of the failures in a row
	recallRetry    backoff
	recallCause    error

	failures failures
	nextPass backoff
	cause    error // the latest of the failures
}

func (m *Machine) lane(q *queue, entity string) *lane {
	d := m.destination(entity)
	if i := slices.IndexFunc(d.lanes, func(l *lane) bool { return l.from == q }); i >= 0 {
		return d.lanes[i]
	}
	l := &lane{from: q, to: d, deferred: deferred{shownTo: math.MaxInt64}, sendingKeys: map[string]bool{}, splits: map[string]pace.Split{}}
	q.lanes, d.lanes, m.lanes = append(q.lanes, l), append(d.lanes, l), append(m.lanes, l)
	return l
}

func (l *lane) idle() bool {
	return l.locked == 0 && l.sends == 0 && !l.deferred.some() && !l.awaited.some()
}

func (m *Machine) dropIdleLanes() {
	m.lanes = slices.DeleteFunc(m.lanes, func(l *lane) bool {
		if !l.idle() || !m.working() {
			l.usedAt = m.now
			return false
		}
		// Messages that were given back may come again, and the evidence against them still counts.
		if (len(l.failures.by) > 0 || l.to.cause != nil) && !m.passed(l.usedAt.Add(remembered)) {
			return false
		}
		dropped := func(other *lane) bool { return other == l }
		l.from.lanes, l.to.lanes = slices.DeleteFunc(l.from.lanes, dropped), slices.DeleteFunc(l.to.lanes, dropped)
		l.to.usedAt = m.now
		return true
	})
}

func (l *lane) trouble() error {
	if l.idle() {
		return nil
	}
	err := cmp.Or(l.to.cause, l.recallCause)
	if len(l.failures.by) > 0 {
		err = cmp.Or(err, l.cause)
	}
	if err != nil && l.from.layout == partitioned {
		return fmt.Errorf("%w; %s is partitioned, so those messages stay locked, and too many hold up the rest", err, l.from.name)
	}
	return err
}

// cannotDefer reports whether the lane keeps messages locked that it would rather have deferred.
func (l *lane) cannotDefer() bool {
	return (l.from.layout == partitioned || l.from.peeks.cause != nil) && (l.to.handling == deferAll || l.failures.blocking > 0)
}

// sort keeps in hand only what can be sent soon, and starts the next pass when it is due.
func (m *Machine) sort(l *lane) {
	d, f := &l.deferred, &l.failures
	if m.leaving() {
		if l.from.link.state == detached { // or they would come straight back
			m.giveBack(l)
		}
		return
	}
	if l.unsorted || l.to.handling == deferAll {
		m.deferRest(l)
	}
	if d.retrying() && f.allBlocking() && !d.recalling.some() {
		d.skipFailures() // peeking on would only find messages that wait behind these
	}
	finished := (f.blocking > 0 || d.later.some()) && !d.due.some() && !d.recalling.some() && l.trials == 0
	if finished && m.passed(l.nextPassAt()) {
		if len(l.inHand) == 0 && l.sends == 0 {
			f.prune()
		}
		l.newPass()
		if l.unsorted { // what was to be deferred for having failed may now go
			m.deferRest(l)
		}
	}
}

func (l *lane) nextPassAt() time.Time {
	return l.nextPass.until.Add(time.Duration(max(l.failures.blocking-1, 0)) * retryCost)
}

func (l *lane) newPass() {
	l.failures.newPass()
	l.deferred.newPass()
}

func (m *Machine) deferRest(l *lane) {
	l.unsorted = false
	slices.SortFunc(l.inHand, bySequence)
	orderKnownTo, sendableTo := m.orderKnownTo(l.from), m.sendableTo(l)
	l.inHand = slices.DeleteFunc(l.inHand, func(msg *Message) bool {
		goesLater := l.to.handling == deferAll || msg.surplus || l.deferred.anyBefore(msg.Sequence) || l.failures.blocks(&msg.Label)
		if !goesLater && msg.Sequence < sendableTo {
			return false
		}
		// The next peek will tell what lies before it, and a message whose lock was lost comes straight back.
		orderUnknown := msg.Sequence >= orderKnownTo
		olderMayCome := !goesLater && !m.passed(l.awaited.since.Add(creditLife))
		if orderUnknown || olderMayCome {
			l.unsorted = true
			return false
		}
		if !m.mayDefer(l.from) {
			l.unsorted = l.from.layout != partitioned
			return false
		}
		m.deferMessage(msg)
		return true
	})
}

func (m *Machine) deferMessage(msg *Message) {
	l := msg.lane
	if l.failures.blocks(&msg.Label) {
		l.deferred.postpone(only(msg.Sequence))
	} else {
		l.deferred.add(only(msg.Sequence))
	}
	l.deferred.asked(msg.Sequence)
	l.from.locks.decide(msg, reader.Defer)
}

// giveBack returns a lane's messages to their queue, where the next syphon finds them in their turn.
func (m *Machine) giveBack(l *lane) {
	// Deferred messages go first there, so if some are, all must be.
	together := l.from.layout != partitioned &&
		(l.deferred.some() || slices.ContainsFunc(l.inHand, func(msg *Message) bool { return msg.recalled }))
	for _, msg := range l.inHand {
		if together || msg.recalled {
			m.deferMessage(msg)
		} else {
			l.from.locks.decide(msg, reader.Abandon)
		}
	}
	l.inHand = nil
}

// found notes a deferred message that a scan has come upon.
func (l *lane) found(label *Label) {
	if l.failures.blocks(label) {
		l.deferred.postpone(only(label.Sequence))
	} else if !l.deferred.due.has(label.Sequence) || !l.failures.knows(label) {
		l.deferred.found(only(label.Sequence))
		l.unsorted = true
	}
}

// onTrial reports whether a message that is known to fail is in hand to be tried again.
func (l *lane) onTrial() bool {
	f := &l.failures
	return l.trials > 0 || len(f.by) > f.blocking && slices.ContainsFunc(l.inHand, func(m *Message) bool {
		return f.knows(&m.Label) && !f.blocks(&m.Label)
	})
}

// pick moves the pass through a page, as far as end, and returns the messages to recall.
// Of a key that is known to fail it takes only the first, whose fate decides that of the rest.
func (l *lane) pick(page []Label, end int64, recallLimit int) (picked []int64) {
	d, onTrial := &l.deferred, map[subject]bool{}
	for i := range page {
		label := &page[i]
		isDue := label.Deferred && label.Sequence < end && d.due.has(label.Sequence)
		switch {
		case !isDue, !l.to.is(label.Entity), l.from.locks.has(label.Sequence):
		case l.failures.blocks(label):
			d.postpone(only(label.Sequence))
		case len(picked) == recallLimit || onTrial[subjectOf(label)]:
			d.advance(label.Sequence)
			return picked
		default:
			picked, d.recalling = append(picked, label.Sequence), d.recalling.join(only(label.Sequence))
			onTrial[subjectOf(label)] = l.failures.knows(label)
		}
	}
	d.advance(end)
	return picked
}
