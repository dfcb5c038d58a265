//go:build interop

package interop_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

type (
	annotated = azservicebus.AMQPAnnotatedMessage
	fields    = azservicebus.AMQPAnnotatedMessageProperties
	body      = azservicebus.AMQPAnnotatedMessageBody
)

// park disables "orders" and sends to it.
func (b *bench) park(message any) {
	b.Helper()
	b.primary.Break("orders", fakebus.Fault{Error: "com.microsoft:entity-disabled"})
	orders, err := b.pair.Entity("orders")
	require.NoError(b, err)
	if plain, ok := message.(*azservicebus.Message); ok {
		err = orders.SendMessage(b.ctx, plain, nil)
	} else {
		err = orders.SendAMQPAnnotatedMessage(b.ctx, message.(*annotated), nil)
	}
	require.NoError(b, err)
	require.Equal(b, 1, b.secondary.Depth(backlogQueue))
}

func TestJavaScriptGetsASyphonedMessageIntact(t *testing.T) {
	receive := []string{"receive", "orders"}
	for name, test := range map[string]struct {
		queue   fakebus.QueueOptions
		message any
		read    []string
		want    string
	}{
		"every field, from a session": {
			queue: fakebus.QueueOptions{RequiresSession: true},
			message: &azservicebus.Message{
				Body: []byte{0, 1, 0xfe, 0xff}, MessageID: new("order-17"), CorrelationID: new("cart-4"),
				SessionID: new("customer-9"), PartitionKey: new("customer-9"), Subject: new("placed"),
				ContentType: new("application/octet-stream"), To: new("warehouse"), ReplyTo: new("receipts"),
				ReplyToSessionID: new("till-2"), TimeToLive: new(90 * time.Minute),
				ScheduledEnqueueTime: new(time.Date(2020, 1, 2, 3, 4, 5, 678e6, time.UTC)),
			},
			read: []string{"receive", "orders", "customer-9"},
			want: `{
				"data": {"hex": "0001feff"}, "messageId": "order-17", "correlationId": "cart-4",
				"sessionId": "customer-9", "partitionKey": "customer-9", "subject": "placed",
				"contentType": "application/octet-stream", "to": "warehouse", "replyTo": "receipts",
				"replyToSessionId": "till-2", "timeToLive": 5400000, "state": "active",
				"scheduledEnqueueTimeUtc": {"date": "2020-01-02T03:04:05.678Z"},
				"annotations": {
					"x-opt-partition-key": "customer-9",
					"x-opt-scheduled-enqueue-time": {"date": "2020-01-02T03:04:05.678Z"}
				}
			}`,
		},
		"scheduled for later": {
			message: &azservicebus.Message{
				Body: []byte{1}, MessageID: new("later"), TimeToLive: new(time.Minute),
				ScheduledEnqueueTime: new(time.Date(2099, 1, 2, 3, 4, 5, 0, time.UTC)),
			},
			read: []string{"peek", "orders"},
			want: `{
				"data": {"hex": "01"}, "messageId": "later", "timeToLive": 60000, "state": "scheduled",
				"scheduledEnqueueTimeUtc": {"date": "2099-01-02T03:04:05.000Z"},
				"annotations": {"x-opt-scheduled-enqueue-time": {"date": "2099-01-02T03:04:05.000Z"}}
			}`,
		},
		"typed properties, one of them named like an alias": {
			message: &azservicebus.Message{Body: []byte{2}, MessageID: new("typed"), ApplicationProperties: map[string]any{
				"string": "größe", "bool": true, "null": nil, "int8": int8(-8), "uint16": uint16(65535),
				"int32": int32(-70000), "int64": int64(1) << 40, "float32": float32(0.5), "float64": -0.25,
				"bytes": []byte{0xca, 0xfe}, "uuid": amqp.UUID{0: 0xab, 15: 0xcd},
				"time": time.Date(2030, 6, 7, 8, 9, 10, 11e6, time.UTC), "x-ms-path": "the application's own",
			}},
			read: receive,
			want: `{
				"data": {"hex": "02"}, "messageId": "typed", "state": "active",
				"applicationProperties": {
					"string": "größe", "bool": true, "null": null, "int8": -8, "uint16": 65535,
					"int32": -70000, "int64": 1099511627776, "float32": 0.5, "float64": -0.25,
					"bytes": {"hex": "cafe"}, "uuid": {"hex": "ab0000000000000000000000000000cd"},
					"time": {"date": "2030-06-07T08:09:10.011Z"}, "x-ms-path": "the application's own"
				}
			}`,
		},
		"a value body, a numeric ID, an annotation and a footer": {
			message: &annotated{
				Body:               body{Value: map[string]any{"lines": []any{"tea", int32(2)}, "paid": false}},
				Properties:         &fields{MessageID: uint64(17), CorrelationID: []byte{0xbe, 0xef}},
				MessageAnnotations: map[any]any{"x-shop-region": "north"},
				Footer:             map[any]any{"x-shop-digest": "d41d"},
			},
			read: receive,
			want: `{
				"value": {"lines": ["tea", 2], "paid": false}, "messageId": 17, "correlationId": {"hex": "beef"},
				"annotations": {"x-shop-region": "north"}, "footer": {"x-shop-digest": "d41d"},
				"state": "active"
			}`,
		},
		"a sequence body and a UUID for an ID": {
			message: &annotated{
				Body:       body{Sequence: [][]any{{"tea", int64(2), true}}},
				Properties: &fields{MessageID: amqp.UUID{0: 1, 3: 4, 15: 0x10}, CorrelationID: uint64(4)},
			},
			read: receive,
			want: `{
				"sequence": ["tea", 2, true], "messageId": {"hex": "01000004000000000000000000000010"},
				"correlationId": 4, "state": "active"
			}`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newBench(t, &test.queue, true)
			b.park(test.message)
			b.primary.Mend("orders")
			b.awaitSyphon()
			require.JSONEq(t, test.want, b.node(b.primary, "read.js", test.read...))
		})
	}
}

func TestJavaScriptSeesTheAliasesOnAParkedMessage(t *testing.T) {
	b := newBench(t, nil, false)
	b.park(&azservicebus.Message{
		Body: []byte{3}, MessageID: new("order-18"), Subject: new("placed"),
		SessionID: new("customer-9"), TimeToLive: new(90 * time.Minute),
		ScheduledEnqueueTime:  new(time.Date(2099, 1, 2, 3, 4, 5, 678e6, time.UTC)),
		ApplicationProperties: map[string]any{"colour": "green"},
	})
	require.JSONEq(t, `{
		"data": {"hex": "03"}, "messageId": "order-18", "subject": "placed",
		"state": "active",
		"applicationProperties": {
			"colour": "green",
			"x-ms-path": "orders",
			"x-ms-sessionid": "customer-9",
			"x-ms-timetolive": 54000000000,
			"x-ms-scheduledenqueuetimeutc": {"date": "2099-01-02T03:04:05.678Z"}
		}
	}`, b.node(b.secondary, "read.js", "receive", backlogQueue))
	require.Zero(t, b.secondary.Depth(backlogQueue), "the script completed it")
}
