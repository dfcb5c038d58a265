package orderplan

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

// A park that takes slowFailure or more to fail has its queue avoided for avoidFactor times as long,
// so that sends spend a quarter of their time on it at most. A quicker failure costs a send too little
// to give up its order for.
const (
	slowFailure = time.Second
	avoidFactor = 3
)

var errNoAnswer = errors.New("no answer in time")

// ErrPartitioned is the answer to a peek at a partitioned queue.
var ErrPartitioned error = &failure.Error{Kind: failure.Refused, Err: errors.New("the backlog queue is partitioned, and so keeps no order")}

// An Entity is an ordered queue or topic.
//
// In one process, the last parked message of each key lies in that key's range in keys. If it has none
// there, it lies in others, unless the key is in cleared. No key is in both keys and cleared.
type Entity struct {
	Name  string
	Queue *Queue

	id    string               // Name, as names are compared
	keys  map[string]*seqRange // those that follow the backlog
	since time.Time            // from when it has been waiting
	// others is where messages of any other key may lie, or nil if there are none: an earlier
	// process's, and those that keys had no room for.
	others *seqRange
	// cleared are keys that are known to have nothing in others.
	cleared map[string]bool

	// view takes the place of keys, others and cleared across processes. They stay empty then.
	view view

	episode episode
}

// A Decision is what a send is to do.
type Decision int

// The decisions.
const (
	Direct   Decision = iota // nothing is ahead of it, so it goes as any send does
	Behind                   // it is parked in its entity's queue
	Hold                     // it asks again after the next peek, or at Until
	Overtake                 // it should be parked, but goes as any send does, because of Cause
)

// A Verdict is the answer to [Entity.Admit].
type Verdict struct {
	Decision Decision
	Until    time.Time
	Cause    error
}

// A Send is one that asks what to do, perhaps several times.
type Send struct {
	keys       []string
	begunAfter uint64 // the number of the latest peek that began before it did
	heldSince  time.Time
}

// NewSend returns a send with these keys, which begins now.
func (e *Entity) NewSend(keys []string) Send { return Send{keys: keys, begunAfter: e.Queue.peeks} }

// Admit tells a send what to do. mayHold says that it has time to be held, and that the primary would be
// tried afterwards.
func (e *Entity) Admit(now time.Time, send *Send, mayHold bool) Verdict {
	q := e.Queue
	if q.acrossProcesses() {
		return e.admitAcross(now, send, mayHold)
	}
	var ahead []*seqRange
	known := false // that something is ahead, as against not ruled out
	mayHold = mayHold && q.Avoided(now) == nil
	for _, key := range send.keys {
		if s := e.rangeOf(key); s != nil {
			ahead = append(ahead, s)
			known = known || s != e.others || q.answered > 0
			mayHold = mayHold && q.worthHolding(s, s == e.others)
		}
	}
	switch {
	case len(ahead) == 0:
		return Verdict{Decision: Direct}
	case q.peeksRefused():
		return q.overtakeUnseen()
	case mayHold && q.mayHandOver(now):
		q.hold(now, ahead)
		return Verdict{Decision: Hold, Until: q.handOver.until}
	case !known:
		return q.overtakeUnseen()
	}
	return Verdict{Decision: Behind}
}

func (e *Entity) rangeOf(key string) *seqRange {
	if s := e.keys[key]; s != nil || e.cleared[key] {
		return s
	}
	return e.others
}

func (e *Entity) waiting() bool { return e.following() || e.others != nil }

// following reports whether some of its messages are believed to be parked.
func (e *Entity) following() bool { return len(e.keys) > 0 || e.view.following }

// peeksRefused reports whether peeks are refused. A key that followed the backlog then would do so for good.
func (q *Queue) peeksRefused() bool {
	kind := failure.KindOf(q.peekErr)
	return kind == failure.Denied || kind == failure.Refused
}

func (q *Queue) partitioned() bool { return errors.Is(q.peekErr, ErrPartitioned) }

// InPartitionedQueue reports whether the entity has parked messages in a queue that does not keep their order.
func (e *Entity) InPartitionedQueue() bool { return e.following() && e.Queue.partitioned() }

func (q *Queue) overtakeUnseen() Verdict {
	return Verdict{Decision: Overtake, Cause: fmt.Errorf("cannot see what is parked: %w", cmp.Or(q.peekErr, errNoAnswer))}
}

// Avoided returns the queue's error while sends should not wait for it, or else nil.
func (q *Queue) Avoided(now time.Time) error {
	down := q.peekErr != nil && !q.peeksRefused() && failure.KindOf(q.peekErr) != failure.Throttled
	if down || now.Before(q.avoidUntil) {
		return q.parkErr
	}
	return nil
}

// NoteParkResult takes the result of an attempt to park, which may come after its caller has left.
func (q *Queue) NoteParkResult(now time.Time, took time.Duration, err error) {
	if failure.BadMessage(err) || failure.KindOf(err) == failure.Throttled {
		return
	}
	q.parkErr = err
	if err != nil && took >= slowFailure {
		q.avoidUntil = now.Add(avoidFactor * took)
	}
}

// A Parking is a transfer to an entity's queue that is under way.
type Parking struct {
	after     int64 // its messages will lie after this sequence number
	numbering int
	ranges    []*seqRange
}

// BeginParking keeps these keys from being handed over until [Entity.EndParking].
func (e *Entity) BeginParking(keys []string) Parking {
	p := Parking{after: e.Queue.tail.Sequence, numbering: e.Queue.numbering}
	for _, key := range keys {
		if s := e.keys[key]; s != nil {
			s.parking++
			s.until, p.ranges = forever, append(p.ranges, s)
		}
	}
	return p
}

// EndParking takes the keys of the messages that the queue has accepted, or else its error.
//
// A transfer that failed may land all the same. That needs no following: either its send fails, and
// is promised nothing, or another copy is accepted, and this one is only a duplicate.
func (e *Entity) EndParking(now time.Time, p Parking, parked []string, err error) {
	q := e.Queue
	for _, s := range p.ranges {
		s.parking--
		s.parkedAt = now
	}
	if err != nil {
		return
	}
	q.exists, q.missingSince = true, time.Time{}
	if q.peeksRefused() && !q.partitioned() {
		e.episode.cause = nil // nothing else would ever end the episode
	}
	if q.acrossProcesses() {
		if len(parked) > 0 {
			e.noteParkedHere(now)
		}
		return
	}
	if p.numbering != q.numbering {
		p.after = 0
	}
	for _, key := range parked {
		e.follow(now, key, p.after+1)
	}
}

// follow notes that a key's last message now lies at from or later.
func (e *Entity) follow(now time.Time, key string, from int64) {
	q := e.Queue
	if !q.Waiting() {
		q.beginWaiting(now)
	}
	if !e.waiting() {
		e.since = now
	}
	delete(e.cleared, key)
	s := e.keys[key]
	switch {
	case s != nil:
		s.from = max(s.from, from)
	case q.keyCount() < q.maxKeys:
		s = &seqRange{key: key, from: from}
		e.keys[key] = s
	default: // keys keep no order among themselves, so the range they share can only grow
		s = cmp.Or(e.others, &seqRange{from: from})
		e.others, s.from = s, min(s.from, from)
	}
	s.until, s.parkedAt = forever, now
	q.poll.parked = true
}
