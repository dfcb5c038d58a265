// Package decide makes the decisions that keep an ordered entity's messages in order. It has no
// I/O, goroutines or clock. The scripts in testdata show it at work.
//
// An ordered entity parks in one backlog queue. A key that has messages there follows the backlog:
// its new messages are parked too, until peeks show that the last has left. The syphon takes a
// key's messages in order, and removes one only once the primary has it, so all are then home.
//
// A send does not tell its sequence number, and a peek costs a credit for each message. So each key
// has a span of sequence numbers in which its last message must lie, and every peek narrows the spans.
//
//	entity.go   where a send goes
//	episode.go  when a loss of order is news
//	span.go     what a peek proves. Order rests on this, and not on which peeks are made
//	peek.go     which peek to make next, for one of these two:
//	round.go    the regular few, which show how far the syphon has come
//	handover.go those made while sends are held, so that their keys can return
//	budget.go   what peeks may cost
package decide

import (
	"hash/fnv"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/names"
)

// maxKeys is how many keys a queue follows one by one. An entity's further keys count as one.
const maxKeys = 10_000

// A Book is what one process knows of its ordered entities. Neither it nor its parts are safe for
// concurrent use.
type Book struct {
	Entities []*Entity
	Queues   []*Queue // those that the entities park in
}

// A Queue is a backlog queue that ordered entities park in.
type Queue struct {
	Index int // among the pair's backlog queues

	book     *Book
	entities []*Entity
	maxKeys  int

	// tail is the latest message that a peek has shown. Whatever is parked from now on lies after it.
	tail Message
	// numbering changes whenever sequence numbers may have started again.
	numbering int

	peeks    uint64        // begun so far
	peek     Peek          // the latest
	retry    time.Duration // the pause after it, if it failed
	answered bool          // some peek has been
	peekErr  error         // of the latest peek
	parkErr  error         // of the latest transfer
	// avoidUntil keeps sends from each waiting in turn for a queue that is slow to fail.
	avoidUntil time.Time

	budget   budget
	round    round
	handOver handOver
}

// New returns the book of a process that has just started, and cannot tell yet what an earlier one
// has left parked.
func New(now time.Time, entities []string, queueCount int) *Book {
	b := &Book{}
	queues := map[int]*Queue{}
	for _, name := range entities {
		if slices.ContainsFunc(b.Entities, func(e *Entity) bool { return e.id == names.Key(name) }) {
			continue
		}
		index := QueueOf(name, queueCount)
		q := queues[index]
		if q == nil {
			q = &Queue{Index: index, book: b, maxKeys: maxKeys, budget: budget{sprint: sprintLength}}
			queues[index], b.Queues = q, append(b.Queues, q)
		}
		e := &Entity{
			Name: name, Queue: q, id: names.Key(name), since: now,
			keys: map[string]*span{}, others: &span{until: forever}, cleared: map[string]bool{},
		}
		q.entities, b.Entities = append(q.entities, e), append(b.Entities, e)
	}
	return b
}

// QueueOf is the index of an ordered entity's backlog queue. Processes of different releases must
// agree on it, so it never changes.
func QueueOf(entity string, queueCount int) int {
	hash := fnv.New32a()
	hash.Write([]byte(names.Key(entity)))
	return int(hash.Sum32() % uint32(queueCount))
}

// Waiting reports whether any of the queue's entities may have messages in it.
func (q *Queue) Waiting() bool {
	for _, e := range q.entities {
		if e.waiting() {
			return true
		}
	}
	return false
}

func (q *Queue) keyCount() (n int) {
	for _, e := range q.entities {
		n += len(e.keys)
	}
	return n
}
