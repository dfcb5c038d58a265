package decide

import "time"

const (
	// MaxHold is the longest that a send is held.
	MaxHold = time.Second
	// handOverLength is how many credits may go on one hand-over. It has to read what a dead entity
	// has parked in the last second or so, and one that runs out has spent its credits in vain.
	handOverLength = 250
	// handOverGap is the pause after a peek has shown that a held key is not home yet.
	handOverGap = 50 * time.Millisecond
	// maxOvershoot is small, as whatever comes to lie within an overshoot has to be read too.
	maxOvershoot = 16
	// longestHandOverPause bounds the pause between hand-overs, which doubles while they fail.
	longestHandOverPause = 16 * time.Second
)

// A handOver holds sends for a moment, so that the syphon can take the last of their keys' messages.
type handOver struct {
	near bool // the syphon is close enough for one to succeed
	// tried is set from a hand-over until the next round, which comes when its peeks are paid for and
	// finds the end of the queue anew.
	tried bool

	number        int
	until, nextAt time.Time // the end of this one, and the earliest start of another
	pause         time.Duration

	at      time.Time // of its next peek
	peeking bool
	reading reading
	// overshoot is set when the reading has reached the end of the queue. Others' messages may never
	// stop coming there, so the next peek looks for an empty page so much further on.
	overshoot int64
}

// worthHolding reports whether a span may be found empty within a hold.
func (q *Queue) worthHolding(s *span, shared bool) bool {
	if shared {
		return q.budget.sprint > 0 && q.peekErr == nil
	}
	return q.handOver.near && s.from+far >= q.round.mark
}

// hold has a send wait for spans, unless a hand-over has only just ended.
func (q *Queue) hold(now time.Time, spans []*span) bool {
	h := &q.handOver
	if !now.Before(h.until) {
		silent := !q.answered && h.number > 0 // since the start, and throughout a hold
		if silent || h.tried || now.Before(h.nextAt) {
			return false
		}
		h.number, h.tried = h.number+1, h.near
		h.pause = min(max(2*h.pause, MaxHold), longestHandOverPause)
		h.until, h.nextAt = now.Add(MaxHold), now.Add(MaxHold+h.pause)
		h.reading, h.overshoot = reading{count: 1, credits: q.budget.scaled(handOverLength)}, 0
	}
	for _, s := range spans {
		s.heldIn = h.number
	}
	return true
}

// nextInHandOver is [Queue.Next] while sends are held.
func (q *Queue) nextInHandOver(now time.Time) (peek Peek, wake time.Time) {
	h := &q.handOver
	held := q.pick(func(s *span) bool { return s.heldIn == h.number && s.parking == 0 })
	switch {
	case held == nil:
		return Peek{}, h.until
	case now.Before(h.at):
		return Peek{}, h.at
	case h.overshoot > 0 && held.until == forever:
		return Peek{q.tail.Sequence + h.overshoot, 1}, time.Time{}
	}
	return q.readOn(&h.reading, held), time.Time{}
}

func (q *Queue) advanceHandOver(now time.Time, page []Message, credits int) {
	h := &q.handOver
	seen := q.advanceReading(&h.reading, page, credits)
	h.overshoot = 0
	if seen {
		h.at = now.Add(handOverGap)
	} else if len(page) < q.peek.Count {
		h.overshoot = int64(min(2*len(page), maxOvershoot))
	}
	if h.reading.credits <= 0 {
		h.until = now
	}
	q.endRound(now)
}

func (h *handOver) released(s *span) {
	if s.heldIn > 0 && s.heldIn == h.number {
		h.pause = 0
	}
}
