package fakebus

import (
	"hash/crc32"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

const (
	partitionCount = 16
	rerouteTime    = 15 * time.Second
)

// An outage is one partition being down.
type outage struct {
	partition uint32
	unkeyed   int // transfers since it began
}

// BreakPartition takes down, until Mend, the one of a partitioned entity's 16
// partitions that a SessionID or a PartitionKey leads to. A transfer whose key
// leads there gets amqp:internal-error. Transfers without a key are spread among
// the partitions, starting with that one, and are rerouted from it after 15 s.
func (ns *Namespace) BreakPartition(entity, key string) {
	ns.lock()
	defer ns.unlock()
	ns.outages[keyOf(entity)] = &outage{partition: partitionFor(identity(frame.String(key)))}
}

func partitionFor(key string) uint32 { return crc32.ChecksumIEEE([]byte(key)) % partitionCount }

// partitionKey returns the key that picks a message's partition; "" if any will do.
func (e *entity) partitionKey(c *content) string {
	switch {
	case !e.partitioned:
		return ""
	case c.sessionID != nil:
		return identity(c.sessionID)
	case c.partitionKey != nil:
		return identity(c.partitionKey)
	case e.duplicateDetection:
		return identity(c.id)
	default:
		return ""
	}
}

// outage returns nil if all partitions are up.
func (e *entity) outage() *outage {
	if !e.partitioned {
		return nil
	}
	return e.ns.outages[keyOf(e.path)]
}

func (e *entity) checkPartition(messages []*content) *failure {
	key := e.partitionKey(messages[0])
	for _, c := range messages[1:] {
		if e.partitionKey(c) != key {
			return fail(amqp.ErrCondNotAllowed, "A batch for a partitioned entity cannot mix values of SessionId, "+
				"PartitionKey or, with duplicate detection, MessageId.")
		}
	}
	if o := e.outage(); o != nil && key != "" && partitionFor(key) == o.partition {
		return misleadingFailure()
	}
	return nil
}

// routeUnkeyed gives a transfer without a key the next partition, and reports whether that
// is the dead one.
func (e *entity) routeUnkeyed(messages []*content) bool {
	o := e.outage()
	if o == nil || e.partitionKey(messages[0]) != "" {
		return false
	}
	o.unkeyed++
	return o.unkeyed%partitionCount == 1
}

// A reroute is a transfer on its way to another partition. It arrives even if
// its sender has stopped waiting.
type reroute struct {
	link     *link
	delivery *incomingTransfer
	messages []*content
	alarm    alarm
}

func (r *reroute) wake() {
	_, f := r.link.queue.entity.admit(r.messages)
	if r.link.state == attached {
		r.link.acknowledge(r.delivery, f)
	}
}

// nextSeq numbers all of a partitioned entity's messages as the first partition's.
func (e *entity) nextSeq() int64 {
	e.lastSeq++
	if e.partitioned && !e.ns.options.PartitionsFromZero {
		return 1<<48 | e.lastSeq // the top 16 bits name the partition
	}
	return e.lastSeq
}
