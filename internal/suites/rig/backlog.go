package rig

import (
	"fmt"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
)

func (r *Rig) FirstQueueProperties() admin.QueueProperties {
	client, err := admin.NewClientFromConnectionString(r.Secondary.ConnectionString(), r.Secondary.AdminOptions())
	require.NoError(r, err)
	found, err := client.GetQueue(r.Ctx, FirstQueue, nil)
	require.NoError(r, err)
	return found.QueueProperties
}

func (r *Rig) QueuesInUse() (queues []string) {
	for _, queue := range r.Secondary.Queues() {
		if r.Secondary.Depth(queue) > 0 {
			queues = append(queues, queue)
		}
	}
	return queues
}

// PutKeyed parks a message for "orders" whose body starts with its PartitionKey.
func (r *Rig) PutKeyed(key string, n int) {
	m := ParkedFor("orders", fmt.Sprintf("%s %05d", key, n))
	m.Annotations, m.Properties = amqp.Annotations{"x-opt-partition-key": key}, &amqp.MessageProperties{MessageID: string(m.GetData())}
	r.Put(m)
}

func (r *Rig) RequireEachKeyInOrder(count int) {
	r.Helper()
	last := map[string]string{}
	for _, body := range r.Arrived("orders") {
		key, _, _ := strings.Cut(body, " ")
		require.Greater(r, body, last[key])
		last[key] = body
	}
	require.Equal(r, count, r.Primary.Depth("orders"))
}

const SecondQueue = "primary/x-servicebus-transfer/1"

// SoundQueue is the settings of a good backlog queue, with a change.
func SoundQueue(change func(*fakebus.QueueOptions)) *fakebus.QueueOptions {
	o := &fakebus.QueueOptions{MaxDeliveryCount: 1 << 30, DeadLetterExpired: true}
	change(o)
	return o
}

const LeaseQueue = "primary/x-pairedns-lease"

// Spread parks messages for "orders" evenly in the first so many backlog queues.
func (r *Rig) Spread(count, queues int) {
	all := names.Backlog("primary", queues)
	for _, queue := range all {
		r.Secondary.CreateQueue(queue, &fakebus.QueueOptions{MaxDeliveryCount: 1 << 30})
	}
	for i, body := range Numbered("parked", count) {
		encoded, err := ParkedFor("orders", body).MarshalBinary()
		require.NoError(r, err)
		require.NoError(r, r.Secondary.Put(all[i%queues], encoded))
	}
}
