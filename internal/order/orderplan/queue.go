// Package orderplan makes the decisions that keep an ordered entity's messages in order. It has no
// I/O, goroutines or clock. The scripts in testdata show it at work.
//
// An ordered entity parks in one backlog queue. A key that has messages there follows the backlog:
// its new messages are parked too, until peeks show that the last has left. The syphon takes a
// key's messages in order, and removes one only once the primary has it, so all are then home.
//
// A send does not tell its sequence number, and a peek costs a credit for each message. So each key
// has a range of sequence numbers in which its last message must lie, and every peek narrows the ranges.
//
//	entity.go   where a send goes
//	episode.go  when a loss of order is news
//	seqrange.go what a peek proves. Order rests on this, and not on which peeks are made
//	peek.go     which peek to make next, for one of these two:
//	poll.go     the regular few, which show how far the syphon has come
//	handover.go those made while sends are held, so that their keys can return
//	budget.go   what peeks may cost
//	across.go   in place of ranges, polls and hand-overs, when other processes park the same keys
package orderplan

import (
	"hash/fnv"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/pace"
)

// maxKeys is how many keys a queue follows one by one, which takes about a megabyte. An entity's
// further keys count as one.
const maxKeys = 10_000

// Config is what a Tracker must know.
type Config struct {
	Entities        []string
	QueueCount      int // of the pair's backlog
	AcrossProcesses bool
	Capacity        *capacity.Namespace // the secondary's
	Random          pace.Random
}

// A Tracker is what one process knows of its ordered entities. Neither it nor its parts are safe for
// concurrent use.
type Tracker struct {
	Entities []*Entity
	Queues   []*Queue // those that the entities park in

	config Config
}

// A Queue is a backlog queue that ordered entities park in. At most one of its peeks is under way.
//
// answered never passes peeks. Across processes it uses across and its entities' views. Otherwise it uses
// poll, handOver and their ranges, of which at most maxKeys belong to single keys.
type Queue struct {
	Index int // among the pair's backlog queues

	tracker  *Tracker
	entities []*Entity
	maxKeys  int

	// tail is the latest message that a peek has shown. Whatever is parked from now on lies after it.
	tail Message
	// numbering changes whenever sequence numbers may have started again.
	numbering int
	// exists is set by a peek or a park that the queue has taken, and cleared once it is believed gone.
	exists       bool
	missingSince time.Time // of a run of peeks that have not found it, or zero

	// Peeks are numbered from 1, so peeks is also the number of the latest.
	peeks     uint64
	answered  uint64 // the number of the latest that has brought a page, or zero
	peek      Peek   // the latest
	peekBegun time.Time
	peeking   bool  // it has had no result yet
	peekErr   error // of the latest result
	retry     pace.Backoff

	parkErr error // of the latest transfer
	// avoidUntil keeps sends from each waiting for a queue that is slow to fail.
	avoidUntil time.Time

	budget   budget
	poll     poll
	handOver handOver
	across   acrossPeeks
}

// New returns the tracker of a process that has just started, and cannot tell yet what an earlier one
// has left parked.
func New(now time.Time, config Config) *Tracker {
	t := &Tracker{config: config}
	queues := map[int]*Queue{}
	for _, name := range config.Entities {
		if slices.ContainsFunc(t.Entities, func(e *Entity) bool { return e.id == names.Key(name) }) {
			continue
		}
		index := QueueOf(name, config.QueueCount)
		q := queues[index]
		if q == nil {
			q = &Queue{Index: index, tracker: t, maxKeys: maxKeys}
			queues[index], t.Queues = q, append(t.Queues, q)
		}
		e := &Entity{Name: name, Queue: q, id: names.Key(name), since: now, keys: map[string]*seqRange{}, cleared: map[string]bool{}}
		if !config.AcrossProcesses {
			// The earlier process may have parked a moment ago, which no peek would show yet.
			e.others = &seqRange{until: forever, parkedAt: now}
			q.poll.at, q.budget.startup = now.Add(PeekLag), startupCredits
		}
		q.entities, t.Entities = append(q.entities, e), append(t.Entities, e)
	}
	return t
}

func (q *Queue) acrossProcesses() bool { return q.tracker.config.AcrossProcesses }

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
