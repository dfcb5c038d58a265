package fakebus_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

const maxTimeSpan = "P10675199DT2H48M5.4775807S"

func (b *bench) requireStatus(err error, want int) {
	b.Helper()
	var respErr *azcore.ResponseError
	require.ErrorAs(b, err, &respErr)
	require.Equal(b, want, respErr.StatusCode)
}

func (b *bench) create(name string, p admin.QueueProperties) error {
	_, err := b.admin.CreateQueue(b.ctx, name, &admin.CreateQueueOptions{Properties: &p})
	return err
}

func TestQueuePropertiesReadBackAsWritten(t *testing.T) {
	run(t, nil, func(b *bench) {
		const name = "Primary/x-servicebus-transfer/0"
		missing, err := b.admin.GetQueue(b.ctx, name, nil)
		require.NoError(b, err)
		require.Nil(b, missing)

		want := admin.QueueProperties{
			MaxSizeInMegabytes: new(int32(5120)), MaxDeliveryCount: new(int32(2147483647)), LockDuration: new("PT1M"),
			DefaultMessageTimeToLive: new(maxTimeSpan), AutoDeleteOnIdle: new(maxTimeSpan), UserMetadata: new("<a & b>"),
			DeadLetteringOnMessageExpiration: new(true), EnableBatchedOperations: new(true),
			RequiresSession: new(false), EnablePartitioning: new(false), RequiresDuplicateDetection: new(true),
			DuplicateDetectionHistoryTimeWindow: new("PT30S"), Status: new(admin.EntityStatusActive),
			MaxMessageSizeInKilobytes: new(int64(256)),
		}
		require.NoError(b, b.create(name, want))
		b.requireStatus(b.create(name, want), 409)
		got, err := b.admin.GetQueue(b.ctx, name, nil)
		require.NoError(b, err)
		assert.Equal(b, want, got.QueueProperties)
		assert.Equal(b, []string{name, "q"}, b.ns.Queues())
		assert.Equal(b, fakebus.Counts{AdminGets: 2, AdminPuts: 2}, b.ns.Counts(name))

		_, err = b.admin.DeleteQueue(b.ctx, name, nil)
		require.NoError(b, err)
		_, err = b.admin.DeleteQueue(b.ctx, name, nil)
		b.requireStatus(err, 404)
		_, err = b.admin.UpdateQueue(b.ctx, name, want, nil)
		b.requireStatus(err, 404)
	})
}

func TestInvalidNamesAndPropertiesAreRefused(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.requireStatus(b.create("-x", admin.QueueProperties{}), 400)
		b.requireStatus(b.create("x", admin.QueueProperties{LockDuration: new("PT6M")}), 400)
		b.requireStatus(b.create("x", admin.QueueProperties{DefaultMessageTimeToLive: new("soon")}), 400)
		_, err := b.admin.UpdateQueue(b.ctx, "q", admin.QueueProperties{RequiresSession: new(true)}, nil)
		b.requireStatus(err, 400)
	})
}

func TestBasicTierRefusesWhatItLacks(t *testing.T) {
	run(t, &fakebus.Options{Tier: fakebus.Basic}, func(b *bench) {
		b.requireStatus(b.create("x", admin.QueueProperties{AutoDeleteOnIdle: new(maxTimeSpan)}), 400)
		b.requireStatus(b.create("x", admin.QueueProperties{DefaultMessageTimeToLive: new("P14DT1S")}), 400)
		require.NoError(b, b.create("x", admin.QueueProperties{}))
		b.send("x", "a")
		assert.Equal(b, 14*24*time.Hour, b.ns.Messages("x")[0].Header.TTL)
		info, err := b.admin.GetNamespaceProperties(b.ctx, nil)
		require.NoError(b, err)
		assert.Equal(b, "Basic", info.SKU)
	})
}

func TestDisabledQueueRefusesSendsUntilEnabled(t *testing.T) {
	run(t, nil, func(b *bench) {
		send := b.warm()
		setStatus := func(status admin.EntityStatus) {
			q, err := b.admin.GetQueue(b.ctx, "q", nil)
			require.NoError(b, err)
			q.Status = &status
			_, err = b.admin.UpdateQueue(b.ctx, "q", q.QueueProperties, nil)
			require.NoError(b, err)
		}
		setStatus(admin.EntityStatusSendDisabled)
		b.requireCondition(send(), "com.microsoft:entity-disabled")
		b.requireCondition(b.try("q", &message{}), "com.microsoft:entity-disabled")
		b.receive(b.receiver(nil), 1)
		setStatus(admin.EntityStatusActive)
		require.NoError(b, send())
	})
}

func TestRuntimePropertiesCountEachState(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "deferred", "dead", "locked", "ready")
		require.NoError(b, b.try("q", &message{ScheduledEnqueueTime: new(time.Now().Add(time.Hour))}))
		r := b.receiver(nil)
		held := b.receive(r, 3)
		require.NoError(b, r.DeferMessage(b.ctx, held[0], nil))
		require.NoError(b, r.DeadLetterMessage(b.ctx, held[1], nil))
		got, err := b.admin.GetQueueRuntimeProperties(b.ctx, "q", nil)
		require.NoError(b, err)
		assert.EqualValues(b, 5, got.TotalMessageCount)
		assert.EqualValues(b, 2, got.ActiveMessageCount)
		assert.EqualValues(b, 1, got.DeadLetterMessageCount)
		assert.EqualValues(b, 1, got.ScheduledMessageCount)
		assert.Equal(b, 4, b.ns.Depth("q"))
	})
}

func TestListingPagesThroughQueuesOnly(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateQueue("a/b", nil)
		b.ns.CreateQueue("z", nil)
		_, err := b.admin.CreateTopic(b.ctx, "t", nil)
		require.NoError(b, err)
		_, err = b.admin.CreateSubscription(b.ctx, "t", "s", nil)
		require.NoError(b, err)
		subscriptions, err := b.admin.NewListSubscriptionsPager("t", nil).NextPage(b.ctx)
		require.NoError(b, err)
		assert.Equal(b, "s", subscriptions.Subscriptions[0].SubscriptionName)

		var names []string
		for pager := b.admin.NewListQueuesPager(&admin.ListQueuesOptions{MaxPageSize: 2}); pager.More(); {
			page, err := pager.NextPage(b.ctx)
			require.NoError(b, err)
			for _, q := range page.Queues {
				names = append(names, q.QueueName)
			}
		}
		assert.Equal(b, []string{"a/b", "q", "z"}, names)
	})
}

func TestInterceptorCanAnswerOrWinARace(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.InterceptAdmin(func(method, entity string) int {
			if method == http.MethodGet {
				return http.StatusForbidden
			}
			b.ns.CreateQueue(entity, nil)
			return 0
		})
		_, err := b.admin.GetQueue(b.ctx, "q", nil)
		b.requireStatus(err, 403)
		b.requireStatus(b.create("x", admin.QueueProperties{}), 409)
	})
}
