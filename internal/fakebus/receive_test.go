package fakebus_test

import (
	"bytes"
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestDeliveredMessageCarriesItsFieldsAndTheBrokersStamps(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.SetManners(fakebus.Manners{StampEverything: true})
		start := time.Now()
		body := bytes.Repeat([]byte("several frames "), 15000)
		require.NoError(b, b.try("Q", &message{Body: body, Subject: new("s"), ApplicationProperties: map[string]any{"n": int32(1)}}))

		r := b.receiver(nil)
		m := b.receive(r, 1)[0]
		assert.Equal(b, body, m.Body)
		assert.Equal(b, "s", *m.Subject)
		assert.Equal(b, map[string]any{"n": int32(1)}, m.ApplicationProperties)
		assert.NotEmpty(b, m.MessageID)
		assert.EqualValues(b, 1, *m.SequenceNumber)
		assert.EqualValues(b, 1, *m.EnqueuedSequenceNumber)
		assert.EqualValues(b, 1, m.DeliveryCount)
		assert.Equal(b, math.MaxUint32*time.Millisecond, *m.TimeToLive)
		assert.WithinDuration(b, start, *m.EnqueuedTime, 0)
		assert.WithinDuration(b, start, *m.RawAMQPMessage.Properties.CreationTime, 0)
		assert.WithinDuration(b, start.Add(time.Minute), *m.LockedUntil, 0)
		token, tag := m.LockToken, m.RawAMQPMessage.DeliveryTag
		assert.Equal(b, append([]byte{token[3], token[2], token[1], token[0], token[5], token[4], token[7], token[6]}, token[8:]...), tag)

		require.NoError(b, r.CompleteMessage(b.ctx, m, nil))
		assert.Equal(b, fakebus.Counts{Dials: 1, Attaches: 2, Transfers: 1, Sent: 1, ReceiveCalls: 1, Delivered: 1, Completed: 1}, b.ns.Counts(""))
		assert.Zero(b, b.ns.Depth("q"))
	})
}

func TestAbandonedMessageReturnsToItsPlace(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a", "b", "c")
		r := b.receiver(nil)
		first := b.receive(r, 2)[0]
		require.NoError(b, r.AbandonMessage(b.ctx, first, &azservicebus.AbandonMessageOptions{PropertiesToModify: map[string]any{"k": "v"}}))
		again := b.receive(r, 2)
		assert.Equal(b, []string{"a", "c"}, bodies(again))
		assert.EqualValues(b, 2, again[0].DeliveryCount)
		assert.Equal(b, "v", again[0].ApplicationProperties["k"])
	})
}

func TestLockOutlivesItsConnectionUntilItExpires(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a", "b")
		start := time.Now()
		held := b.receive(b.receiver(nil), 2)
		b.ns.DropConnections()
		synctest.Wait()

		b.connect(b.ns.ConnectionString())
		r := b.receiver(nil)
		require.NoError(b, r.CompleteMessage(b.ctx, &received{LockToken: held[0].LockToken}, nil))
		assert.Equal(b, []string{"b"}, bodies(b.receive(r, 1)))
		assert.Equal(b, time.Minute, time.Since(start))
	})
}

func TestRenewalExtendsALockAndAnExpiredOneIsLost(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a", "b")
		r := b.receiver(nil)
		held := b.receive(r, 2)
		time.Sleep(50 * time.Second)
		require.NoError(b, r.RenewMessageLock(b.ctx, held[0], nil))
		time.Sleep(50 * time.Second)
		require.NoError(b, r.CompleteMessage(b.ctx, held[0], nil))
		b.requireCode(r.CompleteMessage(b.ctx, held[1], nil), azservicebus.CodeLockLost)
		b.requireCode(r.RenewMessageLock(b.ctx, held[1], nil), azservicebus.CodeLockLost)
	})
}

func TestDeadLettersKeepTheirReasonAndCanBeReceived(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateQueue("q", &fakebus.QueueOptions{MaxDeliveryCount: 1})
		b.send("q", "a", "b")
		r := b.receiver(nil)
		held := b.receive(r, 2)
		require.NoError(b, r.AbandonMessage(b.ctx, held[1], nil))
		require.NoError(b, r.DeadLetterMessage(b.ctx, held[0], &azservicebus.DeadLetterOptions{Reason: new("why"), ErrorDescription: new("how")}))
		assert.Zero(b, b.ns.Depth("q"))
		assert.Len(b, b.ns.DeadLetters("q"), 2)

		dlq := b.receiver(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter})
		peeked, err := dlq.PeekMessages(b.ctx, 10, nil)
		require.NoError(b, err)
		assert.Equal(b, []string{"a", "b"}, bodies(peeked))
		dead := b.receive(dlq, 2)
		assert.Equal(b, "why", *dead[0].DeadLetterReason)
		assert.Equal(b, "how", *dead[0].DeadLetterErrorDescription)
		assert.Equal(b, "MaxDeliveryCountExceeded", *dead[1].DeadLetterReason)
		require.NoError(b, dlq.CompleteMessage(b.ctx, dead[0], nil))
		assert.Len(b, b.ns.DeadLetters("q"), 1)
	})
}

func TestDeferredMessageStaysDeferredUntilSettled(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a", "b")
		r := b.receiver(nil)
		require.NoError(b, r.DeferMessage(b.ctx, b.receive(r, 1)[0], nil))
		recall := func(numbers ...int64) ([]*received, error) { return r.ReceiveDeferredMessages(b.ctx, numbers, nil) }

		_, err := recall(1, 2)
		b.requireCode(err, azservicebus.CodeNotFound)
		got, err := recall(1)
		require.NoError(b, err, "the failed request must have locked nothing")
		assert.Equal(b, azservicebus.MessageStateDeferred, got[0].State)
		_, err = recall(1)
		b.requireCode(err, azservicebus.CodeNotFound)

		time.Sleep(time.Minute)
		got, err = recall(1)
		require.NoError(b, err)
		require.NoError(b, r.AbandonMessage(b.ctx, got[0], nil))
		assert.Equal(b, []string{"b"}, bodies(b.receive(r, 1)))
		got, err = recall(1)
		require.NoError(b, err)
		require.NoError(b, r.DeadLetterMessage(b.ctx, got[0], &azservicebus.DeadLetterOptions{Reason: new("why")}))
		assert.Equal(b, "why", b.ns.DeadLetters("q")[0].ApplicationProperties["DeadLetterReason"])
	})
}

func TestReceiveAndDeleteRemovesOnDelivery(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a", "b")
		b.receive(b.receiver(&azservicebus.ReceiverOptions{ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete}), 1)
		assert.Equal(b, 1, b.ns.Depth("q"))
	})
}

func TestPeekPagesAreBoundedByCountAndSize(t *testing.T) {
	run(t, nil, func(b *bench) {
		for range 300 {
			b.put([]byte("small"))
		}
		for range 6 {
			b.put(make([]byte, 250<<10))
		}
		r := b.receiver(nil)
		b.receive(r, 1)
		for _, want := range []int{250, 54, 2, 0} {
			page, err := r.PeekMessages(b.ctx, 1000, nil)
			require.NoError(b, err)
			assert.Len(b, page, want)
		}
		assert.Equal(b, 4, b.ns.Counts("q").Peeks)
	})
}

func TestTimeToLiveCountsFromTheScheduledTime(t *testing.T) {
	run(t, nil, func(b *bench) {
		_, err := b.admin.CreateQueue(b.ctx, "ttl", &admin.CreateQueueOptions{
			Properties: &admin.QueueProperties{DeadLetteringOnMessageExpiration: new(true)},
		})
		require.NoError(b, err)
		start := time.Now()
		require.NoError(b, b.try("ttl", &message{TimeToLive: new(time.Minute), ScheduledEnqueueTime: new(start.Add(time.Hour))}))
		assert.Equal(b, int32(2), b.ns.Messages("ttl")[0].Annotations["x-opt-message-state"])
		require.NoError(b, b.ns.WaitDepth(b.ctx, "ttl", 0))
		assert.Equal(b, time.Hour+time.Minute, time.Since(start))
		assert.Equal(b, "TTLExpiredException", b.ns.DeadLetters("ttl")[0].ApplicationProperties["DeadLetterReason"])
	})
}

func TestScheduledMessagesArriveOnTimeAndInOrderUnlessCancelled(t *testing.T) {
	run(t, nil, func(b *bench) {
		s, due := b.sender("q"), time.Now().Add(5*time.Minute)
		var messages []*message
		for _, body := range []string{"a", "b", "c", "d", "e"} {
			messages = append(messages, &message{Body: []byte(body)})
		}
		numbers, err := s.ScheduleMessages(b.ctx, messages, due, nil)
		require.NoError(b, err)
		require.NoError(b, s.CancelScheduledMessages(b.ctx, numbers[1:2], nil))
		b.requireCode(s.CancelScheduledMessages(b.ctx, numbers[1:2], nil), azservicebus.CodeNotFound)
		assert.Equal(b, []string{"a", "c", "d", "e"}, bodies(b.receive(b.receiver(nil), 4)))
		assert.WithinDuration(b, due, time.Now(), 0)
	})
}

func TestSessionIsHeldByOneReceiverAtATime(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateQueue("q", &fakebus.QueueOptions{RequiresSession: true})
		for _, id := range []string{"x", "", "x"} {
			require.NoError(b, b.try("q", &message{Body: []byte(id), SessionID: &id}))
		}
		x, err := b.client.AcceptSessionForQueue(b.ctx, "q", "x", nil)
		require.NoError(b, err)
		assert.WithinDuration(b, time.Now().Add(time.Minute), x.LockedUntil(), 0)
		assert.Equal(b, []string{"x", "x"}, bodies(b.receive(x, 2)))
		require.NoError(b, x.SetSessionState(b.ctx, []byte("state"), nil))
		require.NoError(b, x.RenewSessionLock(b.ctx, nil))

		_, err = b.client.AcceptSessionForQueue(b.ctx, "q", "x", nil)
		b.requireCondition(err, "com.microsoft:session-cannot-be-locked")
		next, err := b.client.AcceptNextSessionForQueue(b.ctx, "q", nil)
		require.NoError(b, err)
		assert.Empty(b, next.SessionID())
		_, err = b.client.AcceptNextSessionForQueue(b.within(10*time.Second), "q", nil)
		b.requireCode(err, azservicebus.CodeTimeout)

		require.NoError(b, x.Close(b.ctx))
		x, err = b.client.AcceptNextSessionForQueue(b.ctx, "q", nil)
		require.NoError(b, err)
		assert.Equal(b, []string{"x", "x"}, bodies(b.receive(x, 2)))
		state, err := x.GetSessionState(b.ctx, nil)
		require.NoError(b, err)
		assert.Equal(b, "state", string(state))

		time.Sleep(time.Minute)
		b.requireCode(x.RenewSessionLock(b.ctx, nil), azservicebus.CodeLockLost)
	})
}

func TestWaitingReceiverIsNeverIdleButASenderIs(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a")
		r := b.receiver(nil)
		require.NoError(b, r.CompleteMessage(b.ctx, b.receive(r, 1)[0], nil))
		_, err := r.ReceiveMessages(b.within(5*time.Hour), 1, nil)
		require.ErrorIs(b, err, context.DeadlineExceeded)
		connections, links := b.ns.Open()
		assert.Equal(b, 1, connections)
		assert.Equal(b, 1, links)
		assert.Equal(b, 2, b.ns.Counts("q").ReceiveCalls)
	})
}

func TestMoreMessagesThanTheSessionWindowArriveInOrder(t *testing.T) {
	run(t, nil, func(b *bench) {
		const n = 12000
		for range n {
			b.put(nil)
		}
		r, err := b.session().NewReceiver(b.ctx, "q", prefetch(n))
		require.NoError(b, err)
		for i := range int64(n) {
			m, err := r.Receive(b.ctx, nil)
			require.NoError(b, err)
			require.Equal(b, i+1, m.Annotations["x-opt-sequence-number"])
		}
	})
}
