package syphonplan

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// A page is so many messages at least, which is cheap, and at most while the secondary is paced,
	// which is a twentieth of a second's credits.
	smallPage, pacedPage = 16, 50
	// idleScanAfter is how long a link that has brought messages must be quiet before the queue is scanned
	// once more. It trades how long another syphon's deferred messages may lie unseen against a scan
	// after each lull in the traffic. If the last scan left part of the queue unseen, quietAfter is enough.
	idleScanAfter = 30 * time.Second

	// A peek can come back empty although messages are there, by chance or because it lags. So an
	// empty page where messages should be is believed only when so many more have followed it, after
	// pauses that double from the first. They take 13 s, during which the queue may stand still.
	emptyPageRetries, firstEmptyPagePause = 7, 100 * time.Millisecond
)

// confirmAfter are the pauses before the further scans that confirm an empty page, when nothing says
// whether messages should be there. Nothing waits for those, so they can be far apart, and outlast a
// peek that lags by minutes.
var confirmAfter = [...]time.Duration{time.Second, 5 * time.Second, 30 * time.Second, 2 * time.Minute}

// peeks is the state of a queue's peeking. One request is under way at a time.
//
// A scan pages on from the first message that is not accounted for. It looks for deferred messages
// that no pipeline knows of: those of a past process or another syphon. A pipeline's own pass pages
// through its span. Any page serves both.
//
// recalling implies busy, and reserved is zero unless busy is set.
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

	emptyPages int // in a row, where messages should have been
	// confirmed is how many scans have ended on an empty page since there was last reason to think
	// that deferred messages may lie unseen.
	confirmed int
	// presumedEmpty are the sequence numbers that only empty pages have accounted for. The scans that
	// confirm those go back to them.
	presumedEmpty span

	scanning bool
	// Deferred messages lie before active ones, unless a process had many locked when it died. So a scan
	// stops at the first page with none, unless the link is quiet: then it is deep.
	deep     bool
	scanAt   time.Time
	scanned  bool // since the link was attached
	cutShort bool // the last scan did not reach the end
	active   bool // the link has brought something since the last scan
}

func (p *peeks) restart() { p.scanning, p.scanAt, p.scanned = false, time.Time{}, false }

// peek asks for the next page that is needed, and tells how many messages it may lock.
func (m *Machine) peek(q *queue, most int) (reserved int) {
	p := &q.peeks
	if p.busy || !m.passed(p.retry.until) {
		return 0
	}
	m.planScan(q)
	fits, room := q.lockRoom()
	page := m.pageSize(q)
	most = min(most, room, page)
	if tooFullToRecall := room < min(page, (fits+1)/2); tooFullToRecall {
		most = 0
	}
	from, count, recalls := int64(math.MaxInt64), page, false
	for _, pl := range q.pipelines {
		if recallLimit := m.wouldRecall(pl); recallLimit > 0 && pl.deferred.due.from < from {
			from, count, recalls = pl.deferred.due.from, min(max(min(recallLimit, most), smallPage), page), true
		}
	}
	switch unknown, anyUnknown := m.firstUnknown(q); {
	case anyUnknown:
		from, count = unknown, page
	case recalls && most > 0:
	case !recalls && p.scanning:
		from = q.accountedTo
	default:
		return 0
	}
	if !m.passed(m.reads.ReadyAt()) {
		return 0
	}
	for _, pl := range q.pipelines {
		pl.deferred.shownTo = pl.deferred.confirmedTo()
	}
	p.busy, p.reserved, p.seen = true, most, q.seen
	p.request, p.askedAt = Peek{Queue: q.index, From: from, Count: count}, m.now
	m.spendOnManagement(count)
	m.request(q, p.request)
	return p.reserved
}

func (m *Machine) pageSize(q *queue) int {
	if q.link.typical == 0 {
		return smallPage
	}
	most := min(max(m.reads.Rate(m.now).Worth(capacity.Tick), pacedPage), reader.PageSize, cmp.Or(q.peeks.fitting, maxLocks))
	return int(min(max(q.budget/spareShare/q.link.typical, 1), int64(most)))
}

func (m *Machine) planScan(q *queue) {
	p := &q.peeks
	fellQuiet := p.cutShort && m.quietFor(q, quietAfter) || p.active && m.quietFor(q, idleScanAfter)
	if p.scanning || !fellQuiet && !m.passed(p.scanAt) {
		return
	}
	// Starting over costs an idle queue nothing, and it may have been made anew.
	if idle := len(q.pipelines) == 0 && len(q.locks.all) == 0 && q.sends == 0; idle {
		q.accountedTo, q.seen, p.presumedEmpty = 0, 0, span{}
	}
	if p.presumedEmpty.some() {
		q.accountedTo = min(q.accountedTo, p.presumedEmpty.from)
	}
	p.scanning, p.deep = true, m.quietFor(q, quietAfter)
}

func (e Peeked) apply(m *Machine) {
	q := m.endRequest(e.Queue)
	p := &q.peeks
	most := p.reserved
	p.busy, p.reserved = false, 0
	m.spendOnManagement(max(len(e.Page), 1) - p.request.Count)
	switch {
	case failure.KindOf(e.Err) == failure.Refused: // active messages can still go home
		p.cause, p.scanned = fmt.Errorf("looking for deferred messages in %s: %w", q.name, e.Err), true
		m.noteError(p.cause)
		p.retry.extend(m.now, firstRetry, longestRefusedRetry)
		return
	case e.Err != nil:
		m.requestFailed(q, e.Err)
		return
	}
	p.cause, q.throttled = nil, nil
	if len(e.Page) == 0 && m.retryEmptyPage(q) {
		return
	}
	p.retry, p.emptyPages = backoff{}, 0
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
	coversNext := p.request.From <= q.accountedTo && (q.accountedTo < end || len(e.Page) == 0)
	m.account(q, e.Page, span{p.request.From, end})
	if p.scanning && coversNext {
		m.endScanAt(q, e.Page)
	}
	if q.connected() && m.working() {
		m.recallPage(q, e.Page, end, most)
	}
}

// retryEmptyPage has a peek made again if it should have shown something, and reports whether it will be.
func (m *Machine) retryEmptyPage(q *queue) bool {
	p := &q.peeks
	asked := span{p.request.From, p.seen}
	if !m.expectsMessages(q, asked) {
		return false
	}
	if p.emptyPages < emptyPageRetries {
		p.retry.until = m.now.Add(firstEmptyPagePause << p.emptyPages)
		p.emptyPages++
		return true
	}
	if !p.presumedEmpty.has(asked.from) { // or this is a scan that confirms it
		p.presumedEmpty, p.confirmed, p.scanAt = p.presumedEmpty.join(asked), 0, m.now.Add(confirmAfter[0])
	}
	return false
}

// expectsMessages reports whether a peek at a span should show any, unless someone else has taken them.
func (m *Machine) expectsMessages(q *queue, s span) bool {
	if q.layout == partitioned { // where a peek need not, and nothing rests on one
		return false
	}
	// Our own messages that have gone home explain an empty page before accountedTo.
	unaccounted := span{max(s.from, m.orderKnownTo(q)), s.to}
	if unaccounted.some() && !q.peeks.presumedEmpty.has(unaccounted.to-1) {
		return true
	}
	return slices.ContainsFunc(q.pipelines, func(pl *pipeline) bool {
		return pl.deferred.due.overlaps(s) || pl.awaited.span().overlaps(s)
	})
}

// endScanAt ends the scan, unless deferred messages may lie beyond a page.
func (m *Machine) endScanAt(q *queue, page []Label) {
	p, awaited := &q.peeks, 0
	for _, pl := range q.pipelines {
		awaited += len(pl.awaited.sequences)
	}
	if slices.ContainsFunc(page, func(l Label) bool { return l.Deferred }) {
		return
	}
	// No crash leaves more locked than one syphon can hold, so twice that is far enough.
	if p.deep && len(page) > 0 && awaited < 2*maxLocks {
		return
	}
	p.scanning, p.scanned, p.active = false, true, false
	p.scanAt, p.cutShort = m.now.Add(ReceiveWait+time.Second), len(page) > 0 && !p.deep
	switch {
	case p.confirmed == len(confirmAfter):
		p.presumedEmpty = span{}
	case len(page) == 0:
		p.scanAt = m.now.Add(confirmAfter[p.confirmed])
		p.confirmed++
	}
}
