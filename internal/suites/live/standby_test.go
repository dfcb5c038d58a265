package live_test

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

// bothSides makes a queue on each namespace, and a Receiver of the two.
func (r *rig) bothSides(properties admin.QueueProperties) (queue string, receiver *pairedns.Receiver) {
	queue = r.name + "-orders"
	r.primary.create(queue, properties)
	r.secondary.create(queue, properties)
	receiver, err := pairedns.NewReceiverForQueue(r.primary.factory, r.secondary.factory, queue, nil)
	require.NoError(r, err)
	r.finally(receiver.Close)
	return queue, receiver
}

// next receives one message, which must have the given ID.
func (r *rig) next(receiver *pairedns.Receiver, id string) *received {
	r.Helper()
	messages, err := receiver.ReceiveMessages(r.ctx, 1, nil)
	require.NoError(r, err)
	require.Equal(r, []string{id}, idsOf(messages))
	return messages[0]
}

func standby(r *rig) {
	queue, receiver := r.bothSides(admin.QueueProperties{})
	sender, err := pairedns.PairNamespace(r.ctx, r.primary.factory, pairedns.SendAvailabilityOptions{
		Secondary: r.secondary.factory, StandbyEntities: []string{queue},
		SkipProvisioning: true, BacklogQueueCount: 1, CheckInterval: -1, // with no backlog, only the standby can take a message
		PingPrimaryInterval: r.poll, AttemptTimeout: requestTimeout, Logger: slog.New(slog.NewTextHandler(r.Output(), nil)),
	})
	require.NoError(r, err)
	r.finally(sender.Close)
	p := &pair{rig: r, sender: sender, queue: queue}
	p.entity, err = sender.Entity(queue)
	require.NoError(r, err)
	pass := func(id string, want pairedns.Side) {
		p.send(text(id))
		m := r.next(receiver, id)
		assert.Equal(r, want, receiver.SideOf(m), id)
		assert.Empty(r, m.ApplicationProperties, "a standby's message has no aliases")
		require.NoError(r, receiver.RenewMessageLock(r.ctx, m, nil))
		require.NoError(r, receiver.CompleteMessage(r.ctx, m, nil))
	}

	pass("before", pairedns.SidePrimary)
	var got []*received
	for fillers := p.disable(); len(got) < len(fillers); {
		messages, err := receiver.ReceiveMessages(r.ctx, 10, nil)
		require.NoError(r, err)
		for _, m := range messages {
			require.NoError(r, receiver.CompleteMessage(r.ctx, m, nil))
		}
		if got = append(got, messages...); len(got) >= len(fillers) {
			require.ElementsMatch(r, fillers, idsOf(got))
		}
	}
	pass("during", pairedns.SideSecondary)
	p.enable()
	pass("after", pairedns.SidePrimary)
	assert.Empty(r, r.secondary.peek(queue, nil))
}

// release checks what a Receiver relies on while the application is not receiving: that the
// service takes a message back without counting the delivery.
func release(r *rig) {
	queue, receiver := r.bothSides(admin.QueueProperties{LockDuration: new(fmt.Sprintf("PT%dS", r.lock/time.Second))})
	r.primary.send(queue, text("first"))
	messages, err := receiver.ReceiveMessages(r.ctx, 10, nil) // which leaves credit for nine
	require.NoError(r, err)
	require.NoError(r, receiver.CompleteMessage(r.ctx, messages[0], nil))
	r.primary.send(queue, text("late"))

	// The service shows no lock, so this waits out what would be one, and then asks as another consumer.
	select {
	case <-time.After(r.lock + r.poll):
	case <-r.ctx.Done():
	}
	plain, err := receiver.NewSideReceiver(pairedns.SidePrimary)
	require.NoError(r, err)
	r.finally(plain.Close)
	soon, cancel := context.WithTimeout(r.ctx, requestTimeout)
	defer cancel()
	late, err := plain.ReceiveMessages(soon, 1, nil)
	require.NoError(r, err)
	require.Equal(r, []string{"late"}, idsOf(late))
	assert.EqualValues(r, 1, late[0].DeliveryCount)
}
