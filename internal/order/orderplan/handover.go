package orderplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// MaxHold is the longest that a send is held. It has room for five round trips between regions.
	MaxHold = time.Second
	// handOverLength is how many credits may go on one hand-over. It has to read what a dead entity
	// has parked in the last second or so, and one that runs out has spent its credits in vain.
	handOverLength = 250
	// handOverGap is the pause after a peek has shown that a held key is not home yet: about what
	// the syphon takes to move a message within a region.
	handOverGap = 50 * time.Millisecond
	// beyondTail is how far past the end of the queue a hand-over looks for an empty page. It is small,
	// as whatever comes to lie before that has to be read too.
	beyondTail = 16
	// longestHandOverPause bounds the pause between hand-overs, which doubles while they fail.
	// Sends are then held for about a tenth of the time.
	longestHandOverPause = 16 * time.Second
)

// A handOver holds sends for a moment, so that the syphon can take the last of their keys' messages.
//
// One is under way while until has not passed. number only grows, and no range's heldIn is beyond it.
type handOver struct {
	near bool // the syphon is close enough for one to succeed
	// tried is set from a hand-over until the next poll, which comes when its peeks are paid for and
	// finds the end of the queue anew.
	tried bool

	number        int
	until, nextAt time.Time // the end of this one, and the earliest start of another
	pause         pace.Backoff

	at      time.Time // of its next peek
	peeking bool
	reading reading
	// atTail is set when the reading has reached the end of the queue. Other entities' messages may
	// never stop coming there, so an empty page must be sought further on.
	atTail bool
}

// worthHolding reports whether a range may be found empty within a hold.
func (q *Queue) worthHolding(s *seqRange, shared bool) bool {
	if shared {
		return q.budget.startup > 0 && q.peekErr == nil
	}
	return q.handOver.near && s.from+far >= q.poll.mark
}

// mayHandOver reports whether a hand-over is under way, or may begin.
func (q *Queue) mayHandOver(now time.Time) bool {
	h := &q.handOver
	silent := q.answered == 0 && h.number > 0 // since the start, and throughout a hold
	underWay, mayBegin := now.Before(h.until), !silent && !h.tried && !now.Before(h.nextAt)
	return underWay || mayBegin
}

// hold has a send wait for ranges.
func (q *Queue) hold(now time.Time, ranges []*seqRange) {
	h := &q.handOver
	if !now.Before(h.until) {
		h.number, h.tried = h.number+1, h.near
		h.until = now.Add(MaxHold)
		h.nextAt = h.until.Add(h.pause.Next(MaxHold, longestHandOverPause, q.tracker.config.Random))
		h.reading, h.atTail = reading{count: 1, credits: q.scaled(handOverLength)}, false
	}
	for _, s := range ranges {
		s.heldIn = h.number
	}
}

// planHandOver is [Queue.BeginPeek] while sends are held.
func (q *Queue) planHandOver(now time.Time) (peek Peek, wake time.Time) {
	h := &q.handOver
	held := q.pick(func(s *seqRange) bool { return s.heldIn == h.number && s.parking == 0 })
	if held == nil {
		return Peek{}, h.until
	}
	if at := pace.Later(h.at, held.parkedAt.Add(PeekLag)); now.Before(at) {
		return Peek{}, at
	}
	if h.atTail && held.until == forever {
		return Peek{From: q.tail.Sequence + beyondTail, Count: 1}, time.Time{}
	}
	return q.readOn(&h.reading, held), time.Time{}
}

func (q *Queue) advanceHandOver(now time.Time, page []Message, credits int) {
	h := &q.handOver
	seen := q.advanceReading(&h.reading, page, credits)
	h.atTail = !seen && len(page) > 0 && len(page) < q.peek.Count
	if seen {
		h.at = now.Add(handOverGap)
	}
	if h.reading.credits <= 0 {
		h.until = now
	}
	q.endPoll(now)
}

func (h *handOver) noteReleased(s *seqRange) {
	if s.heldIn > 0 && s.heldIn == h.number {
		h.pause = pace.Backoff{}
	}
}
