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
	if i := slices.IndexFunc(d.pipelines, func(pl *pipeline) bool { return pl.from == q }); i >= 0 {
		return d.pipelines[i]
	}
	pl := &pipeline{from: q, to: d, deferred: deferred{shownTo: math.MaxInt64}, sendingKeys: map[string]bool{}, splits: map[string]pace.Split{}}
	q.pipelines, d.pipelines, m.pipelines = append(q.pipelines, pl), append(d.pipelines, pl), append(m.pipelines, pl)
	return pl
}

func (pl *pipeline) idle() bool {
	return pl.locked == 0 && pl.sends == 0 && !pl.deferred.some() && !pl.awaited.some()
}

func (m *Machine) dropIdlePipelines() {
	m.pipelines = slices.DeleteFunc(m.pipelines, func(pl *pipeline) bool {
		if !pl.idle() || !m.working() {
			pl.usedAt = m.now
			return false
		}
		// Messages that were given back may come again, and the evidence against them still counts.
		if (len(pl.failures.by) > 0 || pl.to.cause != nil) && !m.passed(pl.usedAt.Add(remembered)) {
			return false
		}
		dropped := func(other *pipeline) bool { return other == pl }
		pl.from.pipelines, pl.to.pipelines = slices.DeleteFunc(pl.from.pipelines, dropped), slices.DeleteFunc(pl.to.pipelines, dropped)
		pl.to.usedAt = m.now
		return true
	})
}

func (pl *pipeline) trouble() error {
	if pl.idle() {
		return nil
	}
	err := cmp.Or(pl.to.cause, pl.recallCause)
	if len(pl.failures.by) > 0 {
		err = cmp.Or(err, pl.cause)
	}
	if err != nil && pl.from.layout == partitioned {
		return fmt.Errorf("%w; %s is partitioned, so those messages stay locked, and too many hold up the rest", err, pl.from.name)
	}
	return err
}

// cannotDefer reports whether the pipeline keeps messages locked that it would rather have deferred.
func (pl *pipeline) cannotDefer() bool {
	couldNotFindAgain := pl.from.layout == partitioned || pl.from.peeks.cause != nil
	wantsToDefer := pl.to.handling == deferAll || pl.failures.blocking > 0
	return couldNotFindAgain && wantsToDefer
}

// keepOrDefer keeps in hand only what can be sent soon, and starts the next pass when it is due.
func (m *Machine) keepOrDefer(pl *pipeline) {
	d, f := &pl.deferred, &pl.failures
	if m.leaving() {
		if pl.from.link.state == detached { // or they would come straight back
			m.giveBack(pl)
		}
		return
	}
	if pl.unsorted || pl.to.handling == deferAll {
		m.deferRest(pl)
	}
	if d.retrying() && f.allBlocking() && !d.recalling.some() {
		d.skipFailures() // peeking on would only find messages that wait behind these
	}
	anyLeftOver := f.blocking > 0 || d.later.some()
	passIsOver := !d.due.some() && !d.recalling.some() && pl.resends == 0
	if anyLeftOver && passIsOver && m.passed(pl.nextPassAt()) {
		if len(pl.inHand) == 0 && pl.sends == 0 {
			f.prune()
		}
		pl.newPass()
		if pl.unsorted { // what was to be deferred for having failed may now go
			m.deferRest(pl)
		}
	}
}

func (pl *pipeline) nextPassAt() time.Time {
	return pl.nextPass.until.Add(time.Duration(max(pl.failures.blocking-1, 0)) * retryCost)
}

func (pl *pipeline) newPass() {
	pl.failures.newPass()
	pl.deferred.newPass()
}

func (m *Machine) deferRest(pl *pipeline) {
	pl.unsorted = false
	slices.SortFunc(pl.inHand, bySequence)
	orderKnownTo, sendableTo := m.orderKnownTo(pl.from), m.sendableTo(pl)
	pl.inHand = slices.DeleteFunc(pl.inHand, func(msg *Message) bool {
		goesLater := pl.to.handling == deferAll || msg.overBudget || pl.deferred.anyBefore(msg.Sequence) || pl.failures.blocks(&msg.Label)
		if !goesLater && msg.Sequence < sendableTo {
			return false
		}
		// The next peek will tell what lies before it, and a message whose lock was lost comes straight back.
		orderUnknown := msg.Sequence >= orderKnownTo
		olderMayCome := !goesLater && !m.passed(pl.awaited.since.Add(quietAfter))
		if orderUnknown || olderMayCome {
			pl.unsorted = true
			return false
		}
		m.askLayout(pl.from)
		if !pl.from.mayDefer() {
			pl.unsorted = pl.from.layout != partitioned
			return false
		}
		m.deferMessage(msg)
		return true
	})
}

func (m *Machine) deferMessage(msg *Message) {
	pl := msg.pipeline
	if pl.failures.blocks(&msg.Label) {
		pl.deferred.postpone(only(msg.Sequence))
	} else {
		pl.deferred.add(only(msg.Sequence))
	}
	pl.deferred.noteDeferring(msg.Sequence)
	pl.from.locks.decide(msg, reader.Defer)
}

// giveBack returns a pipeline's messages to their queue, where the next syphon finds them in order.
func (m *Machine) giveBack(pl *pipeline) {
	// Deferred messages go first there, so if some are, all must be.
	anyDeferred := pl.deferred.some() || slices.ContainsFunc(pl.inHand, func(msg *Message) bool { return msg.recalled })
	together := anyDeferred && pl.from.layout != partitioned
	for _, msg := range pl.inHand {
		if together || msg.recalled {
			m.deferMessage(msg)
		} else {
			pl.from.locks.decide(msg, reader.Abandon)
		}
	}
	pl.inHand = nil
}

// noteFound notes a deferred message that a scan has come upon.
func (pl *pipeline) noteFound(label *Label) {
	if pl.failures.blocks(label) {
		pl.deferred.postpone(only(label.Sequence))
	} else if !pl.deferred.due.has(label.Sequence) || !pl.failures.knows(label) {
		pl.deferred.noteFound(only(label.Sequence))
		pl.unsorted = true
	}
}

// resending reports whether a message that is known to fail is in hand to be tried again.
func (pl *pipeline) resending() bool {
	f := &pl.failures
	return pl.resends > 0 || len(f.by) > f.blocking && slices.ContainsFunc(pl.inHand, func(m *Message) bool {
		return f.knows(&m.Label) && !f.blocks(&m.Label)
	})
}

// pick moves the pass through a page, as far as end, and returns the messages to recall.
// Of a key that is known to fail it takes only the first, whose fate decides that of the rest.
func (pl *pipeline) pick(page []Label, end int64, recallLimit int) (picked []int64) {
	d, resent := &pl.deferred, map[scope]bool{}
	for i := range page {
		label := &page[i]
		isDue := label.Deferred && label.Sequence < end && d.due.has(label.Sequence)
		switch {
		case !isDue, !pl.to.is(label.Entity), pl.from.locks.has(label.Sequence):
		case pl.failures.blocks(label):
			d.postpone(only(label.Sequence))
		case len(picked) == recallLimit || resent[scopeOf(label)]:
			d.advance(label.Sequence)
			return picked
		default:
			picked, d.recalling = append(picked, label.Sequence), d.recalling.join(only(label.Sequence))
			resent[scopeOf(label)] = pl.failures.knows(label)
		}
	}
	d.advance(end)
	return picked
}
