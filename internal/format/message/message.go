// Package message copies, checks, measures and decodes messages.
//
// Inside the library every message is an SDK annotated message that nothing modifies once it
// is built, so that an attempt may outlive the call that began it.
package message

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/google/uuid"
)

// Message is the one form that messages take inside the library.
type Message = azservicebus.AMQPAnnotatedMessage

// The annotations behind two fields of azservicebus.Message.
const (
	PartitionKey  = "x-opt-partition-key"
	ScheduledTime = "x-opt-scheduled-enqueue-time"
)

// MaxTTL is the longest TimeToLive that the header's 32 bits of milliseconds hold: 49.7 days.
const MaxTTL = math.MaxUint32 * time.Millisecond

var errNil = errors.New("the message is nil")

// FromPlain is [Bound.FromPlain] where the entity's limit is not known.
func FromPlain(m *azservicebus.Message) (*Message, error) { return Bound(0).FromPlain(m) }

// FromAnnotated is [Bound.FromAnnotated] where the entity's limit is not known.
func FromAnnotated(m *Message) (*Message, error) { return Bound(0).FromAnnotated(m) }

// FromPlain returns a checked copy of m, laid out as the SDK would send it, with a MessageID.
func (b Bound) FromPlain(m *azservicebus.Message) (*Message, error) {
	if m == nil {
		return nil, errNil
	}
	// One allocation for the parts that every message has.
	parts := &struct {
		message    Message
		properties azservicebus.AMQPAnnotatedMessageProperties
		data       [1][]byte
	}{}
	parts.data[0] = m.Body
	parts.properties = azservicebus.AMQPAnnotatedMessageProperties{
		ContentType: m.ContentType, GroupID: m.SessionID, ReplyTo: m.ReplyTo,
		ReplyToGroupID: m.ReplyToSessionID, Subject: m.Subject, To: m.To,
	}
	out := &parts.message
	out.Body.Data, out.Properties = parts.data[:], &parts.properties
	if m.MessageID != nil {
		out.Properties.MessageID = *m.MessageID
	}
	if m.CorrelationID != nil {
		out.Properties.CorrelationID = *m.CorrelationID
	}
	if m.TimeToLive != nil {
		out.Header = &azservicebus.AMQPAnnotatedMessageHeader{TTL: *m.TimeToLive}
	}
	if len(m.ApplicationProperties) > 0 {
		out.ApplicationProperties = m.ApplicationProperties
	}
	if m.PartitionKey != nil {
		out.MessageAnnotations = map[any]any{PartitionKey: *m.PartitionKey}
	}
	if m.ScheduledEnqueueTime != nil {
		Schedule(out, *m.ScheduledEnqueueTime)
	}
	if err := b.admit(out); err != nil {
		return nil, err
	}
	parts.data[0] = bytes.Clone(m.Body)
	return finish(out, &copier{})
}

// FromAnnotated returns a checked copy of m with a MessageID. It leaves out the delivery tag,
// which names one transfer on one link and is no part of the message.
func (b Bound) FromAnnotated(m *Message) (*Message, error) {
	if m == nil {
		return nil, errNil
	}
	if err := b.admit(m); err != nil {
		return nil, err
	}
	c := &copier{}
	out := &Message{
		ApplicationProperties: m.ApplicationProperties,
		Body:                  c.body(m.Body),
		DeliveryAnnotations:   m.DeliveryAnnotations,
		Footer:                m.Footer,
		Header:                copyOf(m.Header),
		MessageAnnotations:    m.MessageAnnotations,
		Properties:            copyOf(m.Properties),
	}
	if out.Properties == nil {
		out.Properties = &azservicebus.AMQPAnnotatedMessageProperties{}
	}
	return finish(out, c)
}

// finish replaces what m still shares with the caller, then checks it.
func finish(m *Message, c *copier) (*Message, error) {
	m.ApplicationProperties = c.properties(m.ApplicationProperties)
	m.DeliveryAnnotations = c.annotations("delivery annotation", m.DeliveryAnnotations)
	m.MessageAnnotations = c.annotations("annotation", m.MessageAnnotations)
	m.Footer = c.annotations("footer entry", m.Footer)
	c.fields(m.Properties)
	if c.err != nil {
		return nil, c.err
	}
	if id := m.Properties.MessageID; id == nil || id == "" {
		m.Properties.MessageID = uuid.NewString()
	}
	if m.Header != nil {
		if m.Header.TTL < 0 {
			return nil, fmt.Errorf("TimeToLive is negative: %s", m.Header.TTL)
		}
		m.Header.TTL = FitTTL(m.Header.TTL)
	}
	if err := Check(m); err != nil {
		return nil, err
	}
	return m, nil
}

// Schedule sets the ScheduledEnqueueTime of a message that is still being built.
func Schedule(m *Message, at time.Time) {
	if m.MessageAnnotations == nil {
		m.MessageAnnotations = map[any]any{}
	}
	m.MessageAnnotations[ScheduledTime] = at
}

// FitTTL brings a TimeToLive into the range that the header holds. Zero, for none, stays zero.
func FitTTL(ttl time.Duration) time.Duration {
	if ttl == 0 {
		return 0
	}
	return min(max(ttl, time.Millisecond), MaxTTL)
}

// Partition is what decides a message's partition, as far as a batch must agree on it.
func Partition(m *Message) string {
	if m.Properties.GroupID != nil {
		return *m.Properties.GroupID
	}
	key, _ := m.MessageAnnotations[PartitionKey].(string)
	return key
}

// HasKey reports whether m has a SessionID or a PartitionKey, even an empty one.
func HasKey(m *Message) bool {
	return m.Properties.GroupID != nil || m.MessageAnnotations[PartitionKey] != nil
}
