package fakebus

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

var (
	keyLockToken       = frame.Symbol("x-opt-lock-token")
	keySequenceNumber  = frame.Symbol("x-opt-sequence-number")
	keyEnqueueSequence = frame.Symbol("x-opt-enqueue-sequence-number")
	keyEnqueuedTime    = frame.Symbol("x-opt-enqueued-time")
	keyLockedUntil     = frame.Symbol("x-opt-locked-until")
	keyMessageState    = frame.Symbol("x-opt-message-state")

	// endOfTime is .NET's DateTime.MaxValue.
	endOfTime = time.Date(9999, 12, 31, 23, 59, 59, 999e6, time.UTC)
)

// appendStamped appends m as the holder of its lock, or a test, sees it.
func (m *message) appendStamped(b []byte, withToken bool) []byte {
	return m.appendWithStamps(b, m.locked(), withToken)
}

// appendPeeked appends m as a peek shows it, which is with no sign of a lock.
func (m *message) appendPeeked(b []byte) []byte { return m.appendWithStamps(b, false, false) }

// appendWithStamps gives a plain message no stamp that would say nothing.
func (m *message) appendWithStamps(b []byte, withLock, withToken bool) []byte {
	everything := m.queue.ns.manners.StampEverything
	var ttl, enqueueSeq, state wire.Value
	if everything || m.ttl != forever {
		ttl = frame.Uint(uint32(min(m.ttl.Milliseconds(), math.MaxUint32)))
	}
	if everything || m.enqueueSeq != 0 {
		enqueueSeq = frame.Long(cmp.Or(m.enqueueSeq, m.seq))
	}
	if everything || m.state != active {
		state = frame.Int(int32(m.state))
	}
	header := frame.FieldsOf(m.header)
	b = frame.AppendComposite(b, wire.Header, header.At(headerDurable), header.At(headerPriority), ttl, nil, frame.Uint(m.failures))

	var token, lockedUntil wire.Value
	if withLock {
		lockedUntil = frame.Timestamp(m.lockedUntil)
		if withToken {
			token = frame.UUID(m.token)
		}
	}
	b = appendOverlaid(b, wire.DeliveryAnnotations, m.deliveryAnnotations, keyLockToken, token)
	b = appendOverlaid(b, wire.MessageAnnotations, m.annotations,
		keySequenceNumber, frame.Long(m.seq),
		keyEnqueueSequence, enqueueSeq,
		keyEnqueuedTime, frame.Timestamp(m.enqueued),
		keyLockedUntil, lockedUntil,
		keyMessageState, state)

	var properties [propCount]wire.Value
	copy(properties[:], frame.FieldsOf(m.properties))
	properties[propMessageID] = m.id
	if ttl != nil {
		properties[propAbsoluteExpiry] = frame.Timestamp(m.expiry())
		if frame.Fields(properties[:]).At(propCreationTime) == nil {
			properties[propCreationTime] = frame.Timestamp(m.enqueued)
		}
	}
	b = frame.AppendComposite(b, wire.Properties, properties[:]...)

	if m.modified != nil {
		b = appendOverlaid(b, wire.ApplicationProperties, m.applicationProperties, m.modified...)
	} else if m.applicationProperties != nil {
		b = frame.AppendSection(b, wire.ApplicationProperties, m.applicationProperties)
	}
	return append(b, m.tail...)
}

// appendOverlaid appends a map section, unless it would be empty.
func appendOverlaid(b []byte, code byte, base wire.Value, changes ...wire.Value) []byte {
	var room [16]wire.Value
	pairs := overlay(room[:0], frame.PairsOf(base), changes)
	if len(pairs) == 0 {
		return b
	}
	return frame.AppendMapSection(b, code, pairs...)
}

// overlay appends to dst the pairs of base and changes, the latter winning. A
// change whose value is nil only removes its key.
func overlay(dst, base, changes frame.Pairs) frame.Pairs {
	for i := 0; i < len(base); i += 2 {
		if key, ok := base[i].Bytes(); !ok || !hasKey(changes, key) {
			dst = append(dst, base[i], base[i+1])
		}
	}
	for i := 0; i < len(changes); i += 2 {
		if changes[i+1] != nil {
			dst = append(dst, changes[i], changes[i+1])
		}
	}
	return dst
}

func hasKey(pairs frame.Pairs, key []byte) bool {
	for i := 0; i < len(pairs); i += 2 {
		if k, _ := pairs[i].Bytes(); slices.Equal(k, key) {
			return true
		}
	}
	return false
}

// deliveryTag returns the token in the byte order of a .NET GUID, whose first
// three groups are little-endian.
func (t lockToken) deliveryTag() []byte {
	slices.Reverse(t[0:4])
	slices.Reverse(t[4:6])
	slices.Reverse(t[6:8])
	return t[:]
}
