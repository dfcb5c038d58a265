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

// retryCost spaces out the passes of a pipeline with many failures, by so much for each. Messages that
// keep failing are then tried about ten a second, which leaves nearly all of the pace to the others.
const retryCost = 100 * time.Millisecond

// A pipeline is one destination's messages in one queue. Those in hand are older than those due to be
// recalled, which are older than those still to come by the link.
//
// A message is in hand while it is locked and waits to be sent. Unless unsorted is set, those in hand
// are in order of sequence number, and none of them has to be deferred. Two sends are under way at
// once only if each has one key, and the keys differ.
type pipeline struct {
	from   *queue
	to     *destination
	usedAt time.Time
	inLine bool // it is in Machine.toSend

	pause pause

	inHand   []*Message // waiting to be sent
	unsorted bool       // some of those may have to be deferred
	locked   int        // in hand, being sent or being settled

	sends, resends int                   // under way; a resend is of a message known to fail, and counts as both
	sendingKeys    map[string]bool       // of the sends with one key each
	splits         map[string]pace.Split // by key or else "", while a batch that failed is being narrowed down

	awaited        awaited
	deferred       deferred
	recallFailedAt time.Time // first, of the failures in a row
	recallRetry    backoff
	recallCause    error

	failures failures
	nextPass backoff
	cause    error // the latest of the failures
}

func (m *Machine) ensurePipeline(q *queue, entity string) *pipeline {
	d := m.ensureDestination(entity)
	if i := slices.IndexFunc(d.pipelines, func(l *pipeline) bool { return l.from == q }); i >= 0 {
		return d.pipelines[i]
	}
	l := &pipeline{from: q, to: d, deferred: deferred{shownTo: math.MaxInt64}, sendingKeys: map[string]bool{}, splits: map[string]pace.Split{}}
	q.pipelines, d.pipelines, m.pipelines = append(q.pipelines, l), append(d.pipelines, l), append(m.pipelines, l)
	return l
}

func (l *pipeline) idle() bool {
	return l.locked == 0 && l.sends == 0 && !l.deferred.some() && !l.awaited.some()
}

func (m *Machine) dropIdlePipelines() {
	m.pipelines = slices.DeleteFunc(m.pipelines, func(l *pipeline) bool {
		if !l.idle() || !m.working() {
			l.usedAt = m.now
			return false
		}
		// Messages that were given back may come again, and the evidence against them still counts.
		if (len(l.failures.by) > 0 || l.to.cause != nil) && !m.passed(l.usedAt.Add(remembered)) {
			return false
		}
		dropped := func(other *pipeline) bool { return other == l }
		l.from.pipelines, l.to.pipelines = slices.DeleteFunc(l.from.pipelines, dropped), slices.DeleteFunc(l.to.pipelines, dropped)
		l.to.usedAt = m.now
		return true
	})
}

func (l *pipeline) trouble() error {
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

// cannotDefer reports whether the pipeline keeps messages locked that it would rather have deferred.
func (l *pipeline) cannotDefer() bool {
	couldNotFindAgain := l.from.layout == partitioned || l.from.peeks.cause != nil
	wantsToDefer := l.to.handling == deferAll || l.failures.blocking > 0
	return couldNotFindAgain && wantsToDefer
}

// keepOrDefer keeps in hand only what can be sent soon, and starts the next pass when it is due.
func (m *Machine) keepOrDefer(l *pipeline) {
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
	anyLeftOver := f.blocking > 0 || d.later.some()
	passIsOver := !d.due.some() && !d.recalling.some() && l.resends == 0
	if anyLeftOver && passIsOver && m.passed(l.nextPassAt()) {
		if len(l.inHand) == 0 && l.sends == 0 {
			f.prune()
		}
		l.newPass()
		if l.unsorted { // what was to be deferred for having failed may now go
			m.deferRest(l)
		}
	}
}

func (l *pipeline) nextPassAt() time.Time {
	return l.nextPass.until.Add(time.Duration(max(l.failures.blocking-1, 0)) * retryCost)
}

func (l *pipeline) newPass() {
	l.failures.newPass()
	l.deferred.newPass()
}

func (m *Machine) deferRest(l *pipeline) {
	l.unsorted = false
	slices.SortFunc(l.inHand, bySequence)
	orderKnownTo, sendableTo := m.orderKnownTo(l.from), m.sendableTo(l)
	l.inHand = slices.DeleteFunc(l.inHand, func(msg *Message) bool {
		goesLater := l.to.handling == deferAll || msg.overBudget || l.deferred.anyBefore(msg.Sequence) || l.failures.blocks(&msg.Label)
		if !goesLater && msg.Sequence < sendableTo {
			return false
		}
		// The next peek will tell what lies before it, and a message whose lock was lost comes straight back.
		orderUnknown := msg.Sequence >= orderKnownTo
		olderMayCome := !goesLater && !m.passed(l.awaited.since.Add(quietAfter))
		if orderUnknown || olderMayCome {
			l.unsorted = true
			return false
		}
		m.askLayout(l.from)
		if !l.from.mayDefer() {
			l.unsorted = l.from.layout != partitioned
			return false
		}
		m.deferMessage(msg)
		return true
	})
}

func (m *Machine) deferMessage(msg *Message) {
	l := msg.pipeline
	if l.failures.blocks(&msg.Label) {
		l.deferred.postpone(only(msg.Sequence))
	} else {
		l.deferred.add(only(msg.Sequence))
	}
	l.deferred.noteDeferring(msg.Sequence)
	l.from.locks.decide(msg, reader.Defer)
}

// giveBack returns a pipeline's messages to their queue, where the next syphon finds them in order.
func (m *Machine) giveBack(l *pipeline) {
	// Deferred messages go first there, so if some are, all must be.
	anyDeferred := l.deferred.some() || slices.ContainsFunc(l.inHand, func(msg *Message) bool { return msg.recalled })
	together := anyDeferred && l.from.layout != partitioned
	for _, msg := range l.inHand {
		if together || msg.recalled {
			m.deferMessage(msg)
		} else {
			l.from.locks.decide(msg, reader.Abandon)
		}
	}
	l.inHand = nil
}

// noteFound notes a deferred message that a scan has come upon.
func (l *pipeline) noteFound(label *Label) {
	if l.failures.blocks(label) {
		l.deferred.postpone(only(label.Sequence))
	} else if !l.deferred.due.has(label.Sequence) || !l.failures.knows(label) {
		l.deferred.noteFound(only(label.Sequence))
		l.unsorted = true
	}
}

// resending reports whether a message that is known to fail is in hand to be tried again.
func (l *pipeline) resending() bool {
	f := &l.failures
	return l.resends > 0 || len(f.by) > f.blocking && slices.ContainsFunc(l.inHand, func(m *Message) bool {
		return f.knows(&m.Label) && !f.blocks(&m.Label)
	})
}

// pick moves the pass through a page, as far as end, and returns the messages to recall.
// Of a key that is known to fail it takes only the first, whose fate decides that of the rest.
func (l *pipeline) pick(page []Label, end int64, recallLimit int) (picked []int64) {
	d, resent := &l.deferred, map[scope]bool{}
	for i := range page {
		label := &page[i]
		isDue := label.Deferred && label.Sequence < end && d.due.has(label.Sequence)
		switch {
		case !isDue, !l.to.is(label.Entity), l.from.locks.has(label.Sequence):
		case l.failures.blocks(label):
			d.postpone(only(label.Sequence))
		case len(picked) == recallLimit || resent[scopeOf(label)]:
			d.advance(label.Sequence)
			return picked
		default:
			picked, d.recalling = append(picked, label.Sequence), d.recalling.join(only(label.Sequence))
			resent[scopeOf(label)] = l.failures.knows(label)
		}
	}
	d.advance(end)
	return picked
}
