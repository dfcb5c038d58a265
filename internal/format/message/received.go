package message

import (
	"maps"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/format/wire"
)

// Received reads a delivery as the SDK's receiver does, except that a property of an unexpected
// type leaves its field unset where the SDK panics. The lock token and the tag are the caller's to set.
// The body shares memory with encoded.
func Received(encoded []byte) (*azservicebus.ReceivedMessage, error) {
	var in amqp.Message
	rest, body := cutBody(encoded)
	if err := Unmarshal(&in, rest); err != nil {
		return nil, err
	}
	if body != nil {
		in.Data = append(in.Data, body)
	}
	raw := &Message{
		ApplicationProperties: in.ApplicationProperties, MessageAnnotations: in.Annotations,
		DeliveryAnnotations: in.DeliveryAnnotations, Footer: in.Footer,
		Body: azservicebus.AMQPAnnotatedMessageBody{Data: in.Data, Sequence: in.Sequence, Value: in.Value},
	}
	copyFields(raw, &in)
	m := &azservicebus.ReceivedMessage{
		RawAMQPMessage:             raw,
		ApplicationProperties:      maps.Clone(in.ApplicationProperties),
		DeadLetterReason:           optional[string](in.ApplicationProperties["DeadLetterReason"]),
		DeadLetterErrorDescription: optional[string](in.ApplicationProperties["DeadLetterErrorDescription"]),
		DeadLetterSource:           optional[string](in.Annotations["x-opt-deadletter-source"]),
		PartitionKey:               optional[string](in.Annotations["x-opt-partition-key"]),
		SequenceNumber:             optional[int64](in.Annotations["x-opt-sequence-number"]),
		EnqueuedSequenceNumber:     optional[int64](in.Annotations["x-opt-enqueue-sequence-number"]),
		EnqueuedTime:               optional[time.Time](in.Annotations["x-opt-enqueued-time"]),
		ScheduledEnqueueTime:       optional[time.Time](in.Annotations["x-opt-scheduled-enqueue-time"]),
		LockedUntil:                optional[time.Time](in.Annotations["x-opt-locked-until"]),
	}
	if len(in.Data) == 1 {
		m.Body = in.Data[0]
	}
	if p := in.Properties; p != nil {
		m.MessageID, _ = p.MessageID.(string)
		m.CorrelationID = optional[string](p.CorrelationID)
		m.ContentType, m.Subject, m.To, m.ReplyTo = p.ContentType, p.Subject, p.To, p.ReplyTo
		m.SessionID, m.ReplyToSessionID = p.GroupID, p.ReplyToGroupID
	}
	if h := in.Header; h != nil {
		m.DeliveryCount, m.TimeToLive = h.DeliveryCount+1, &h.TTL // the header counts earlier deliveries
		if m.EnqueuedTime != nil {
			m.ExpiresAt = new(m.EnqueuedTime.Add(h.TTL))
		}
	}
	switch in.Annotations["x-opt-message-state"] {
	case int32(1), int64(1):
		m.State = azservicebus.MessageStateDeferred
	case int32(2), int64(2):
		m.State = azservicebus.MessageStateScheduled
	}
	return m, nil
}

// cutBody splits off a data section that ends a message, which saves go-amqp copying it.
func cutBody(encoded []byte) (rest, body []byte) {
	var last Section
	for section, err := range Sections(encoded) {
		if last = section; err != nil {
			return encoded, nil
		}
	}
	if body, _ := last.Value.Bytes(); last.Code == wire.Data && len(body) > 0 {
		return encoded[:len(encoded)-len(last.Whole)], body
	}
	return encoded, nil
}

// copyFields gives m the header and the properties of in, where it has them.
func copyFields(m *Message, in *amqp.Message) {
	if h := in.Header; h != nil {
		m.Header = &azservicebus.AMQPAnnotatedMessageHeader{
			DeliveryCount: h.DeliveryCount, Durable: h.Durable, FirstAcquirer: h.FirstAcquirer,
			Priority: h.Priority, TTL: h.TTL,
		}
	}
	if p := in.Properties; p != nil {
		m.Properties = &azservicebus.AMQPAnnotatedMessageProperties{
			AbsoluteExpiryTime: p.AbsoluteExpiryTime, ContentEncoding: p.ContentEncoding,
			ContentType: p.ContentType, CorrelationID: p.CorrelationID, CreationTime: p.CreationTime,
			GroupID: p.GroupID, GroupSequence: p.GroupSequence, MessageID: p.MessageID, ReplyTo: p.ReplyTo,
			ReplyToGroupID: p.ReplyToGroupID, Subject: p.Subject, To: p.To, UserID: p.UserID,
		}
	}
}

func optional[T any](value any) *T {
	if typed, ok := value.(T); ok {
		return new(typed)
	}
	return nil
}
