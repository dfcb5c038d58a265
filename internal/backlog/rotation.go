package backlog

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// coolDown is how long a backlog queue stays out of the rotation after a failed send. It is a few
// of the default AttemptTimeout, so that sends lose little of their time to a queue that stays silent.
const coolDown = 30 * time.Second

// Rank is how good a backlog queue is, going by its settings.
type Rank int

// The ranks, from the best.
const (
	Sound      Rank = iota
	Unreadable      // this process cannot read its settings, and takes them on trust
	Unexamined      // its settings are to be read before it is used
	Strands         // a setting can keep a message from going home
	Loses           // a setting can lose a message
	Absent          // it did not exist, and is examined again when all else has failed
	Unfit           // it is never tried
)

// A Grade is what is known of a backlog queue's settings.
type Grade struct {
	Rank Rank
	Why  error // nil for Sound
}

var errNotYet = errors.New("the management API has not answered yet")

// A Queue is one backlog queue's standing in the rotation. Cause and OutSince are set and cleared
// together, and only sends and the cool-down change them. They leave Grade as it is.
type Queue struct {
	Name string
	Grade
	OutSince time.Time
	Cause    error     // the failed send that took it out
	failedAt time.Time // the latest
	reserved bool      // for an ordered entity
}

// In reports whether the queue is in the rotation.
func (q *Queue) In() bool { return q.Cause == nil && q.Rank < Absent }

// standing orders the queues: those that are in come first, then the lower rank, and then those that
// are not reserved.
func (q *Queue) standing() int {
	rank := q.Rank
	if !q.In() {
		rank += Unfit
	}
	if q.reserved {
		return 2*int(rank) + 1
	}
	return 2 * int(rank)
}

// A Rotation is the health of the backlog queues. All senders of a pair share it, and know a queue
// by its index.
type Rotation struct {
	changed func(Queue)
	start   int // where Pick begins to look: at random, so that processes differ

	mu     sync.Mutex
	queues []Queue
}

// NewRotation starts with every queue in, and Unexamined. changed is told when sends take a
// queue out or put it back. It is called under the rotation's lock, and must not block.
func NewRotation(names []string, changed func(Queue)) *Rotation {
	r := &Rotation{changed: changed, start: rand.N(max(len(names), 1)), queues: make([]Queue, len(names))}
	for i, name := range names {
		r.queues[i] = Queue{Name: name, Grade: Grade{Unexamined, errNotYet}}
	}
	return r
}

// Pick returns one of the best queues that are not in tried: preferred if it is among them, or else
// one at random. When none is in the rotation, those that are out will do. It reports false once
// none is left. Of Unexamined queues it gives every caller the same, so that one reading serves them all.
func (r *Rotation) Pick(preferred int, tried []int) (index int, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.readmit()
	best, equals := 0, 0
	for offset := range r.queues {
		i := (r.start + offset) % len(r.queues)
		switch q := &r.queues[i]; {
		case q.Rank == Unfit || slices.Contains(tried, i):
		case equals == 0 || q.standing() < best:
			index, best, equals = i, q.standing(), 1
		case q.standing() == best && index != preferred:
			equals++
			drawn := q.Rank != Unexamined && rand.N(equals) == 0 // which gives each of the equals the same chance
			if i == preferred || drawn {
				index = i
			}
		}
	}
	return index, equals > 0
}

// Reserve has Pick pass a queue over while another is as good.
func (r *Rotation) Reserve(index int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.queues[index].reserved = true
}

// Record notes the result of a send to a queue: a failure takes it out, a success puts it in.
func (r *Rotation) Record(index int, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if cause != nil {
		r.queues[index].failedAt = time.Now()
	}
	r.set(index, cause)
}

// RegradeUnknown is Regrade for news that gives way to a queue's settings, if they have been read.
func (r *Rotation) RegradeUnknown(index int, grade Grade) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if q := &r.queues[index]; q.Rank == Unexamined || q.Rank == Absent {
		q.Grade = grade
	}
}

// Regrade gives a queue a grade, and returns the one that it had.
func (r *Rotation) Regrade(index int, grade Grade) (before Grade) {
	r.mu.Lock()
	defer r.mu.Unlock()
	before, r.queues[index].Grade = r.queues[index].Grade, grade
	return before
}

// Review puts back the queues whose cool-down is over, and returns a snapshot of them all.
func (r *Rotation) Review() []Queue {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.readmit()
	return slices.Clone(r.queues)
}

// Count tells how many queues have one of the ranks.
func (r *Rotation) Count(ranks ...Rank) (n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i := range r.queues {
		if slices.Contains(ranks, r.queues[i].Rank) {
			n++
		}
	}
	return n
}

// Grade returns one queue's.
func (r *Rotation) Grade(index int) Grade {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.queues[index].Grade
}

func (r *Rotation) readmit() {
	for i := range r.queues {
		if q := &r.queues[i]; q.Cause != nil && time.Since(q.failedAt) >= coolDown {
			r.set(i, nil)
		}
	}
}

func (r *Rotation) set(index int, cause error) {
	q := &r.queues[index]
	if (q.Cause == nil) == (cause == nil) {
		return
	}
	q.Cause, q.OutSince = cause, time.Time{}
	if cause != nil {
		q.OutSince = time.Now()
	}
	if q.Rank < Absent {
		r.changed(*q)
	}
}
