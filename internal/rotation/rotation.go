// Package rotation tracks which backlog queues are taking messages.
package rotation

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// CoolDown is how long a queue stays out after a failed send.
const CoolDown = 30 * time.Second

// A Queue is one backlog queue's place in the rotation.
type Queue struct {
	Name     string
	OutSince time.Time // zero while it is in
	Cause    error     // why it is out
}

// A Rotation is shared by all senders of a pair, which know a queue by its index.
type Rotation struct {
	changed func(Queue)

	mu     sync.Mutex
	queues []Queue
}

// New starts with every queue in. changed is called under the rotation's lock, and must not block.
func New(names []string, changed func(Queue)) *Rotation {
	r := &Rotation{changed: changed, queues: make([]Queue, len(names))}
	for i, name := range names {
		r.queues[i].Name = name
	}
	return r
}

// Pick returns preferred if that queue is in, or else one at random that is. When none is, it
// returns one that is out. It never returns one in tried, and reports false once all are.
func (r *Rotation) Pick(preferred int, tried []int) (index int, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.readmit()
	if preferred >= 0 && r.queues[preferred].Cause == nil && !slices.Contains(tried, preferred) {
		return preferred, true
	}
	for _, i := range rand.Perm(len(r.queues)) {
		if slices.Contains(tried, i) {
			continue
		}
		if index, ok = i, true; r.queues[i].Cause == nil {
			break
		}
	}
	return index, ok
}

// Record notes the result of a send to a queue: a failure takes it out, a success puts it in.
func (r *Rotation) Record(index int, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.set(index, cause)
}

// Queues returns a snapshot.
func (r *Rotation) Queues() []Queue {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.readmit()
	return slices.Clone(r.queues)
}

func (r *Rotation) readmit() {
	for i := range r.queues {
		if q := &r.queues[i]; q.Cause != nil && time.Since(q.OutSince) >= CoolDown {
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
	r.changed(*q)
}
