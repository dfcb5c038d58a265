package fakebus

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/Azure/go-amqp"
)

// Counts tallies operations. Those on a dead-letter queue count for its
// entity, and deleting an entity does not reset them.
type Counts struct {
	Dials        int // AMQP connections, refused ones too; in the total only
	Attaches     int // of senders and receivers, refused ones too; not of $management or $cbs
	Transfers    int // sends of a message or a batch, failed ones too
	Sent         int // messages accepted, duplicates too, pings not
	Pings        int // failed ones too
	ReceiveCalls int // flow frames that raise a receiver's credit
	Delivered    int // on a link or by sequence number
	Completed    int
	Abandoned    int // or released
	Deferred     int
	DeadLettered int // by a client or by the broker
	Renewals     int // requests
	Peeks        int // requests
	Peeked       int // messages
	Throttled    int // refusals for want of credits, or under ThrottleSettlements
	AdminGets    int // failed ones too
	AdminPuts    int // failed ones too
}

func (c *Counts) add(o *Counts) {
	c.Dials += o.Dials
	c.Attaches += o.Attaches
	c.Transfers += o.Transfers
	c.Sent += o.Sent
	c.Pings += o.Pings
	c.ReceiveCalls += o.ReceiveCalls
	c.Delivered += o.Delivered
	c.Completed += o.Completed
	c.Abandoned += o.Abandoned
	c.Deferred += o.Deferred
	c.DeadLettered += o.DeadLettered
	c.Renewals += o.Renewals
	c.Peeks += o.Peeks
	c.Peeked += o.Peeked
	c.Throttled += o.Throttled
	c.AdminGets += o.AdminGets
	c.AdminPuts += o.AdminPuts
}

// Counts returns the tallies of an entity, or with "" their total.
func (ns *Namespace) Counts(entity string) Counts {
	ns.lock()
	defer ns.unlock()
	if entity != "" {
		return *ns.countsOf(keyOf(entity))
	}
	var total Counts
	for _, c := range ns.counts {
		total.add(c)
	}
	return total
}

func (ns *Namespace) countsOf(key string) *Counts {
	c := ns.counts[key]
	if c == nil {
		c = &Counts{}
		ns.counts[key] = c
	}
	return c
}

// Open counts the AMQP connections that neither side has closed, and the links
// of every kind on those that are not half-dead.
func (ns *Namespace) Open() (connections, links int) {
	ns.lock()
	defer ns.unlock()
	for range ns.links() {
		links++
	}
	return len(ns.conns), links
}

// Queues returns the names of the queues, sorted.
func (ns *Namespace) Queues() []string {
	ns.lock()
	defer ns.unlock()
	var names []string
	for _, e := range ns.entitiesOf(queueEntity) {
		names = append(names, e.path)
	}
	return names
}

// Exists reports whether there is an entity at a path.
func (ns *Namespace) Exists(path string) bool {
	ns.lock()
	defer ns.unlock()
	return ns.queueAt(parseAddress(path)) != nil
}

// Messages returns what a queue or a subscription ("topic/Subscriptions/name")
// stores, in sequence order and stamped as a peek shows it: active, locked,
// deferred and scheduled messages. A topic keeps its scheduled messages itself
// until they are due. Whatever go-amqp cannot decode is left out of a message.
func (ns *Namespace) Messages(path string) []*amqp.Message {
	ns.lock()
	var stamped [][]byte
	for m := range ns.stored(path) {
		stamped = append(stamped, m.appendStamped(nil, false))
	}
	ns.unlock()

	var messages []*amqp.Message
	for _, b := range stamped {
		messages = append(messages, decode(b))
	}
	return messages
}

// RawMessages is like Messages, but returns the bytes that the sender transferred.
func (ns *Namespace) RawMessages(path string) [][]byte {
	ns.lock()
	defer ns.unlock()
	var raw [][]byte
	for m := range ns.stored(path) {
		raw = append(raw, bytes.Clone(m.raw))
	}
	return raw
}

// DeadLetters is Messages for the dead-letter queue.
func (ns *Namespace) DeadLetters(path string) []*amqp.Message {
	return ns.Messages(path + deadLetterSuffix)
}

func (ns *Namespace) stored(path string) iter.Seq[*message] {
	if q := ns.queueAt(parseAddress(path)); q != nil {
		return q.all.from(0)
	}
	return new(index).from(0)
}

// Depth returns how many messages Messages would, in constant time.
func (ns *Namespace) Depth(path string) int {
	ns.lock()
	defer ns.unlock()
	return ns.depth(parseAddress(path))
}

func (ns *Namespace) depth(a address) int {
	if q := ns.queueAt(a); q != nil {
		return q.all.len
	}
	return 0
}

type depthWaiter struct {
	address address
	depth   int
	reached chan struct{}
}

// WaitDepth returns once Depth is n, or with an error when ctx ends or the
// namespace closes. Messages that arrive together may step over n.
func (ns *Namespace) WaitDepth(ctx context.Context, path string, n int) error {
	w := &depthWaiter{parseAddress(path), n, make(chan struct{})}
	ns.lock()
	ns.waiters = append(ns.waiters, w)
	ns.unlock()

	cause := errClosed
	select {
	case <-w.reached:
		return nil
	case <-ctx.Done():
		cause = ctx.Err()
	case <-ns.done:
	}

	ns.lock()
	defer ns.unlock()
	i := slices.Index(ns.waiters, w)
	if i < 0 {
		return nil
	}
	ns.waiters = slices.Delete(ns.waiters, i, i+1)
	return fmt.Errorf("%s holds %d messages, not %d: %w", path, ns.depth(w.address), n, cause)
}

func (ns *Namespace) wakeWaiters() {
	ns.waiters = slices.DeleteFunc(ns.waiters, func(w *depthWaiter) bool {
		reached := ns.depth(w.address) == w.depth
		if reached {
			close(w.reached)
		}
		return reached
	})
}

// Put stores an encoded message in a queue, a topic or a subscription,
// regardless of faults, limits and duplicate detection, and without counting
// it. The sections must be whole, but need not be ones that go-amqp can decode.
func (ns *Namespace) Put(entity string, encoded []byte) error {
	c, err := parseContent(bytes.Clone(encoded))
	if err != nil {
		return fmt.Errorf("fakebus: %w", err)
	}
	ns.lock()
	defer ns.unlock()
	e := ns.entities[keyOf(entity)]
	if e == nil {
		return fmt.Errorf("fakebus: no entity %q", entity)
	}
	e.store(c)
	return nil
}
