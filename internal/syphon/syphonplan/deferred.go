package syphonplan

import (
	"math"
	"slices"
)

// A span is the sequence numbers from one up to, but not including, another. Keeping the numbers
// themselves would make memory grow with the backlog. The zero span is empty.
type span struct{ from, to int64 }

func only(sequence int64) span { return span{sequence, sequence + 1} }

func (s span) some() bool                 { return s.from < s.to }
func (s span) has(sequence int64) bool    { return s.from <= sequence && sequence < s.to }
func (s span) before(sequence int64) bool { return s.some() && s.from < sequence }

func (s span) overlaps(t span) bool { return max(s.from, t.from) < min(s.to, t.to) }

func (s span) join(t span) span {
	switch {
	case !s.some():
		return t
	case !t.some():
		return s
	}
	return span{min(s.from, t.from), max(s.to, t.to)}
}

// deferred is where a pipeline's deferred messages lie in their queue. They are recalled in passes,
// oldest first. What fails in one pass waits for the next.
//
// Each deferred message that the pipeline knows of is in at least one of the three spans. A span may
// cover other pipelines' messages and numbers that have gone, so only a peek tells what is in it.
type deferred struct {
	due       span // yet to be recalled in this pass
	recalling span // asked for, and not yet in hand
	later     span // failed in this pass, or behind a message of the same key that has

	// unconfirmed are the deferrals that a peek might not show yet, in order. Under steady traffic
	// there are always some, so the pass goes on as far as the first.
	unconfirmed []int64
	// shownTo is the sequence number before which the peek under way will show all that is due.
	shownTo int64
	// failuresTo is the sequence number before which everything due has a key, or is a message, known to fail.
	failuresTo int64
}

func (d *deferred) some() bool { return d.due.some() || d.recalling.some() || d.later.some() }

// anyBefore reports whether a message must wait for an older one to be recalled.
func (d *deferred) anyBefore(sequence int64) bool {
	return d.due.before(sequence) || d.recalling.before(sequence)
}

// add notes messages that no peek under way may have seen.
func (d *deferred) add(s span) {
	if s.some() {
		d.noteFound(s)
		d.shownTo = min(d.shownTo, s.from)
	}
}

// noteDeferring notes a deferral that the service has yet to confirm.
func (d *deferred) noteDeferring(sequence int64) {
	i, _ := slices.BinarySearch(d.unconfirmed, sequence)
	d.unconfirmed = slices.Insert(d.unconfirmed, i, sequence)
}

// noteDeferAnswered notes that a deferral has been confirmed, or never will be.
func (d *deferred) noteDeferAnswered(sequence int64) {
	if i, found := slices.BinarySearch(d.unconfirmed, sequence); found {
		d.unconfirmed = slices.Delete(d.unconfirmed, i, i+1)
	}
}

// confirmedTo is the sequence number before which a new peek would show every deferral.
func (d *deferred) confirmedTo() int64 {
	if len(d.unconfirmed) == 0 {
		return math.MaxInt64
	}
	return d.unconfirmed[0]
}

// noteFound notes messages that a peek has shown.
func (d *deferred) noteFound(s span) { d.due, d.failuresTo = d.due.join(s), min(d.failuresTo, s.from) }

func (d *deferred) postpone(s span) { d.later = d.later.join(s) }

// advance moves the pass on to a sequence number.
func (d *deferred) advance(to int64) { d.due.from = max(d.due.from, to) }

// retrying reports whether the pass is among messages that are known to fail, or wait behind one.
func (d *deferred) retrying() bool { return d.due.before(d.failuresTo) }

// skipFailures leaves the rest of those to the next pass.
func (d *deferred) skipFailures() {
	d.postpone(span{d.due.from, min(d.due.to, d.failuresTo)})
	d.advance(d.failuresTo)
}

// newPass makes everything due again.
func (d *deferred) newPass() {
	finished := !d.due.some() && !d.recalling.some()
	d.add(d.later)
	if finished {
		d.failuresTo = d.later.to
	}
	d.later = span{}
}
