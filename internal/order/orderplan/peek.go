package orderplan

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// The longest pauses after peeks that fail, and after peeks that are refused. An outage may end at
	// any moment, while a right takes a person to grant.
	longestRetry, longestRefusedRetry = 4 * time.Second, time.Minute
	// goneAfter is how long a queue that was there must be missing to count as deleted. That is three
	// default timeouts, which a passing fault should not outlast.
	goneAfter = 30 * time.Second
)

// A Peek asks for up to Count messages, from a sequence number on. The service can give an empty page
// in error, so one counts only when a second request has had the same answer.
type Peek struct {
	From  int64
	Count int
	// Urgent has both requests made at once, as a send waits and an empty page is likely.
	Urgent bool
}

// BeginPeek returns the peek to make now, whose answer goes to [Queue.Peeked] before BeginPeek is called again.
// If its Count is zero there is none, and wake is when to ask again, unless a send comes first.
// The zero time means never.
func (q *Queue) BeginPeek(now time.Time) (peek Peek, wake time.Time) {
	h := &q.handOver
	h.peeking = h.near && now.Before(h.until)
	switch {
	case q.acrossProcesses():
		peek, wake = q.planAcross(now)
	case !q.Waiting():
	case h.peeking:
		peek, wake = q.planHandOver(now)
	case now.Before(q.poll.at):
		wake = q.poll.at
	default:
		peek = q.planPoll(now)
		wake = q.poll.at
	}
	if peek.Count > 0 {
		q.peek, q.peekBegun, q.peeking = peek, now, true
		q.peeks++
	}
	return peek, wake
}

// Peeked takes the answer to the latest peek. It may let held sends go.
func (q *Queue) Peeked(now time.Time, page []Message, err error) {
	q.peeking = false
	q.notePresence(now, err)
	if failure.KindOf(err) == failure.Missing && !q.exists { // and so holds nothing
		q.peek.From, page, err = 0, nil, nil
	}
	if err != nil {
		q.peekFailed(now, err)
		return
	}
	if q.peekErr != nil { // the secondary is back
		q.parkErr, q.handOver.nextAt = nil, now
	}
	q.answered, q.peekErr, q.retry = q.peeks, nil, pace.Backoff{}
	q.learn(q.peek.From, page)
	if q.acrossProcesses() {
		q.advanceAcross(now, page)
		return
	}
	credits := costOf(page)
	q.pay(now, credits)
	if q.handOver.peeking {
		q.advanceHandOver(now, page, credits)
	} else {
		q.advancePoll(now, page, credits)
	}
}

// notePresence takes what a peek's result says of whether the queue exists.
func (q *Queue) notePresence(now time.Time, err error) {
	switch {
	case err == nil:
		q.exists, q.missingSince = true, time.Time{}
	case failure.KindOf(err) != failure.Missing:
	case q.missingSince.IsZero():
		q.missingSince = now
	case now.Sub(q.missingSince) >= goneAfter:
		q.exists = false
	}
}

func (q *Queue) peekFailed(now time.Time, err error) {
	q.peekErr = err
	var pause time.Duration
	switch random := q.tracker.config.Random; {
	case failure.KindOf(err) == failure.Throttled:
		pause = pace.AtLeast(failure.Pause(err), random)
		if q.poll.step == read {
			q.budget.startup = 0
		}
	case q.peeksRefused():
		pause = q.retry.Next(pollGap, longestRefusedRetry, random)
	default:
		pause = q.retry.Next(pollGap, longestRetry, random)
	}
	q.poll.step, q.poll.at = head, now.Add(pause)
	q.handOver.near, q.handOver.until = false, now
}

// A reading goes through ranges, on pages that grow while they hold nothing of use.
type reading struct {
	through *seqRange
	count   int
	credits int // that it may yet spend
}

// pick returns the range that has gone longest without a peek, among those that are wanted. So a key
// whose message is stuck holds up no other.
func (q *Queue) pick(wanted func(*seqRange) bool) (best *seqRange) {
	sooner := func(a, b *seqRange) bool { // the key only makes the choice repeatable
		return cmp.Or(cmp.Compare(a.soughtAt, b.soughtAt), cmp.Compare(a.from, b.from), cmp.Compare(a.key, b.key)) < 0
	}
	for s := range q.ranges() {
		if wanted(s) && (best == nil || sooner(s, best)) {
			best = s
		}
	}
	return best
}

func (q *Queue) readOn(r *reading, s *seqRange) Peek {
	r.through, s.soughtAt = s, q.peeks+1
	return Peek{From: s.from, Count: int(min(int64(min(r.count, r.credits)), s.until-s.from))}
}

// advanceReading reports whether the page had a message of the range that is being read.
func (q *Queue) advanceReading(r *reading, page []Message, credits int) (seen bool) {
	r.credits -= credits
	r.count = grow(r.count, page)
	if seen = r.through.seenAt == q.peeks; seen {
		r.count = 1
	}
	return seen
}

// grow is the size of the page to ask for after one that held nothing of use.
func grow(count int, page []Message) int {
	fitting := reader.PageSize * max(len(page), 1) / costOf(page) // fewer, if they are large
	return max(min(4*count, fitting), 1)
}
