package message

import (
	"errors"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/format/wire"
)

// descriptorSize is the length of what go-amqp writes before a section's value.
const descriptorSize = 3

// noAnnotations is the empty section that the SDK sends with a message that has none. It is only read.
var noAnnotations = amqp.Annotations{}

// ToAMQP returns m as the SDK would hand it to go-amqp. The two share their maps and bodies.
func ToAMQP(m *Message) *amqp.Message {
	p := m.Properties
	parts := &struct { // one allocation
		amqp.Message
		properties amqp.MessageProperties
	}{
		amqp.Message{
			Annotations: m.MessageAnnotations, DeliveryAnnotations: m.DeliveryAnnotations, Footer: m.Footer,
			ApplicationProperties: m.ApplicationProperties, Data: m.Body.Data, Sequence: m.Body.Sequence, Value: m.Body.Value,
		},
		amqp.MessageProperties{
			AbsoluteExpiryTime: p.AbsoluteExpiryTime, ContentEncoding: p.ContentEncoding,
			ContentType: p.ContentType, CorrelationID: p.CorrelationID, CreationTime: p.CreationTime,
			GroupID: p.GroupID, GroupSequence: p.GroupSequence, MessageID: p.MessageID, ReplyTo: p.ReplyTo,
			ReplyToGroupID: p.ReplyToGroupID, Subject: p.Subject, To: p.To, UserID: p.UserID,
		},
	}
	out := &parts.Message
	out.Properties = &parts.properties
	if out.Annotations == nil {
		out.Annotations = noAnnotations
	}
	if h := m.Header; h != nil {
		out.Header = &amqp.MessageHeader{
			DeliveryCount: h.DeliveryCount, Durable: h.Durable, FirstAcquirer: h.FirstAcquirer,
			Priority: h.Priority, TTL: h.TTL,
		}
	}
	return out
}

// Encode returns the bytes that the SDK would send for m.
func Encode(m *Message) ([]byte, error) { return marshal(ToAMQP(m)) }

// Size is the length of m on the wire. The error says why m cannot be encoded.
func Size(m *Message) (uint64, error) {
	// Data sections are counted, not copied.
	rest := *m
	rest.Body.Data = nil
	encoded, err := Encode(&rest)
	size := uint64(len(encoded))
	for _, data := range m.Body.Data {
		size += descriptorSize + variableSize(len(data))
	}
	return size, err
}

// EnvelopeSize is the size of the envelope of a batch that starts with m, which must encode.
func EnvelopeSize(m *Message) uint64 {
	envelope := *m
	envelope.Body = azservicebus.AMQPAnnotatedMessageBody{}
	size, _ := Size(&envelope)
	return size
}

func encodeValue(v any) (wire.Value, error) {
	encoded, err := marshal(&amqp.Message{Value: v})
	if err != nil {
		return nil, err
	}
	return encoded[descriptorSize:], nil
}

func marshal(m *amqp.Message) (encoded []byte, err error) {
	defer func() {
		if recover() != nil { // go-amqp follows pointers without looking
			err = errors.New("it holds a nil pointer")
		}
	}()
	return m.MarshalBinary()
}
