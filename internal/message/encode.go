package message

import (
	"errors"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/wire"
)

// descriptorSize is the length of what go-amqp writes before a section's value.
const descriptorSize = 3

// Encode returns the bytes that the SDK would send for m.
func Encode(m *Message) ([]byte, error) {
	p := m.Properties
	out := amqp.Message{
		Annotations:           m.MessageAnnotations,
		ApplicationProperties: m.ApplicationProperties,
		Data:                  m.Body.Data,
		DeliveryAnnotations:   m.DeliveryAnnotations,
		Footer:                m.Footer,
		Sequence:              m.Body.Sequence,
		Value:                 m.Body.Value,
		Properties: &amqp.MessageProperties{
			AbsoluteExpiryTime: p.AbsoluteExpiryTime, ContentEncoding: p.ContentEncoding,
			ContentType: p.ContentType, CorrelationID: p.CorrelationID, CreationTime: p.CreationTime,
			GroupID: p.GroupID, GroupSequence: p.GroupSequence, MessageID: p.MessageID, ReplyTo: p.ReplyTo,
			ReplyToGroupID: p.ReplyToGroupID, Subject: p.Subject, To: p.To, UserID: p.UserID,
		},
	}
	if out.Annotations == nil {
		out.Annotations = amqp.Annotations{}
	}
	if h := m.Header; h != nil {
		out.Header = &amqp.MessageHeader{
			DeliveryCount: h.DeliveryCount, Durable: h.Durable, FirstAcquirer: h.FirstAcquirer,
			Priority: h.Priority, TTL: h.TTL,
		}
	}
	return marshal(&out)
}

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
