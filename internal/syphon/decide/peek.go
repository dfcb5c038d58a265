package decide

import (
	"cmp"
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
	// managementRate is the credits a second that peeks and recalls may take of a paced secondary. A
	// deferred message needs one of each, so this keeps up with DefaultRate.
	managementRate = 700
	// A link that has gone quiet is checked on, sooner if the last survey left part of the queue unseen.
	quietCheck, quickCheck = 30 * time.Second, time.Second
	// longestPeekRetry is the longest wait before a peek that was refused is made again.
	longestPeekRetry = 5 * time.Minute
)

// peeks is the state of a queue's peeking. One request is under way at a time.
//
// A survey pages on from the frontier, for deferred messages that no lane knows of: those of an
// past process or another syphon. A lane's own pass pages through its span. Any page serves both.
type peeks struct {
	request   Peek  // the last
	seen      int64 // the queue's, when that was made
	askedAt   time.Time
	fitting   int // how many messages a page may have, by the time that the last one took
	busy      bool
	recalling bool
	reserved  int // how many messages the request under way may lock
	cause     error
	retry     backoff

	surveying bool
	// Deferred messages lie before active ones, unless a process had many locked when it died. So a survey
	// stops at the first page with none, unless the link is quiet: then it is deep.
	deep     bool
	surveyAt time.Time
	surveyed bool // since the link was attached
	cutShort bool // the last survey did not reach the end
	active   bool // the link has brought something since the last survey
}

func (p *peeks) restart() { p.surveying, p.surveyAt, p.surveyed = false, time.Time{}, false }

// peek asks for the next page that is needed, and tells how many messages it may lock.
func (m *Machine) peek(q *queue, most int) (reserved int) {
	p := &q.peeks
	if p.busy || !m.due(p.retry.until) {
		return 0
	}
	m.planSurvey(q)
	window, room := q.window()
	page := m.pageSize(q)
	most = min(most, room, page)
	if room < min(page, (window+1)/2) {
		most = 0
	}
	from, count, recalls := int64(math.MaxInt64), page, false
	for _, l := range q.lanes {
		if quota := m.quota(l); quota > 0 && l.deferred.due.from < from {
			from, count, recalls = l.deferred.due.from, min(max(min(quota, most), smallPage), page), true
		}
	}
	switch doubt, inDoubt := m.firstDoubt(q); {
	case inDoubt:
		from, count = doubt, page
	case recalls && most > 0:
	case !recalls && p.surveying:
		from = q.frontier
	default:
		return 0
	}
	if !m.due(m.reads.paidUntil) {
		return 0
	}
	for _, l := range q.lanes {
		l.deferred.shownTo = l.deferred.confirmedTo()
	}
	p.busy, p.reserved, p.seen = true, most, q.seen
	p.request, p.askedAt = Peek{Queue: q.index, From: from, Count: count}, m.now
	m.spendOnManagement(count)
	m.request(q, p.request)
	return p.reserved
}

func (m *Machine) spendOnManagement(messages int) {
	m.reads.spend(m.now, float64(messages)*min(m.reads.limit/managementRate, 1.25))
}

func (m *Machine) pageSize(q *queue) int {
	if q.link.typical == 0 {
		return smallPage
	}
	most := min(max(m.reads.worth(m.now, tick), pacedPage), reader.PageSize, cmp.Or(q.peeks.fitting, maxLocks))
	return int(min(max(q.budget/4/q.link.typical, 1), int64(most)))
}

func (m *Machine) planSurvey(q *queue) {
	p := &q.peeks
	due := m.due(p.surveyAt) || p.cutShort && m.quietFor(q, quickCheck) || p.active && m.quietFor(q, quietCheck)
	if p.surveying || !due {
		return
	}
	if len(q.lanes) == 0 { // starting over costs nothing, and the queue may have been made anew
		q.frontier, q.seen = 0, 0
	}
	p.surveying, p.deep = true, m.quietFor(q, quickCheck)
}

func (e Peeked) apply(m *Machine) {
	q := m.answered(e.Queue)
	p := &q.peeks
	most := p.reserved
	p.busy, p.reserved = false, 0
	m.spendOnManagement(max(len(e.Page), 1) - p.request.Count)
	switch {
	case failure.KindOf(e.Err) == failure.Refused: // active messages can still go home
		p.cause, p.surveyed = fmt.Errorf("looking for deferred messages in %s: %w", q.name, e.Err), true
		m.noteError(p.cause)
		p.retry.extend(m.now, time.Second, longestPeekRetry)
		return
	case e.Err != nil:
		m.requestFailed(q, e.Err)
		return
	}
	p.cause, p.retry, q.throttled = nil, backoff{}, nil
	if took := m.now.Sub(p.askedAt); len(e.Page) == p.request.Count || took > maxTransit {
		p.fitting = inTransit(len(e.Page), took)
	}
	end := p.seen // an empty page says nothing of what has been parked since it was asked for
	if len(e.Page) > 0 {
		end = 0
	}
	for i := range e.Page {
		q.observe(&e.Page[i])
		end = max(end, e.Page[i].Sequence+1)
	}
	surveyed := p.surveying && p.request.From <= q.frontier && (q.frontier < end || len(e.Page) == 0)
	m.account(q, e.Page, span{p.request.From, end})
	if surveyed {
		m.endSurveyAt(q, e.Page)
	}
	if q.connected() && m.working() {
		m.recallPage(q, e.Page, end, most)
	}
}

// endSurveyAt ends the survey, unless deferred messages may lie beyond a page.
func (m *Machine) endSurveyAt(q *queue, page []Label) {
	p, awaited := &q.peeks, 0
	for _, l := range q.lanes {
		awaited += len(l.awaited.sequences)
	}
	if slices.ContainsFunc(page, func(l Label) bool { return l.Deferred }) || p.deep && len(page) > 0 && awaited < 2*maxLocks {
		return
	}
	p.surveying, p.surveyed, p.active = false, true, false
	p.surveyAt, p.cutShort = m.now.Add(pollTime+time.Second), len(page) > 0 && !p.deep
}
