package fakebus_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestQueueOptionsShowInTheDescription(t *testing.T) {
	run(t, &fakebus.Options{Tier: fakebus.Premium}, func(b *bench) {
		b.ns.CreateQueue("x", &fakebus.QueueOptions{
			DeadLetterExpired: true, AutoDeleteOnIdle: time.Hour, ForwardTo: "q", ForwardDeadLettersTo: "dead",
			Status: admin.EntityStatusReceiveDisabled, MaxDeliveryCount: 3, MaxMessageSize: 2 << 20,
		})
		got, err := b.admin.GetQueue(b.ctx, "x", nil)
		require.NoError(b, err)
		assert.True(b, *got.DeadLetteringOnMessageExpiration)
		assert.Equal(b, "PT60M", *got.AutoDeleteOnIdle)
		assert.Equal(b, "sb://test.servicebus.invalid/q", *got.ForwardTo)
		assert.Equal(b, "sb://test.servicebus.invalid/dead", *got.ForwardDeadLetteredMessagesTo)
		assert.Equal(b, admin.EntityStatusReceiveDisabled, *got.Status)
		assert.EqualValues(b, 3, *got.MaxDeliveryCount)
		assert.EqualValues(b, 2048, *got.MaxMessageSizeInKilobytes)
	})
}

func TestOnlyAPremiumQueueCanBeRaisedTo100MB(t *testing.T) {
	sized := func(kilobytes int64) admin.QueueProperties {
		return admin.QueueProperties{MaxMessageSizeInKilobytes: &kilobytes}
	}
	run(t, nil, func(b *bench) { b.requireStatus(b.create("x", sized(1024)), 400) })
	run(t, &fakebus.Options{Tier: fakebus.Premium}, func(b *bench) {
		b.requireStatus(b.create("x", sized(102401)), 400)
		b.requireStatus(b.create("x", sized(256)), 400)
		require.NoError(b, b.create("x", sized(102400)))
		for name, want := range map[string]uint64{"q": 1 << 20, "x": 100 << 20} {
			s, err := b.session().NewSender(b.ctx, name, nil)
			require.NoError(b, err)
			assert.Equal(b, want, s.MaxMessageSize())
		}
		require.NoError(b, b.try("x", &message{Body: make([]byte, 2<<20)}))
	})
}

func TestQueueCapsTheTimeToLiveAndDropsWhatExpires(t *testing.T) {
	for deadLetter, want := range map[bool]int{false: 0, true: 1} {
		run(t, nil, func(b *bench) {
			b.ns.CreateQueue("q", &fakebus.QueueOptions{DefaultTTL: time.Hour, DeadLetterExpired: deadLetter})
			require.NoError(b, b.try("q", &message{TimeToLive: new(2 * time.Hour)}))
			time.Sleep(time.Hour)
			assert.Zero(b, b.ns.Depth("q"))
			assert.Len(b, b.ns.DeadLetters("q"), want)
		})
	}
}

func TestOneExpiryTakesItsWholeSession(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateQueue("q", &fakebus.QueueOptions{RequiresSession: true})
		require.NoError(b, b.tryBatch(&message{SessionID: new("a")}, &message{SessionID: new("b")},
			&message{SessionID: new("a"), TimeToLive: new(time.Second)}, &message{SessionID: new("a")}))
		time.Sleep(time.Second)
		left := b.ns.Messages("q")
		require.Len(b, left, 1)
		assert.Equal(b, "b", *left[0].Properties.GroupID)
	})
}

func TestAbandoningADeadLetterDoesNotCount(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a")
		r := b.receiver(nil)
		require.NoError(b, r.DeadLetterMessage(b.ctx, b.receive(r, 1)[0], nil))
		r = b.receiver(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter})
		require.NoError(b, r.AbandonMessage(b.ctx, b.receive(r, 1)[0], nil))
		assert.EqualValues(b, 1, b.receive(r, 1)[0].DeliveryCount)
	})
}

func TestIdleQueueIsDeletedWithItsMessages(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.requireStatus(b.create("x", admin.QueueProperties{AutoDeleteOnIdle: new("PT1M")}), 400)
		b.ns.CreateQueue("q", &fakebus.QueueOptions{AutoDeleteOnIdle: time.Hour})
		for _, use := range []func(){func() { b.send("q", "a") }, func() { b.peek(0) }} {
			b.connect(b.ns.ConnectionString()) // the last connection has idled out
			use()
			time.Sleep(59 * time.Minute)
			assert.Equal(b, 1, b.ns.Depth("q"))
		}
		time.Sleep(time.Minute)
		assert.Empty(b, b.ns.Queues())
	})
}

func TestForwardingMovesMessagesOrDeadLettersThem(t *testing.T) {
	run(t, nil, func(b *bench) {
		for _, target := range []string{"sb://" + b.ns.Host() + "/missing", "sb://other.servicebus.invalid/q"} {
			b.requireStatus(b.create("x", admin.QueueProperties{ForwardTo: &target}), 400)
		}
		require.NoError(b, b.create("x", admin.QueueProperties{ForwardTo: new("sb://" + b.ns.Host() + "/q")}))
		b.send("x", "a")
		assert.Equal(b, []string{"a"}, b.peek(0))
		assert.Zero(b, b.ns.Depth("x"))
		_, err := b.session().NewReceiver(b.ctx, "x", nil)
		b.requireCondition(err, amqp.ErrCondNotAllowed)

		b.ns.CreateQueue("x", &fakebus.QueueOptions{ForwardDeadLettersTo: "q", DefaultTTL: time.Minute, DeadLetterExpired: true})
		b.send("x", "b")
		time.Sleep(time.Minute)
		assert.Empty(b, b.ns.DeadLetters("x"))
		assert.Equal(b, "TTLExpiredException", b.ns.Messages("q")[1].ApplicationProperties["DeadLetterReason"])

		for _, target := range []string{"q", "missing"} {
			b.ns.CreateQueue("q", &fakebus.QueueOptions{ForwardTo: target})
			b.send("q", "c")
			counts, err := b.admin.GetQueueRuntimeProperties(b.ctx, "q", nil)
			require.NoError(b, err)
			assert.EqualValues(b, 1, counts.TransferDeadLetterMessageCount)
			stuck := b.receive(b.receiver(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueTransfer}), 1)[0]
			assert.Equal(b, "ForwardingFailed", *stuck.DeadLetterReason)
		}
	})
}
