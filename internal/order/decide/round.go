package decide

import "time"

const (
	roundGap = time.Second
	// readLength is how many credits may go on one round's reading.
	readLength = 8
	// lag is how far behind the syphon may be for a hand-over to be tried.
	lag = MaxHold / 2
	// slack is how near a search comes to the end of the queue, and far what is a long way from it.
	slack, far = 32, 256
)

// A step is a part of a round. They come in this order.
type step int

const (
	head     step = iota // the first message: every span starts there at the earliest
	seek                 // the end of the queue, by bisection: new spans start there, and old ones end
	readBack             // the last messages, for those that were parked before the end was known
	read                 // through spans that have an end, past other entities' messages
	check                // is the syphon within lag of the end?
)

// A round is a few peeks, after which the queue is left alone until they are paid for.
type round struct {
	step step
	at   time.Time // of the next peek

	parked  bool // something has been, since the last check
	located bool // the end has been found since the queue began to wait

	stride, ceiling int64 // of the seek; nothing lay at ceiling or later, unless that is zero
	mark            int64 // the tail, as the seek left it
	reading         reading
}

func (q *Queue) beginWaiting(now time.Time) {
	r := &q.round
	r.step, r.at = head, later(q.budget.paidUntil, now)
	r.located, q.handOver.near = false, false
}

// nextInRound passes over the steps that have nothing to do.
func (q *Queue) nextInRound(now time.Time) Peek {
	r := &q.round
	switch r.step {
	case head:
		q.handOver.near, q.handOver.tried = false, false
		return Peek{0, 1}
	case seek:
		if r.ceiling == 0 {
			return Peek{q.tail.Sequence + r.stride, 1}
		}
		if gap := r.ceiling - q.tail.Sequence; gap > slack {
			return Peek{q.tail.Sequence + gap/2, 1}
		}
		r.step, r.mark = readBack, q.tail.Sequence
		fallthrough
	case readBack:
		if missing := q.unlocated(); missing > 0 && !r.located {
			back := min(2*missing, slack)
			return Peek{r.mark - int64(back), back + slack}
		}
		r.step, r.located = read, true
		fallthrough
	case read:
		s := r.reading.span
		if s == nil || s.empty() {
			s = q.pick(func(s *span) bool { return s.until != forever })
		}
		if q.budget.sprint > 0 {
			s = q.unsearched()
		}
		if s != nil && r.reading.credits > 0 {
			return q.readOn(&r.reading, s)
		}
		r.step, r.at = check, now.Add(lag)
		if !r.parked {
			q.endRound(now)
		}
		return Peek{}
	default:
		return Peek{r.mark, 4}
	}
}

// unlocated counts the keys whose last message may lie a long way from the end of the queue.
func (q *Queue) unlocated() (n int) {
	for _, e := range q.entities {
		for _, s := range e.keys {
			if s.seenAt == 0 && s.from < q.tail.Sequence-far {
				n++
			}
		}
	}
	return n
}

func (q *Queue) advanceRound(now time.Time, page []Message, credits int) {
	r := &q.round
	switch {
	case q.peek.From == 0 && len(page) == 0:
		q.handOver.near, r.mark, r.located = true, 0, true
		q.endRound(now)
	case r.step == head:
		r.step, r.stride, r.ceiling = seek, slack, 0
		r.reading = reading{count: 1, credits: max(q.budget.scaled(readLength), q.budget.sprint)}
	case r.step == seek && len(page) == 0:
		r.ceiling = q.peek.From
	case r.step == seek:
		r.stride *= 4
	case r.step == readBack:
		r.located = true
	case r.step == read:
		if q.advanceReading(&r.reading, page, credits) {
			r.reading.credits = 0 // the syphon has yet to come this far
		}
	default:
		q.handOver.near, r.parked = q.syphonPassed(page), false
		q.endRound(now)
	}
}

// syphonPassed reports whether the syphon has dealt with messages that lay at the end of the queue a
// moment ago, or came since. Sequence numbers have no gaps until messages go.
func (q *Queue) syphonPassed(page []Message) bool {
	peek := q.peek
	if len(page) == 0 || page[len(page)-1].Sequence >= peek.From+int64(len(page)) {
		return true
	}
	awaited := q.pick(func(s *span) bool { return s.seenAt == q.peeks }) != nil
	return !awaited && (len(page) < peek.Count || page[0].Deferred)
}

func (q *Queue) endRound(now time.Time) {
	r := &q.round
	r.step, r.at = head, later(q.budget.paidUntil, now.Add(roundGap))
}
