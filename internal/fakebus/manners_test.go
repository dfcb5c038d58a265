package fakebus_test

import (
	"context"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func (b *bench) peek(from int64) []string {
	b.Helper()
	peeked, err := b.receiver(nil).PeekMessages(b.ctx, 10, &azservicebus.PeekMessagesOptions{FromSequenceNumber: &from})
	require.NoError(b, err)
	return bodies(peeked)
}

// operate makes a request of the queue's $management, and returns the reply's status.
func (b *bench) operate(operation string, arguments map[string]any) (status any, reply *amqp.Message) {
	reply = b.node(b.session(), "q/$management")(map[string]any{"operation": "com.microsoft:" + operation}, arguments)
	return reply.ApplicationProperties["statusCode"], reply
}

func TestIgnoredDrainIsNeverAnswered(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.SetManners(fakebus.Manners{IgnoreDrains: true})
		r, err := b.session().NewReceiver(b.ctx, "q", prefetch(-1))
		require.NoError(b, err)
		require.NoError(b, r.IssueCredit(5))
		require.ErrorIs(b, r.DrainCredit(b.within(9*time.Minute), nil), context.DeadlineExceeded)
	})
}

func TestStalledReceiversStayUpAndResume(t *testing.T) {
	run(t, nil, func(b *bench) {
		r, err := b.session().NewReceiver(b.ctx, "q", prefetch(5))
		require.NoError(b, err)
		b.ns.SetManners(fakebus.Manners{StallReceivers: true})
		b.send("q", "a")
		_, err = r.Receive(b.within(time.Hour), nil)
		require.ErrorIs(b, err, context.DeadlineExceeded)
		b.ns.SetManners(fakebus.Manners{})
		_, err = r.Receive(b.within(time.Second), nil)
		require.NoError(b, err)
	})
}

func TestThrottledSettlementsLeaveLocksThatCanBeRenewed(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a")
		r, err := b.session().NewReceiver(b.ctx, "q", &amqp.ReceiverOptions{SettlementMode: amqp.ReceiverSettleModeSecond.Ptr()})
		require.NoError(b, err)
		m, err := r.Receive(b.ctx, nil)
		require.NoError(b, err)
		tokens := []amqp.UUID{m.DeliveryAnnotations["x-opt-lock-token"].(amqp.UUID)}
		completion := map[string]any{"lock-tokens": tokens, "disposition-status": "completed"}

		b.ns.SetManners(fakebus.Manners{ThrottleSettlements: true})
		b.requireCondition(r.AcceptMessage(b.ctx, m), serverBusy)
		status, _ := b.operate("update-disposition", completion)
		assert.EqualValues(b, 503, status)
		status, _ = b.operate("renew-lock", map[string]any{"lock-tokens": tokens})
		assert.EqualValues(b, 200, status)
		assert.Equal(b, 2, b.ns.Counts("q").Throttled)

		b.ns.SetManners(fakebus.Manners{})
		status, _ = b.operate("update-disposition", completion)
		assert.EqualValues(b, 200, status)
	})
}

func TestOneBadTokenCanFailAWholeRequest(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.SetManners(fakebus.Manners{BadTokenFailsAll: true})
		b.send("q", "a")
		r := b.receiver(nil)
		held := b.receive(r, 1)[0]
		time.Sleep(50 * time.Second)
		for _, operation := range []string{"update-disposition", "renew-lock"} {
			status, _ := b.operate(operation, map[string]any{"lock-tokens": []amqp.UUID{held.LockToken, {1}}, "disposition-status": "completed"})
			assert.EqualValues(b, 410, status)
		}
		time.Sleep(10 * time.Second)
		assert.EqualValues(b, 2, b.receive(r, 1)[0].DeliveryCount)
		assert.Equal(b, time.Minute, time.Since(*held.EnqueuedTime).Truncate(time.Second))
	})
}

func TestPeeksCanBeStuckOrPartial(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a", "b", "c")
		b.ns.SetManners(fakebus.Manners{PartialPeeks: true})
		assert.Equal(b, []string{"b", "c"}, b.peek(2), "the queue is not partitioned")
		b.ns.CreateQueue("q", &fakebus.QueueOptions{Partitioned: true})
		b.send("q", "a", "b", "c")
		assert.Equal(b, []string{"a", "c"}, b.peek(0))
		b.ns.SetManners(fakebus.Manners{StuckPeeks: true})
		assert.Equal(b, []string{"a", "b", "c"}, b.peek(1<<62))
	})
}

func TestRecallCanLackItsTokenOrGive500(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a")
		r := b.receiver(nil)
		require.NoError(b, r.DeferMessage(b.ctx, b.receive(r, 1)[0], nil))
		recall := map[string]any{"sequence-numbers": []int64{1}, "receiver-settle-mode": uint32(1)}

		b.ns.SetManners(fakebus.Manners{RecallWithoutToken: true})
		_, reply := b.operate("receive-by-sequence-number", recall)
		entry := reply.Value.(map[string]any)["messages"].([]any)[0].(map[string]any)
		assert.NotContains(b, entry, "lock-token")
		assert.NotContains(b, string(entry["message"].([]byte)), "lock-token")

		for gives500, want := range map[bool]int{false: 404, true: 500} {
			b.ns.SetManners(fakebus.Manners{RecallGives500: gives500})
			status, reply := b.operate("receive-by-sequence-number", recall)
			assert.EqualValues(b, want, status, "it is locked")
			assert.EqualValues(b, "com.microsoft:message-not-found", reply.ApplicationProperties["errorCondition"])
		}
	})
}

func TestEnvelopeCanGiveItsTimesToTheWholeBatch(t *testing.T) {
	for applies, want := range map[bool][2]int{false: {1, 1}, true: {0, 0}} {
		run(t, nil, func(b *bench) {
			b.ns.SetManners(fakebus.Manners{EnvelopeApplies: applies})
			first := &message{TimeToLive: new(time.Minute), ScheduledEnqueueTime: new(time.Now().Add(time.Hour))}
			require.NoError(b, b.tryBatch(first, &message{}))
			counts, err := b.admin.GetQueueRuntimeProperties(b.ctx, "q", nil)
			require.NoError(b, err)
			time.Sleep(2 * time.Hour)
			assert.Equal(b, want, [2]int{int(counts.ActiveMessageCount), b.ns.Depth("q")})
		})
	}
}

func TestPlainMessageGetsNoNeedlessStamps(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a")
		m := b.receive(b.receiver(nil), 1)[0].RawAMQPMessage
		assert.Zero(b, m.Header.TTL)
		assert.Nil(b, m.Properties.AbsoluteExpiryTime)
		assert.Nil(b, m.Properties.CreationTime)
		assert.Len(b, m.MessageAnnotations, 3, "its number, when it was enqueued and when its lock ends")
	})
}
