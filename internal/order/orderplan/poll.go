package orderplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// pollGap is the least time between polls. A key that has gone quiet returns so much later, and
	// the service gives out its credits no more often.
	pollGap = time.Second
	// readLength is how many credits may go on one poll's reading: about what its other steps cost.
	readLength = 8
	// syphonLag is how far behind the syphon may be for a hand-over to be tried. The rest of the hold is for peeks.
	syphonLag = MaxHold / 2
	// slack is how near a search comes to the end of the queue. Halving it costs each poll one more peek,
	// and saves a hand-over from reading as many messages.
	slack = 32
	// far is what is a long way from the end: more than a hand-over may read.
	far = 256
)

// A step is a part of a poll. They come in this order.
type step int

const (
	head  step = iota // the first message: every range starts there at the earliest
	seek              // the end of the queue, by bisection: new ranges start there, and old ones end
	read              // through ranges that have an end, past other entities' messages
	check             // is the syphon within syphonLag of the end?
)

// A poll is a few peeks, after which the queue is left alone until they are paid for. Its step only
// moves forward, until the poll ends or a peek fails.
type poll struct {
	step step
	at   time.Time // of the next peek

	parked bool // something has been, since the last check

	stride, ceiling int64 // of the seek; nothing lay at ceiling or later, unless that is zero
	mark            int64 // the tail, as the seek left it
	reading         reading
}

func (q *Queue) beginWaiting(now time.Time) {
	r := &q.poll
	r.step, r.at = head, pace.Later(q.budget.bucket.ReadyAt(), now)
	q.handOver.near = false
}

// planPoll passes over the steps that have nothing to do.
func (q *Queue) planPoll(now time.Time) Peek {
	r := &q.poll
	switch r.step {
	case head:
		q.handOver.near, q.handOver.tried = false, false
		return Peek{Count: 1}
	case seek:
		if r.ceiling == 0 {
			return Peek{From: q.tail.Sequence + r.stride, Count: 1}
		}
		if gap := r.ceiling - q.tail.Sequence; gap > slack {
			return Peek{From: q.tail.Sequence + gap/2, Count: 1}
		}
		r.step, r.mark = read, q.tail.Sequence
		fallthrough
	case read:
		s := r.reading.through
		if s == nil || s.empty() {
			s = q.pick(func(s *seqRange) bool { return s.until != forever })
		}
		if q.budget.startup > 0 {
			s = q.unsearched()
		}
		if s != nil && r.reading.credits > 0 {
			return q.readOn(&r.reading, s)
		}
		r.step, r.at = check, now.Add(syphonLag)
		if !r.parked {
			q.endPoll(now)
		}
		return Peek{}
	default:
		return Peek{From: r.mark, Count: 1}
	}
}

func (q *Queue) advancePoll(now time.Time, page []Message, credits int) {
	r := &q.poll
	switch {
	case q.peek.From == 0 && len(page) == 0:
		q.handOver.near, r.mark = true, 0
		q.endPoll(now)
	case r.step == head:
		r.step, r.stride, r.ceiling = seek, slack, 0
		r.reading = reading{count: 1, credits: max(q.scaled(readLength), q.budget.startup)}
	case r.step == seek && len(page) == 0:
		r.ceiling = q.peek.From
	case r.step == seek:
		r.stride *= 4
	case r.step == read:
		if q.advanceReading(&r.reading, page, credits) {
			r.reading.credits = 0 // the syphon has yet to come this far
		}
	default:
		// The syphon has dealt with what lay at the end a moment ago, if that has gone or been set aside.
		q.handOver.near = len(page) == 0 || page[0].Sequence > r.mark || page[0].Deferred
		r.parked = false
		q.endPoll(now)
	}
}

func (q *Queue) endPoll(now time.Time) {
	r := &q.poll
	r.step, r.at = head, pace.Later(q.affordableAt(), now.Add(pollGap))
}
