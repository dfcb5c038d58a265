package alias

import (
	"time"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/format/wire"
)

const (
	reasonStamp      = "DeadLetterReason"
	descriptionStamp = "DeadLetterErrorDescription"
	sequenceStamp    = "x-opt-sequence-number"
	enqueuedStamp    = "x-opt-enqueued-time"
	lockedStamp      = "x-opt-locked-until"
	stateStamp       = "x-opt-message-state"

	stateDeferred  = 1
	stateScheduled = 2
)

// What the secondary writes on a message.
var (
	stampedProperties  = []string{reasonStamp, descriptionStamp}
	stampedAnnotations = []string{
		sequenceStamp, enqueuedStamp, lockedStamp, stateStamp, "x-opt-enqueue-sequence-number",
		"x-opt-deadletter-source", "x-opt-lock-token", "x-opt-partition-id", "x-opt-offset",
	}
)

// Unstamp removes from m, in place, what the secondary wrote on it. What is left is the message
// as parked, fit to be put in a backlog queue again.
func Unstamp(m *message.Message) {
	for _, name := range stampedProperties {
		delete(m.ApplicationProperties, name)
	}
	for _, name := range stampedAnnotations {
		delete(m.MessageAnnotations, name)
		delete(m.DeliveryAnnotations, name)
	}
	if m.Header != nil {
		m.Header.TTL, m.Header.DeliveryCount = 0, 0
	}
	// Together these two spell the backlog queue's TimeToLive.
	if m.Properties.AbsoluteExpiryTime != nil {
		m.Properties.AbsoluteExpiryTime, m.Properties.CreationTime = nil, nil
	}
}

// PartitionSize is how many sequence numbers a partition has. Their top 16 bits name it.
const PartitionSize = 1 << 48

// A Label is what can be read off the outside of a message in a backlog queue.
type Label struct {
	Path        string // unchecked; empty if there is none
	MessageID   string // empty unless the ID is text
	Key         string // the SessionID or else the PartitionKey, as [names.SessionKey] gives it: messages that share one have an order
	Sequence    int64
	Enqueued    time.Time
	LockedUntil time.Time // of a delivery; a peek shows no lock
	Deferred    bool
	Scheduled   bool // in the backlog queue itself, which only another writer would do
	ForLater    bool // it is to be scheduled on the primary
	Reason      string
	Description string
}

// ReadLabel reads as much as it can of a message that may not decode as a whole.
func ReadLabel(encoded []byte) (l Label) {
	for section, err := range message.Sections(encoded) {
		if err != nil {
			break
		}
		items, _ := section.Value.Items()
		switch section.Code {
		case wire.Properties:
			if len(items) > 0 {
				l.MessageID = read[string](items[0])
			}
			const groupID = 10
			if len(items) > groupID && !items[groupID].IsNull() {
				l.Key = names.SessionKey(read[string](items[groupID]))
			}
		case wire.MessageAnnotations, wire.ApplicationProperties:
			for i := 0; i+1 < len(items); i += 2 {
				key, _ := items[i].Bytes()
				if section.Code == wire.MessageAnnotations {
					l.readAnnotation(key, items[i+1])
				} else {
					l.readProperty(key, items[i+1])
				}
			}
		}
	}
	return l
}

func (l *Label) readAnnotation(key []byte, v wire.Value) {
	switch string(key) {
	case sequenceStamp:
		l.Sequence = read[int64](v)
	case enqueuedStamp:
		l.Enqueued = read[time.Time](v)
	case lockedStamp:
		l.LockedUntil = read[time.Time](v)
	case stateStamp:
		state, _ := message.DecodeValue(v)
		l.Deferred = state == int32(stateDeferred) || state == int64(stateDeferred)
		l.Scheduled = state == int32(stateScheduled) || state == int64(stateScheduled)
	case orderedMark:
		l.Key = SharedKey
	case message.PartitionKey:
		l.readKey(v)
	}
}

func (l *Label) readProperty(key []byte, v wire.Value) {
	switch string(key) {
	case pathAlias:
		l.Path = read[string](v)
	case sessionAlias:
		l.readKey(v)
	case scheduledAlias:
		l.ForLater = true
	case reasonStamp:
		l.Reason = read[string](v)
	case descriptionStamp:
		l.Description = read[string](v)
	}
}

func (l *Label) readKey(v wire.Value) {
	if l.Key != SharedKey { // which only an empty key can be beside
		l.Key = names.SessionKey(read[string](v))
	}
}

// read returns the zero T for a value of another type.
func read[T string | int64 | time.Time](v wire.Value) T {
	decoded, _ := message.DecodeValue(v)
	typed, _ := decoded.(T)
	return typed
}
