package syphonplan

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

// longestRecallRetry is the longest wait before a recall that has failed is made again. The usual
// cause is another receiver's lock, so the messages wait at most a quarter of a lock longer than they must.
const longestRecallRetry = 15 * time.Second

// recallsFirst reports whether a pipeline has deferred messages to recall. Newer ones are then left in
// the queue, as any for the same entity would only have to be deferred as well, and the pass
// would never end. Trying failed messages again does not count, as it must not hold up other entities.
func (m *Machine) recallsFirst(q *queue) bool {
	return q.peeks.cause == nil && slices.ContainsFunc(q.pipelines, func(pl *pipeline) bool {
		inTrouble := pl.to.handling == deferAll || pl.to.cause != nil || pl.recallRetry.begun()
		return pl.deferred.anyBefore(m.sendableTo(pl)) && !inTrouble && !pl.deferred.retrying()
	})
}

// wouldRecall is how many deferred messages a pipeline would take now.
func (m *Machine) wouldRecall(pl *pipeline) int {
	anyDue := pl.deferred.due.before(min(m.sendableTo(pl), pl.deferred.confirmedTo()))
	switch {
	case !anyDue, pl.to.handling != sendNow, !m.passed(pl.recallRetry.until), pl.resending():
		return 0
	case pl.to.recallLimit == 0:
		return math.MaxInt
	case len(pl.inHand) > 0 || pl.sends > 0:
		return 0
	}
	return pl.to.recallLimit
}

// recallPage locks the messages on a page that their pipelines are ready for, and moves those on.
func (m *Machine) recallPage(q *queue, page []Label, end int64, most int) {
	var wanted []int64
	for _, pl := range q.pipelines {
		d := &pl.deferred
		// One message that cannot be had fails a whole request, so a pipeline whose last one failed asks alone.
		alone := pl.recallRetry.begun()
		pageShowsNext := d.due.before(d.shownTo) && d.due.from >= q.peeks.request.From
		if !pageShowsNext || alone && len(wanted) > 0 {
			continue
		}
		if recallLimit := min(m.wouldRecall(pl), most-len(wanted)); recallLimit > 0 {
			wanted = append(wanted, pl.pick(page, min(end, m.sendableTo(pl), d.shownTo), recallLimit)...)
		}
		if alone && len(wanted) > 0 {
			break
		}
	}
	if len(wanted) > 0 {
		slices.Sort(wanted)
		q.peeks.busy, q.peeks.recalling, q.peeks.reserved = true, true, len(wanted)
		m.spendOnManagement(len(wanted))
		m.request(q, Recall{q.index, wanted})
	}
}

func (e Recalled) apply(m *Machine) {
	q := m.endRequest(e.Queue)
	err, kind := e.Err, failure.KindOf(e.Err)
	if err == nil && len(e.Messages) < q.peeks.reserved {
		err, kind = errors.New("only some came"), failure.Missing
	}
	q.peeks.busy, q.peeks.recalling, q.peeks.reserved = false, false, 0
	// Another process has one of them locked, or has taken it. Users report 500 for that too.
	contended := kind == failure.Missing || kind == failure.LockLost || kind == failure.Failed
	if err != nil && !contended && kind != failure.Refused {
		m.requestFailed(q, err)
	}
	for _, pl := range q.pipelines {
		if !pl.deferred.recalling.some() {
			continue
		}
		if err == nil {
			pl.recallRetry, pl.recallCause = backoff{}, nil
		} else {
			pl.deferred.add(pl.deferred.recalling)
		}
		pl.deferred.recalling = span{}
		if contended || kind == failure.Refused {
			m.recallLater(pl, err, contended)
		}
	}
	m.admit(q, e.Messages, true)
}

// recallLater backs a pipeline off. Another's locks are no trouble until they should have run out.
func (m *Machine) recallLater(pl *pipeline, err error, contended bool) {
	if !pl.recallRetry.begun() {
		pl.recallFailedAt = m.now
	}
	pl.recallRetry.extend(m.now, firstReconnect, longestRecallRetry)
	if !contended || m.outlastsLocks(pl.from, pl.recallFailedAt) {
		pl.recallCause = fmt.Errorf("recalling deferred messages from %s: %w", pl.from.name, err)
		m.noteError(pl.recallCause)
	}
}
