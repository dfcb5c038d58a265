package orderplan

import (
	"iter"
	"math"
	"time"
)

const forever = math.MaxInt64

// PeekLag is how long the service may take to show a message to peeks, once it has accepted it. That
// is not documented. This is long for a write to reach a reader, and short beside a hold.
const PeekLag = 100 * time.Millisecond

// A Message is what a peek shows of one.
type Message struct {
	Sequence int64
	Enqueued time.Time
	Entity   string // as names are compared
	Key      string
	Bytes    int
	Deferred bool // the syphon has set it aside
	// Unordered is set if it has no key and was not parked in order. It may leave before older messages.
	Unordered bool
}

// A seqRange is the sequence numbers in which a key's last message lies, if it is still parked: from
// one up to, but not including, another. When none is left, the key is home.
type seqRange struct {
	key         string // empty for the range of an entity's other keys, too
	from, until int64

	parking  int       // transfers under way
	parkedAt time.Time // when the latest ended
	// These hold the number of a peek: the last to show a message, and the last to be made for the
	// range's sake.
	seenAt, soughtAt uint64
	heldIn           int // the latest hand-over in which a send waited for it
}

func (s *seqRange) has(sequence int64) bool { return s.from <= sequence && sequence < s.until }
func (s *seqRange) empty() bool             { return s.from >= s.until }

// wouldShow reports whether the latest peek began late enough to show a message that was parked at t.
func (q *Queue) wouldShow(t time.Time) bool { return !q.peekBegun.Before(t.Add(PeekLag)) }

// ranges yields all of the queue's, in no order.
func (q *Queue) ranges() iter.Seq[*seqRange] {
	return func(yield func(*seqRange) bool) {
		for _, e := range q.entities {
			if e.others != nil && !yield(e.others) {
				return
			}
			for _, s := range e.keys {
				if !yield(s) {
					return
				}
			}
		}
	}
}

// learn narrows the ranges by the answer to the latest peek, and lets go of the keys that are home.
// A page holds every message between from and its last, and an empty page shows that none is later,
// but for those that were parked within PeekLag of the peek.
func (q *Queue) learn(from int64, page []Message) {
	numbersBeganAgain := len(page) > 0 && page[0].Sequence <= q.tail.Sequence && page[0].Enqueued.After(q.tail.Enqueued)
	if numbersBeganAgain {
		q.renumber()
	}
	for _, m := range page {
		if m.Sequence > q.tail.Sequence {
			q.tail = m
		}
		for _, e := range q.entities {
			if e.id == m.Entity {
				e.see(m, from)
			}
		}
	}
	for s := range q.ranges() {
		switch {
		case len(page) == 0:
			if s.parking == 0 && q.wouldShow(s.parkedAt) {
				s.until = min(s.until, from)
			}
		case s.seenAt < q.peeks && from <= s.from:
			s.from = max(s.from, page[len(page)-1].Sequence+1)
		}
	}
	for _, e := range q.entities {
		e.release()
	}
	if from == 0 && len(page) == 0 {
		q.renumber() // which costs nothing now, and the queue may be a new one
	}
}

// see notes a message of the entity, on a page that starts at from.
func (e *Entity) see(m Message, from int64) {
	q, s := e.Queue, e.rangeOf(m.Key)
	if s == nil || !s.has(m.Sequence) {
		return
	}
	if s == e.others && q.keyCount() < q.maxKeys {
		s = &seqRange{key: m.Key, from: s.from, until: s.until, parkedAt: s.parkedAt}
		e.keys[m.Key] = s
	}
	oldest := s.seenAt < q.peeks && from <= s.from
	leavesAfterOlder := s != e.others && !m.Unordered
	if oldest || leavesAfterOlder {
		s.from = m.Sequence
	}
	s.seenAt = q.peeks
}

func (e *Entity) release() {
	if e.others != nil && e.others.empty() {
		e.others, e.cleared = nil, map[string]bool{}
	}
	for key, s := range e.keys {
		if !s.empty() {
			continue
		}
		delete(e.keys, key)
		if e.others != nil && len(e.cleared) < e.Queue.maxKeys {
			e.cleared[key] = true
		}
		e.Queue.handOver.noteReleased(s)
	}
}

// renumber forgets every sequence number. A queue that is deleted and created again starts them anew.
func (q *Queue) renumber() {
	q.tail = Message{}
	q.numbering++
	for s := range q.ranges() {
		s.from, s.until = 0, forever
	}
	for _, e := range q.entities {
		e.view.renumber()
	}
}
