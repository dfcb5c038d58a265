package fakebus_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestPartitionedNamespacePartitionsEveryEntity(t *testing.T) {
	for fromZero, want := range map[bool]int64{false: 1<<48 | 1, true: 1} {
		run(t, &fakebus.Options{Tier: fakebus.Premium, Partitioned: true, PartitionsFromZero: fromZero}, func(b *bench) {
			require.NoError(b, b.create("x", admin.QueueProperties{EnablePartitioning: new(false)}))
			for _, name := range []string{"q", "x"} {
				got, err := b.admin.GetQueue(b.ctx, name, nil)
				require.NoError(b, err)
				assert.True(b, *got.EnablePartitioning)
				b.send(name, "a")
				assert.Equal(b, want, b.ns.Messages(name)[0].Annotations["x-opt-sequence-number"])
			}
		})
	}
	run(t, &fakebus.Options{Tier: fakebus.Premium}, func(b *bench) {
		b.requireStatus(b.create("x", admin.QueueProperties{EnablePartitioning: new(true)}), 400)
	})
}

func TestDeadPartitionFailsItsKeysAndDelaysSomeOfTheUnkeyed(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateQueue("q", &fakebus.QueueOptions{Partitioned: true})
		b.ns.BreakPartition("q", "dead")
		b.requireCondition(b.try("q", &message{PartitionKey: new("dead")}), amqp.ErrCondInternalError)
		b.requireCondition(b.try("q", &message{SessionID: new("dead")}), amqp.ErrCondInternalError)
		require.NoError(b, b.try("q", &message{PartitionKey: new("alive")}))

		start := time.Now()
		b.send("q", make([]string, 17)...)
		assert.Equal(b, 30*time.Second, time.Since(start))
		assert.Equal(b, 18, b.ns.Depth("q"))

		b.ns.Mend("q")
		require.NoError(b, b.try("q", &message{PartitionKey: new("dead")}))
	})
}
