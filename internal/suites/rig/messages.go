package rig

import (
	"math"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

// FullBatch fills a batch with numbered messages of about the given size, and returns their bodies.
func (r *Rig) FullBatch(e *pairedns.EntitySender, size int) (*pairedns.MessageBatch, []string) {
	batch, err := e.NewMessageBatch(r.Ctx, nil)
	require.NoError(r, err)
	added := Numbered(strings.Repeat("x", size), 5000)
	for i, body := range added {
		if err := batch.AddMessage(Text(body), nil); err != nil {
			require.Same(r, azservicebus.ErrMessageTooLarge, err)
			return batch, added[:i]
		}
	}
	r.Fatal("the batch never filled")
	return nil, nil
}

var Kibibyte = make([]byte, 1024)

type (
	Annotated     = azservicebus.AMQPAnnotatedMessage
	AnnotatedBody = azservicebus.AMQPAnnotatedMessageBody
)

// AsSent returns what an entity on the primary holds, without the broker's stamps.
func (r *Rig) AsSent(entity string) (messages []*amqp.Message) {
	for _, encoded := range r.Primary.RawMessages(entity) {
		m := &amqp.Message{}
		require.NoError(r, m.UnmarshalBinary(encoded))
		messages = append(messages, m)
	}
	return messages
}

func EveryPropertyType() map[string]any {
	return map[string]any{
		"nil": nil, "bool": true, "int": -1, "int8": int8(-8), "int16": int16(-16), "int32": int32(-32), "int64": int64(math.MinInt64),
		"uint": uint(1), "uint8": uint8(8), "uint16": uint16(16), "uint32": uint32(32), "uint64": uint64(math.MaxUint64),
		"float32": float32(0.5), "float64": math.Inf(1), "string": "żółw", "empty": "", "bytes": []byte{0, 255},
		"time": time.UnixMilli(1234567890123), "uuid": amqp.UUID{1, 2}, "symbol": amqp.Symbol("symbol"), "pointer": new("pointed at"),
		"array": []int32{1, 2}, "strings": []string{"a"}, "list": []any{"a", amqp.Symbol("b"), nil}, "map": map[amqp.Symbol]any{"k": 1},
	}
}

func FullMessage() *Message {
	return &Message{
		ApplicationProperties: EveryPropertyType(), Body: []byte("body"), ContentType: new("text/plain"),
		CorrelationID: new("correlation"), MessageID: new("id"), PartitionKey: new("session"), ReplyTo: new("replies"),
		ReplyToSessionID: new("reply session"), ScheduledEnqueueTime: new(time.UnixMilli(4102444800123)),
		SessionID: new("session"), Subject: new("subject"), TimeToLive: new(36 * time.Hour), To: new("to"),
	}
}

func FullAnnotatedMessage() *Annotated {
	return &Annotated{
		ApplicationProperties: EveryPropertyType(),
		Body:                  AnnotatedBody{Data: [][]byte{[]byte("one"), {}, []byte("three")}},
		DeliveryAnnotations:   map[any]any{"hop": "one", "x-opt-lock-token": amqp.UUID{9}},
		DeliveryTag:           []byte("tag"),
		Footer:                map[any]any{"checksum": uint32(7), int64(3): "numbered"},
		Header:                &azservicebus.AMQPAnnotatedMessageHeader{Durable: true, Priority: 7, TTL: time.Hour},
		MessageAnnotations: map[any]any{
			"custom": amqp.Symbol("value"), "x-opt-partition-key": "group", "x-opt-deadletter-source": "elsewhere",
			amqp.Symbol("x-opt-scheduled-enqueue-time"): new(time.UnixMilli(4102444800000)),
		},
		Properties: &azservicebus.AMQPAnnotatedMessageProperties{
			AbsoluteExpiryTime: new(time.UnixMilli(4102448400000)), ContentEncoding: new("gzip"), ContentType: new("text/plain"),
			CorrelationID: amqp.UUID{3}, CreationTime: new(time.UnixMilli(1700000000000)), GroupID: new("group"),
			GroupSequence: new(uint32(5)), MessageID: uint64(42), ReplyTo: new("replies"), ReplyToGroupID: new("reply group"),
			Subject: new("subject"), To: new("to"), UserID: []byte("user"),
		},
	}
}

func Poisonous(m *amqp.Message) bool { return strings.HasPrefix(string(m.GetData()), "poison") }

// PoisonWith returns a message for "orders" with one property set, or removed by a nil value.
func PoisonWith(key string, value any) []byte {
	m := ParkedFor("orders", "poison")
	if m.ApplicationProperties[key] = value; value == nil {
		delete(m.ApplicationProperties, key)
	}
	encoded, _ := m.MarshalBinary()
	return encoded
}

func HasBody(body string) func(*amqp.Message) bool {
	return func(m *amqp.Message) bool { return string(m.GetData()) == body }
}
