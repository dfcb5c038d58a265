package fakebus

import (
	"slices"
	"strconv"
	"time"
	"unicode/utf16"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// The service's limits.
const (
	standardMessageSize = 256 << 10
	premiumMessageSize  = 1 << 20
	premiumBatchSize    = 1 << 20
	largestMessageSize  = 100 << 20
	maxPropertySize     = 32 << 10
	maxPropertiesSize   = 64 << 10
	maxBatchCount       = 4500
	maxIDLength         = 128
)

// admit stores all of the messages or none, and returns their sequence numbers.
// One that is accepted but dropped gets a number too.
func (e *entity) admit(messages []*content) ([]int64, *failure) {
	if f := e.check(messages); f != nil {
		return nil, f
	}
	if f := e.ns.charge(e.counts, len(messages)*(1+e.filterCount())); f != nil {
		return nil, f
	}
	numbers := make([]int64, len(messages))
	for i, c := range messages {
		if !c.ping {
			e.counts.Sent++
		}
		if c.ping && !e.ns.options.DeliverPings || e.isDuplicate(c) {
			numbers[i] = e.nextSeq()
		} else {
			numbers[i] = e.store(c)
		}
	}
	return numbers, nil
}

func (e *entity) check(messages []*content) *failure {
	if !e.canSend() {
		return e.disabled()
	}
	if len(messages) > maxBatchCount {
		return misleadingFailure()
	}
	size := e.size()
	for _, c := range messages {
		if f := e.checkMessage(c); f != nil {
			return f
		}
		size += int64(len(c.raw))
	}
	if size > e.maxSize {
		return fail(amqp.ErrCondResourceLimitExceeded, "The entity '%s' has reached its size of %d bytes.", e.path, e.maxSize)
	}
	return e.checkPartition(messages)
}

func (e *entity) checkMessage(c *content) *failure {
	switch {
	case len(c.raw) > e.maxMessageSize:
		return tooLarge(len(c.raw), e.maxMessageSize)
	case !c.propertiesFit():
		return misleadingFailure()
	case tooLong(c.id) || tooLong(c.sessionID) || tooLong(c.replyToSessionID) || tooLong(c.partitionKey):
		return fail(condOutOfRange, "A MessageId, SessionId or PartitionKey is longer than %d characters.", maxIDLength)
	case e.requiresSession && c.sessionID == nil:
		return fail(amqp.ErrCondNotAllowed, "The SessionId was not set on a message for an entity that requires sessions.")
	case e.partitioned && c.sessionID != nil && c.partitionKey != nil && identity(c.sessionID) != identity(c.partitionKey):
		return fail(amqp.ErrCondNotAllowed, "The PartitionKey differs from the SessionId.")
	default:
		return nil
	}
}

func (e *entity) disabled() *failure {
	return fail(condDisabled, "The messaging entity '%s' is currently disabled.", e.path)
}

func tooLarge(size, limit int) *failure {
	return fail(amqp.ErrCondMessageSizeExceeded, "The message of %d bytes exceeds the limit of %d bytes.", size, limit)
}

// misleadingFailure is how users have seen the service refuse what no retry can fix.
func misleadingFailure() *failure {
	return fail(amqp.ErrCondInternalError, "The service was unable to process the request; please retry the operation.")
}

// propertiesFit counts a property as its key and its value. The limit on them
// all includes the system's.
func (c *content) propertiesFit() bool {
	total := 0
	for _, v := range slices.Concat([]wire.Value(frame.FieldsOf(c.properties)), []wire.Value(frame.PairsOf(c.annotations))) {
		total += max(contentSize(v), 0)
	}
	properties := frame.PairsOf(c.applicationProperties)
	for i := 0; i < len(properties); i += 2 {
		size := contentSize(properties[i]) + contentSize(properties[i+1])
		if size > maxPropertySize {
			return false
		}
		total += size
	}
	return total <= maxPropertiesSize
}

func contentSize(v wire.Value) int {
	if b, ok := v.Bytes(); ok {
		return len(b)
	}
	return len(v) - 1
}

// tooLong counts characters as .NET does.
func tooLong(id wire.Value) bool {
	return len(id) > maxIDLength && frame.IsString(id) && len(utf16.Encode([]rune(frame.Text(id)))) > maxIDLength
}

// identity returns a key that is the same for every encoding of one ID.
func identity(id wire.Value) string {
	if n, ok := id.Uint(); ok {
		return "n" + strconv.FormatUint(n, 10)
	}
	if frame.IsString(id) {
		return "s" + frame.Text(id)
	}
	if b, ok := id.Bytes(); ok {
		return "b" + string(b)
	}
	return string(id)
}

// history is what duplicate detection remembers.
type history struct {
	seen  map[historyKey]time.Time
	order []historyKey
}

type historyKey struct{ partition, id string }

// isDuplicate also records the message.
func (e *entity) isDuplicate(c *content) bool {
	if !e.duplicateDetection || c.id == nil {
		return false
	}
	h := &e.history
	for len(h.order) > 0 && e.ns.now.Sub(h.seen[h.order[0]]) >= e.duplicateWindow {
		delete(h.seen, h.order[0])
		h.order = h.order[1:]
	}
	key := historyKey{e.partitionKey(c), identity(c.id)}
	if _, seen := h.seen[key]; seen {
		return true
	}
	if h.seen == nil {
		h.seen = map[historyKey]time.Time{}
	}
	h.seen[key], h.order = e.ns.now, append(h.order, key)
	return false
}
