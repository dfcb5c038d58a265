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
	return q.peeks.cause == nil && slices.ContainsFunc(q.pipelines, func(l *pipeline) bool {
		inTrouble := l.to.handling == deferAll || l.to.cause != nil || l.recallRetry.begun()
		return l.deferred.anyBefore(m.sendableTo(l)) && !inTrouble && !l.deferred.retrying()
	})
}

// wouldRecall is how many deferred messages a pipeline would take now.
func (m *Machine) wouldRecall(l *pipeline) int {
	anyDue := l.deferred.due.before(min(m.sendableTo(l), l.deferred.confirmedTo()))
	switch {
	case !anyDue, l.to.handling != sendNow, !m.passed(l.recallRetry.until), l.resending():
		return 0
	case l.to.recallLimit == 0:
		return math.MaxInt
	case len(l.inHand) > 0 || l.sends > 0:
		return 0
	}
	return l.to.recallLimit
}

// recallPage locks the messages on a page that their pipelines are ready for, and moves those on.
func (m *Machine) recallPage(q *queue, page []Label, end int64, most int) {
	var wanted []int64
	for _, l := range q.pipelines {
		d := &l.deferred
		// One message that cannot be had fails a whole request, so a pipeline whose last one failed asks alone.
		alone := l.recallRetry.begun()
		pageShowsNext := d.due.before(d.shownTo) && d.due.from >= q.peeks.request.From
		if !pageShowsNext || alone && len(wanted) > 0 {
			continue
		}
		if recallLimit := min(m.wouldRecall(l), most-len(wanted)); recallLimit > 0 {
			wanted = append(wanted, l.pick(page, min(end, m.sendableTo(l), d.shownTo), recallLimit)...)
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
	for _, l := range q.pipelines {
		if !l.deferred.recalling.some() {
			continue
		}
		if err == nil {
			l.recallRetry, l.recallCause = backoff{}, nil
		} else {
			l.deferred.add(l.deferred.recalling)
		}
		l.deferred.recalling = span{}
		if contended || kind == failure.Refused {
			m.recallLater(l, err, contended)
		}
	}
	m.admit(q, e.Messages, true)
}

// recallLater backs a pipeline off. Another's locks are no trouble until they should have run out.
func (m *Machine) recallLater(l *pipeline, err error, contended bool) {
	if !l.recallRetry.begun() {
		l.recallFailedAt = m.now
	}
	l.recallRetry.extend(m.now, firstReconnect, longestRecallRetry)
	if !contended || m.outlastsLocks(l.from, l.recallFailedAt) {
		l.recallCause = fmt.Errorf("recalling deferred messages from %s: %w", l.from.name, err)
		m.noteError(l.recallCause)
	}
}
