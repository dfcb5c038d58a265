package decide

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// MaxHold is the longest that a send is held.
	MaxHold = time.Second

	// creditRate is the credits a second that all of a process's peeks take of a Standard secondary,
	// so that twenty processes take under a tenth of its 1,000. Premium gets premiumFactor times that.
	creditRate, premiumFactor = 4, 250
	// bytesPerCredit makes a large message count as several, to spare the network too.
	bytesPerCredit = 64 << 10
	// How many credits may go on one round's reading, on one hand-over, and on the start-up's sprint.
	readLength, handOverLength, sprintLength = 8, 100, 50_000

	roundGap = time.Second
	// lag is how far behind the syphon may be for a hand-over to be tried.
	lag = MaxHold / 2
	// handOverGap is the pause after a peek has shown that a held key is not home yet.
	handOverGap = 50 * time.Millisecond
	// The longest pauses after hand-overs that fail, peeks that fail, and peeks that are refused.
	longestHandOverPause, longestRetry, longestBlindRetry = 16 * time.Second, 4 * time.Second, time.Minute

	// slack is how near a search comes to the end of the queue, and far what is a long way from it.
	slack, far = 32, 256
	maxPage    = 250
)

// A Peek asks for up to Count messages, from a sequence number on.
type Peek struct {
	From  int64
	Count int
}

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
	step      step
	at        time.Time // of the next peek
	paidUntil time.Time
	retry     time.Duration
	peek      Peek // the latest

	parked  bool // something has been, since the last check
	located bool // the end has been found since the queue began to wait
	// sprint is the credits that may yet be spent without a pause, on finding an earlier process's
	// messages. The first sign of throttling ends it.
	sprint int

	stride, ceiling int64 // of the seek; nothing lay at ceiling or later, unless that is zero
	mark            int64 // the tail, as the seek left it
	reading         reading
}

// A reading goes through spans, on pages that grow while they hold nothing of use.
type reading struct {
	span    *span
	count   int
	credits int // that it may yet spend
}

// A handOver holds sends for a moment, so that the syphon can take the last of their keys' messages.
type handOver struct {
	near          bool // the syphon is close enough for one to succeed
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

func (q *Queue) beginWaiting(now time.Time) {
	r := &q.round
	r.step, r.at = head, later(r.paidUntil, now)
	r.located, q.handOver.near = false, false
}

// SetPremium tells that the secondary does not count credits.
func (q *Queue) SetPremium(premium bool) { q.premium = premium }

// Starting reports whether the first search for an earlier process's messages is still going well.
func (q *Queue) Starting() bool {
	return q.round.sprint > 0 && (q.peekErr == nil || failure.KindOf(q.peekErr) == failure.Throttled)
}

// Next returns the peek to make now, whose answer goes to [Queue.Peeked] before Next is called again.
// If its Count is zero there is none, and wake is when to ask again, unless a send comes first.
// The zero time means never.
func (q *Queue) Next(now time.Time) (peek Peek, wake time.Time) {
	r, h := &q.round, &q.handOver
	var held *span
	if h.peeking = h.near && now.Before(h.until); h.peeking {
		held = q.pick(func(s *span) bool { return s.heldIn == h.number && s.parking == 0 })
	}
	switch {
	case !q.Waiting():
		return Peek{}, time.Time{}
	case h.peeking && held == nil:
		return Peek{}, h.until
	case h.peeking && now.Before(h.at):
		return Peek{}, h.at
	case h.peeking && h.overshoot > 0 && held.until == forever:
		peek = Peek{q.tail.Sequence + h.overshoot, 1}
	case h.peeking:
		peek = q.readOn(&h.reading, held)
	case now.Before(r.at):
		return Peek{}, r.at
	default:
		if peek = q.nextInRound(now); peek.Count == 0 {
			return peek, r.at
		}
	}
	q.peeks++
	r.peek = peek
	return peek, time.Time{}
}

// nextInRound passes over the steps that have nothing to do.
func (q *Queue) nextInRound(now time.Time) Peek {
	r := &q.round
	switch r.step {
	case head:
		q.handOver.near = false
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
		if r.sprint > 0 {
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

// unsearched returns a span that may hold messages of keys that are not known yet.
func (q *Queue) unsearched() *span {
	for _, e := range q.entities {
		if e.others != nil {
			return e.others
		}
	}
	return nil
}

// Peeked takes the answer to the latest peek. It may let held sends go.
func (q *Queue) Peeked(now time.Time, page []Message, err error) {
	r := &q.round
	if failure.KindOf(err) == failure.Missing {
		r.peek.From, page, err = 0, nil, nil
	}
	if err != nil {
		q.peekFailed(now, err)
		return
	}
	if q.peekErr != nil { // the secondary is back
		q.parkErr, q.handOver.nextAt = nil, now
	}
	q.answered, q.peekErr, r.retry = true, nil, 0
	q.learn(r.peek.From, page)
	if credits := q.pay(now, page); q.handOver.peeking {
		q.advanceHandOver(now, page, credits)
	} else {
		q.advanceRound(now, page, credits)
	}
}

func (q *Queue) peekFailed(now time.Time, err error) {
	r, longest := &q.round, longestRetry
	if q.peekErr = err; q.blind() {
		longest = longestBlindRetry
	}
	r.retry = min(max(2*r.retry, roundGap), longest)
	if failure.KindOf(err) == failure.Throttled {
		if r.retry = failure.Pause(err); r.step == read {
			r.sprint = 0
		}
	}
	r.step, r.at = head, now.Add(r.retry)
	q.handOver.near, q.handOver.until = false, now
}

// pay puts the next round off by what a page has cost. The queues that wait share the rate.
func (q *Queue) pay(now time.Time, page []Message) (credits int) {
	for _, m := range page {
		credits += 1 + m.Bytes/bytesPerCredit
	}
	credits = max(credits, 1)
	r := &q.round
	if r.sprint > 0 {
		if r.sprint -= credits; q.unsearched() == nil || q.keyCount() >= q.maxKeys {
			r.sprint, r.reading.credits = 0, 0
		}
		return credits
	}
	sharers := 1
	for _, other := range q.book.Queues {
		if other != q && other.Waiting() {
			sharers++
		}
	}
	r.paidUntil = later(r.paidUntil, now).Add(time.Duration(credits*sharers) * time.Second / time.Duration(q.scaled(creditRate)))
	return credits
}

func (q *Queue) scaled(credits int) int {
	if q.premium {
		return credits * premiumFactor
	}
	return credits
}

func (q *Queue) advanceRound(now time.Time, page []Message, credits int) {
	r := &q.round
	switch {
	case r.peek.From == 0 && len(page) == 0:
		q.handOver.near, r.mark, r.located = true, 0, true
		q.endRound(now)
	case r.step == head:
		r.step, r.stride, r.ceiling = seek, slack, 0
		r.reading = reading{count: 1, credits: max(q.scaled(readLength), r.sprint)}
	case r.step == seek && len(page) == 0:
		r.ceiling = r.peek.From
	case r.step == seek:
		r.stride *= 4
	case r.step == readBack:
		r.located = true
	case r.step == read:
		if q.advanceReading(&r.reading, credits) {
			r.reading.credits = 0 // the syphon has yet to come this far
		}
	default:
		q.handOver.near, r.parked = q.syphonPassed(page), false
		q.endRound(now)
	}
}

// advanceReading reports whether the page had a message of the span that is being read.
func (q *Queue) advanceReading(r *reading, credits int) (seen bool) {
	r.credits -= credits
	r.count = min(4*r.count, maxPage)
	if seen = r.span.seenAt == q.peeks; seen {
		r.count = 1
	}
	return seen
}

// syphonPassed reports whether messages have gone that lay at the end of the queue a moment ago, or
// came since. Sequence numbers have no gaps until messages go.
func (q *Queue) syphonPassed(page []Message) bool {
	peek := q.round.peek
	if len(page) == 0 || page[len(page)-1].Sequence >= peek.From+int64(len(page)) {
		return true
	}
	return len(page) < peek.Count && q.pick(func(s *span) bool { return s.seenAt == q.peeks }) == nil
}

func (q *Queue) endRound(now time.Time) {
	r := &q.round
	r.step, r.at = head, later(r.paidUntil, now.Add(roundGap))
}

// worthHolding reports whether a span may be found empty within a hold.
func (q *Queue) worthHolding(s *span, shared bool) bool {
	if shared {
		return q.round.sprint > 0 && q.peekErr == nil
	}
	return q.handOver.near && s.from+far >= q.round.mark
}

// hold has a send wait for spans, unless a hand-over has only just ended.
func (q *Queue) hold(now time.Time, spans []*span) bool {
	h := &q.handOver
	if !now.Before(h.until) {
		if now.Before(h.nextAt) {
			return false
		}
		h.number++
		h.pause = min(max(2*h.pause, MaxHold), longestHandOverPause)
		h.until, h.nextAt = now.Add(MaxHold), now.Add(MaxHold+h.pause)
		h.reading, h.overshoot = reading{count: 1, credits: q.scaled(handOverLength)}, 0
	}
	for _, s := range spans {
		s.heldIn = h.number
	}
	return true
}

func (q *Queue) advanceHandOver(now time.Time, page []Message, credits int) {
	h := &q.handOver
	seen := q.advanceReading(&h.reading, credits)
	h.overshoot = 0
	if seen {
		h.at = now.Add(handOverGap)
	} else if len(page) < q.round.peek.Count {
		h.overshoot = 2 * int64(len(page))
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

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
