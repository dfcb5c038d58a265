package fakebus_test

import (
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func ping() *message {
	return &message{ContentType: new("application/vnd.ms-servicebus-ping"), TimeToLive: new(time.Second)}
}

func TestBadMessagesGetTheServicesConditions(t *testing.T) {
	long, large := strings.Repeat("x", 129), strings.Repeat("x", 30<<10)
	for name, tc := range map[string]struct {
		queue   fakebus.QueueOptions
		message message
		want    amqp.ErrCond
	}{
		"long MessageID":    {message: message{MessageID: &long}, want: "com.microsoft:argument-out-of-range"},
		"long SessionID":    {message: message{SessionID: &long}, want: "com.microsoft:argument-out-of-range"},
		"long PartitionKey": {message: message{PartitionKey: &long}, want: "com.microsoft:argument-out-of-range"},
		"large property": {
			message: message{ApplicationProperties: map[string]any{"a": large + large}}, want: amqp.ErrCondInternalError,
		},
		"large properties": {
			message: message{ApplicationProperties: map[string]any{"a": large, "b": large, "c": large}}, want: amqp.ErrCondInternalError,
		},
		"large with the system's": {
			message: message{ApplicationProperties: map[string]any{"a": large, "b": large}, Subject: &large}, want: amqp.ErrCondInternalError,
		},
		"no SessionID":           {fakebus.QueueOptions{RequiresSession: true}, message{}, amqp.ErrCondNotAllowed},
		"ping with no SessionID": {fakebus.QueueOptions{RequiresSession: true}, *ping(), amqp.ErrCondNotAllowed},
		"full queue":             {fakebus.QueueOptions{MaxSizeBytes: 1000}, message{Body: []byte(large)}, amqp.ErrCondResourceLimitExceeded},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, nil, func(b *bench) {
				b.ns.CreateQueue("q", &tc.queue)
				b.requireCondition(b.try("q", &tc.message), tc.want)
				assert.Zero(b, b.ns.Depth("q"))
			})
		})
	}
}

func TestMissingEntityRefusesTheTokenAndTheAttach(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.requireCode(b.try("other", &message{}), azservicebus.CodeNotFound)
		_, err := b.session().NewSender(b.ctx, "other", nil)
		b.requireCondition(err, amqp.ErrCondNotFound)
	})
}

func TestSizeLimitFollowsTheTier(t *testing.T) {
	run(t, nil, func(b *bench) {
		assert.ErrorIs(b, b.try("q", &message{Body: make([]byte, 256<<10)}), azservicebus.ErrMessageTooLarge)
	})
	run(t, &fakebus.Options{Tier: fakebus.Premium, MaxMessageSize: 4 << 20}, func(b *bench) {
		big := &message{Body: make([]byte, 2<<20)}
		require.NoError(b, b.try("q", big))
		batch, err := b.sender("q").NewMessageBatch(b.ctx, nil)
		require.NoError(b, err)
		assert.ErrorIs(b, batch.AddMessage(big, nil), azservicebus.ErrMessageTooLarge)

		s := b.sender("q")
		batch, err = s.NewMessageBatch(b.ctx, &azservicebus.MessageBatchOptions{MaxBytes: 4 << 20})
		require.NoError(b, err)
		require.NoError(b, batch.AddMessage(big, nil))
		b.requireCondition(s.SendMessageBatch(b.ctx, batch, nil), amqp.ErrCondMessageSizeExceeded)
	})
}

func TestBatchIsStoredWholeOrNotAtAll(t *testing.T) {
	run(t, &fakebus.Options{Tier: fakebus.Premium}, func(b *bench) {
		require.Error(b, b.tryBatch(&message{}, &message{MessageID: new(strings.Repeat("x", 129))}))
		many := make([]*message, 4501)
		for i := range many {
			many[i] = &message{}
		}
		b.requireCondition(b.tryBatch(many...), amqp.ErrCondInternalError)
		assert.Zero(b, b.ns.Depth("q"))
		require.NoError(b, b.tryBatch(many[1:]...))
		assert.Equal(b, 4500, b.ns.Depth("q"))
	})
}

func TestPartitionedBatchMustShareOneKey(t *testing.T) {
	run(t, nil, func(b *bench) {
		x, y := &message{PartitionKey: new("x")}, &message{SessionID: new("y")}
		b.ns.CreateQueue("q", &fakebus.QueueOptions{Partitioned: true})
		b.requireCondition(b.tryBatch(x, y), amqp.ErrCondNotAllowed)
		require.NoError(b, b.tryBatch(&message{}, &message{}))

		b.ns.CreateQueue("q", &fakebus.QueueOptions{Partitioned: true, DuplicateDetection: true})
		b.requireCondition(b.tryBatch(&message{}, &message{}), amqp.ErrCondNotAllowed)
		require.NoError(b, b.tryBatch(x, x))
	})
}

func TestDuplicatesAreDroppedForTenMinutes(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateQueue("q", &fakebus.QueueOptions{DuplicateDetection: true})
		sendAll := func() {
			s := b.sender("q")
			for _, id := range []any{"1", uint64(1), []byte("1"), amqp.UUID{1}} {
				require.NoError(b, s.SendAMQPAnnotatedMessage(b.ctx, &azservicebus.AMQPAnnotatedMessage{
					Properties: &azservicebus.AMQPAnnotatedMessageProperties{MessageID: id},
				}, nil))
			}
		}
		sendAll()
		time.Sleep(9 * time.Minute)
		sendAll()
		assert.Equal(b, 4, b.ns.Depth("q"))
		time.Sleep(time.Minute)
		sendAll()
		assert.Equal(b, 8, b.ns.Depth("q"))
	})
}

func TestPingsAreSwallowedUnlessDeliveryIsAskedFor(t *testing.T) {
	for deliver, depth := range map[bool]int{false: 0, true: 1} {
		run(t, &fakebus.Options{DeliverPings: deliver}, func(b *bench) {
			require.NoError(b, b.try("q", ping()))
			assert.Equal(b, depth, b.ns.Depth("q"))
			assert.Equal(b, fakebus.Counts{Attaches: 1, Transfers: 1, Pings: 1}, b.ns.Counts("q"))
		})
	}
}

func TestTopicCopiesToEachSubscription(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateTopic("t", nil)
		b.ns.CreateSubscription("t", "plain", nil)
		b.ns.CreateSubscription("t", "sessions", &fakebus.QueueOptions{RequiresSession: true})
		b.send("t", "a")
		r, err := b.client.NewReceiverForSubscription("t", "plain", nil)
		require.NoError(b, err)
		assert.Equal(b, []string{"a"}, bodies(b.receive(r, 1)))
		assert.Zero(b, b.ns.Depth("t/Subscriptions/sessions"))
		assert.Len(b, b.ns.DeadLetters("t/Subscriptions/sessions"), 1)
		b.requireCondition(b.try("t/Subscriptions/plain", &message{}), amqp.ErrCondNotAllowed)
	})
}

func TestDeletedQueueDetachesItsLinksAndRestartsItsNumbers(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a", "b")
		b.ns.Delete("q")
		_, links := b.ns.Open()
		assert.Zero(b, links)
		assert.Empty(b, b.ns.Queues())
		b.ns.CreateQueue("q", nil)
		b.send("q", "c")
		assert.Equal(b, int64(1), b.ns.Messages("q")[0].Annotations["x-opt-sequence-number"])
	})
}
