package decide

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	maxPage = 250
	// The longest pauses after peeks that fail, and after peeks that are refused.
	longestRetry, longestBlindRetry = 4 * time.Second, time.Minute
)

// A Peek asks for up to Count messages, from a sequence number on.
type Peek struct {
	From  int64
	Count int
}

// Next returns the peek to make now, whose answer goes to [Queue.Peeked] before Next is called again.
// If its Count is zero there is none, and wake is when to ask again, unless a send comes first.
// The zero time means never.
func (q *Queue) Next(now time.Time) (peek Peek, wake time.Time) {
	h := &q.handOver
	h.peeking = h.near && now.Before(h.until)
	switch {
	case !q.Waiting():
	case h.peeking:
		peek, wake = q.nextInHandOver(now)
	case now.Before(q.round.at):
		wake = q.round.at
	default:
		peek = q.nextInRound(now)
		wake = q.round.at
	}
	if peek.Count > 0 {
		q.peek = peek
		q.peeks++
	}
	return peek, wake
}

// Peeked takes the answer to the latest peek. It may let held sends go.
func (q *Queue) Peeked(now time.Time, page []Message, err error) {
	if failure.KindOf(err) == failure.Missing { // and so holds nothing
		q.peek.From, page, err = 0, nil, nil
	}
	if err != nil {
		q.peekFailed(now, err)
		return
	}
	if q.peekErr != nil { // the secondary is back
		q.parkErr, q.handOver.nextAt = nil, now
	}
	q.answered, q.peekErr, q.retry = true, nil, 0
	q.learn(q.peek.From, page)
	credits := costOf(page)
	q.pay(now, credits)
	if q.handOver.peeking {
		q.advanceHandOver(now, page, credits)
	} else {
		q.advanceRound(now, page, credits)
	}
}

func (q *Queue) peekFailed(now time.Time, err error) {
	q.peekErr = err
	switch {
	case failure.KindOf(err) == failure.Throttled:
		q.retry = failure.Pause(err)
		if q.round.step == read {
			q.budget.sprint = 0
		}
	case q.blind():
		q.retry = min(max(2*q.retry, roundGap), longestBlindRetry)
	default:
		q.retry = min(max(2*q.retry, roundGap), longestRetry)
	}
	q.round.step, q.round.at = head, now.Add(q.retry)
	q.handOver.near, q.handOver.until = false, now
}

// A reading goes through spans, on pages that grow while they hold nothing of use.
type reading struct {
	span    *span
	count   int
	credits int // that it may yet spend
}

// pick returns the span that has gone longest without a peek, among those that are wanted. So a key
// whose message is stuck holds up no other.
func (q *Queue) pick(wanted func(*span) bool) (best *span) {
	for s := range q.spans() {
		if wanted(s) && (best == nil || cmp.Or(cmp.Compare(s.soughtAt, best.soughtAt), cmp.Compare(s.from, best.from)) < 0) {
			best = s
		}
	}
	return best
}

func (q *Queue) readOn(r *reading, s *span) Peek {
	r.span, s.soughtAt = s, q.peeks+1
	return Peek{s.from, int(min(int64(min(r.count, r.credits)), s.until-s.from))}
}

// advanceReading reports whether the page had a message of the span that is being read.
func (q *Queue) advanceReading(r *reading, page []Message, credits int) (seen bool) {
	r.credits -= credits
	fitting := maxPage * max(len(page), 1) / credits // fewer, if they are large
	r.count = max(min(4*r.count, fitting), 1)
	if seen = r.span.seenAt == q.peeks; seen {
		r.count = 1
	}
	return seen
}
