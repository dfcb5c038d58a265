package decide

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/reader"
)

const (
	// A page is so many messages at least, and at most while the secondary is paced.
	smallPage, pacedPage = 16, 50
	// recallRate is the credits a second that peeks and recalls may take of a paced secondary. A
	// deferred message needs one of each, so this keeps up with DefaultRate.
	recallRate = 700
	// A link that has gone quiet is checked on, sooner if the last survey left part of the queue unseen.
	quietCheck, quickCheck = 30 * time.Second, time.Second
	// The longest waits before a peek or a recall that has failed is made again.
	longestPeekRetry, longestRecallRetry = 5 * time.Minute, 15 * time.Second
)

// peeks is the state of a queue's peeking. One request is under way at a time.
//
// A survey pages through the queue for deferred messages that no lane knows of: those of an earlier
// process or another syphon. A lane's own pass pages through its span. Any page serves both.
type peeks struct {
	request   Peek // the last
	busy      bool
	recalling bool
	reserved  int // how many messages the request under way may lock
	cause     error
	retry     backoff

	known    int64 // everything before it is deferred, and in a lane's span
	survey   *survey
	surveyAt time.Time
	surveyed bool // since connecting
	cutShort bool // the last survey did not reach the end
	active   bool // the link has brought something since the last survey

	// undelivered is a message that the link should have brought by now, and stalled is set if it
	// still has not.
	undelivered int64
	stalled     error
}

type survey struct {
	next        int64
	allDeferred bool // so far
	// Deferred messages lie before those never delivered, unless a process held many when it died.
	// So a survey stops at the first page of those, unless the link is quiet: then it is deep.
	deep  bool
	fresh int // messages in a row that have never been delivered
}

func (p *peeks) restart() { p.survey, p.surveyAt, p.surveyed = nil, time.Time{}, false }

func (p *peeks) heard() { p.active, p.undelivered, p.stalled = true, 0, nil }

// recallsFirst reports whether a lane has deferred messages to recall. Newer ones are then left in
// the queue, as any for the same entity would only have to be deferred in their turn.
func (m *Machine) recallsFirst(q *queue) bool {
	for _, l := range q.lanes {
		if l.to.stance != away && l.trouble() == nil && l.deferred.anyBefore(math.MaxInt64) && q.peeks.cause == nil {
			return true
		}
	}
	return false
}

// peek asks for the next page that a lane or a survey needs, and tells how many messages it may lock.
func (m *Machine) peek(q *queue, most int) (reserved int) {
	p := &q.peeks
	if p.busy || !m.due(p.retry.until) {
		return 0
	}
	m.planSurvey(q)
	window, room := q.window()
	page := m.pageSize(q)
	if most = min(most, room, page); room < min(page, (window+1)/2) {
		most = 0
	}
	from, count, recalls := int64(math.MaxInt64), page, false
	for _, l := range q.lanes {
		if quota := m.quota(l); quota > 0 && l.deferred.due.some() {
			if recalls = true; l.deferred.due.from < from {
				from, count = l.deferred.due.from, min(max(min(quota, most), smallPage), page)
			}
		}
	}
	switch {
	case recalls && most > 0:
	case !recalls && p.survey != nil:
		from = p.survey.next
	default:
		return 0
	}
	if !m.due(m.reads.paidUntil) {
		return 0
	}
	for _, l := range q.lanes {
		l.deferred.peeking = l.deferred.unconfirmed == 0
	}
	p.busy, p.reserved, p.request = true, most, Peek{Queue: q.index, From: from, Count: count}
	m.spendOnRecall(count)
	m.request(q, p.request)
	return p.reserved
}

func (m *Machine) spendOnRecall(messages int) {
	m.reads.spend(m.now, float64(messages)*min(m.reads.limit/recallRate, 1.25))
}

func (m *Machine) pageSize(q *queue) int {
	if q.link.typical == 0 {
		return smallPage
	}
	most := min(max(m.reads.worth(m.now, tick), pacedPage), reader.PageSize)
	return int(min(max(q.budget/4/q.link.typical, 1), int64(most)))
}

func (m *Machine) planSurvey(q *queue) {
	p := &q.peeks
	if p.survey != nil || !m.surveyDue(q) {
		return
	}
	if len(q.lanes) == 0 {
		p.known = 0
	}
	p.survey = &survey{next: p.known, allDeferred: true, deep: m.quietFor(q, quickCheck)}
}

func (m *Machine) surveyDue(q *queue) bool {
	p := &q.peeks
	return m.due(p.surveyAt) || p.cutShort && m.quietFor(q, quickCheck) || p.active && m.quietFor(q, quietCheck)
}

func (e Peeked) apply(m *Machine) {
	q := m.answered(e.Queue)
	p := &q.peeks
	most := p.reserved
	p.busy, p.reserved = false, 0
	m.spendOnRecall(max(len(e.Page), 1) - p.request.Count)
	switch {
	case failure.KindOf(e.Err) == failure.Refused: // active messages can still go home
		p.cause, p.surveyed = fmt.Errorf("looking for deferred messages in %s: %w", q.name, e.Err), true
		m.noteError(p.cause)
		p.retry.extend(m.now, time.Second, longestPeekRetry)
		return
	case e.Err != nil:
		m.refused(q, e.Err)
		return
	}
	p.cause, p.retry, q.throttled = nil, backoff{}, nil
	end := int64(math.MaxInt64)
	for i := range e.Page {
		if q.observe(&e.Page[i]); i == 0 || e.Page[i].Sequence >= end {
			end = e.Page[i].Sequence + 1
		}
	}
	if s := p.survey; s != nil && p.request.From <= s.next && s.next < end {
		m.surveyPage(q, e.Page, end)
	}
	if q.connected() && m.working() {
		m.recallPage(q, e.Page, end, most)
	}
}

var errStalled = errors.New("it holds messages, but its link delivers none")

// surveyPage gives the deferred messages on a page to their lanes.
func (m *Machine) surveyPage(q *queue, page []Label, end int64) {
	p, s := &q.peeks, q.peeks.survey
	var undelivered int64
	for i := range page {
		label := &page[i]
		if label.Sequence < s.next {
			continue
		}
		if s.allDeferred = s.allDeferred && label.Deferred; s.allDeferred {
			p.known = label.Sequence + 1
		}
		if s.fresh++; label.Deferred || label.Redelivered {
			s.fresh = 0
		}
		switch {
		case q.locks.has(label.Sequence):
		case label.Deferred:
			m.lane(q, label.Entity).found(label)
		case !label.Scheduled && !label.LockedUntil.After(m.now):
			m.destination(q, label.Entity) // its link can open while the message comes
			if undelivered == 0 {
				undelivered = label.Sequence
			}
		}
	}
	s.next = end
	overdue := undelivered != 0 && s.deep && m.quietFor(q, quickCheck)
	if !overdue && len(page) > 0 && (s.fresh < len(page) || s.deep && s.fresh < 2*maxHeld) {
		return
	}
	p.survey, p.surveyed, p.active = nil, true, false
	p.surveyAt, p.cutShort = m.now.Add(pollTime+time.Second), len(page) > 0 && !s.deep
	switch {
	case overdue && undelivered == p.undelivered:
		m.fail(q, errStalled)
		p.stalled = q.cause
	case overdue:
		p.undelivered, p.surveyAt = undelivered, m.now.Add(m.Timeout)
	case !p.cutShort:
		p.undelivered, p.stalled = 0, nil
	}
}

// quota is how many deferred messages a lane would take now.
func (m *Machine) quota(l *lane) int {
	switch {
	case l.to.stance != ready, l.deferred.unconfirmed > 0, !m.due(l.recallRetry.until), l.onTrial():
		return 0
	case l.to.quota == 0:
		return math.MaxInt
	case len(l.inHand) > 0 || l.sends > 0:
		return 0
	}
	return l.to.quota
}

// recallPage locks the messages on a page that their lanes are ready for, and moves those on.
func (m *Machine) recallPage(q *queue, page []Label, end int64, most int) {
	var wanted []int64
	for _, l := range m.lanes {
		if d := &l.deferred; l.from == q && d.peeking && d.due.some() && d.due.from >= q.peeks.request.From {
			if quota := min(m.quota(l), most-len(wanted)); quota > 0 {
				wanted = append(wanted, l.pick(page, end, quota)...)
			}
		}
	}
	if len(wanted) > 0 {
		slices.Sort(wanted)
		q.peeks.busy, q.peeks.recalling, q.peeks.reserved = true, true, len(wanted)
		m.spendOnRecall(len(wanted))
		m.request(q, Recall{q.index, wanted})
	}
}

func (e Recalled) apply(m *Machine) {
	q := m.answered(e.Queue)
	err, kind := e.Err, failure.KindOf(e.Err)
	if err == nil && len(e.Messages) < q.peeks.reserved {
		err, kind = errors.New("only some came"), failure.Missing
	}
	q.peeks.busy, q.peeks.recalling, q.peeks.reserved = false, false, 0
	// Another process has one of them locked, or has taken it. Users report 500 for that too.
	contended := kind == failure.Missing || kind == failure.LockLost || kind == failure.Failed
	if err != nil && !contended && kind != failure.Refused {
		m.refused(q, err)
	}
	for _, l := range q.lanes {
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
			if l.recallRetry.extend(m.now, firstReconnect, longestRecallRetry); !contended || l.recallRetry.wait > time.Second {
				l.recallCause = fmt.Errorf("recalling deferred messages from %s: %w", q.name, err)
				m.noteError(l.recallCause)
			}
		}
	}
	slices.SortFunc(e.Messages, func(a, b *Message) int { return cmp.Compare(a.Sequence, b.Sequence) })
	m.admit(q, e.Messages, true)
}
