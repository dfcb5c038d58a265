package live_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
)

// A namespace is one test's access to one side of the pair.
type namespace struct {
	rig      *rig
	emulator bool
	endpoint *endpoint.Endpoint
	factory  *pairedns.Factory
	admin    *admin.Client
}

func (r *rig) connect(a address) *namespace {
	n := &namespace{rig: r, emulator: a.emulatorAdmin != nil}
	options := &pairedns.FactoryOptions{
		Name: r.name, Client: &azservicebus.ClientOptions{TLSConfig: a.tls}, Admin: &admin.ClientOptions{},
	}
	if n.emulator {
		client := &http.Client{Transport: &http.Transport{}}
		r.Cleanup(client.CloseIdleConnections)
		options.Admin.Transport = emulatorTransport{a.emulatorAdmin, client}
	}
	var err error
	n.endpoint, err = endpoint.FromConnectionString(a.connectionString, options.Client)
	require.NoError(r, err)
	var closeIdle func()
	n.admin, closeIdle, err = n.endpoint.NewAdmin(options.Admin)
	require.NoError(r, err)
	r.Cleanup(closeIdle)
	n.factory, err = pairedns.NewFactoryFromConnectionString(a.connectionString, options)
	require.NoError(r, err)
	r.finally(n.factory.Close)
	return n
}

// create makes a queue that lasts as long as the test.
func (n *namespace) create(queue string, properties admin.QueueProperties) {
	n.rig.Helper()
	n.deleteLater(queue) // first, since a request that fails may still have made it
	_, err := n.admin.CreateQueue(n.rig.ctx, queue, &admin.CreateQueueOptions{Properties: &properties})
	require.NoError(n.rig, err, "creating %s, which needs the Manage right", queue)
}

func (n *namespace) deleteLater(queue string) {
	n.rig.finally(func(ctx context.Context) error {
		_, err := n.admin.DeleteQueue(ctx, queue, nil)
		response, answered := errors.AsType[*azcore.ResponseError](err)
		if err == nil || answered && response.StatusCode == http.StatusNotFound {
			return nil
		}
		return fmt.Errorf("the queue %s may be left on %s: %w", queue, n.endpoint.Host(), err)
	})
}

// setStatus returns before the change has taken effect.
func (n *namespace) setStatus(queue string, status admin.EntityStatus) {
	r := n.rig
	r.Helper()
	found, err := n.admin.GetQueue(r.ctx, queue, nil)
	require.NoError(r, err)
	require.NotNil(r, found, "%s has gone", queue)
	found.Status = &status
	_, err = n.admin.UpdateQueue(r.ctx, queue, found.QueueProperties, nil)
	require.NoError(r, err, "setting %s to %s", queue, status)
}

// send sends with the plain SDK.
func (n *namespace) send(queue string, messages ...*annotated) {
	r := n.rig
	r.Helper()
	sender, err := n.factory.Client().NewSender(queue, nil)
	require.NoError(r, err)
	defer func() { assert.NoError(r, sender.Close(r.ctx)) }()
	for _, m := range messages {
		require.NoError(r, sender.SendAMQPAnnotatedMessage(r.ctx, m, nil))
	}
}

// peek returns all that a queue holds, as the plain SDK shows it.
func (n *namespace) peek(queue string, options *azservicebus.ReceiverOptions) (all []*received) {
	r := n.rig
	r.Helper()
	receiver, err := n.factory.Client().NewReceiverForQueue(queue, options)
	require.NoError(r, err)
	defer func() { assert.NoError(r, receiver.Close(r.ctx)) }()
	for {
		page, err := receiver.PeekMessages(r.ctx, 100, nil)
		require.NoError(r, err)
		if len(page) == 0 {
			return all
		}
		all = append(all, page...)
	}
}

// receiveThrough takes messages off a queue, up to the one with the given ID. It asks for one at a
// time, as the SDK gives back, out of order, any that come between two calls.
func (n *namespace) receiveThrough(ctx context.Context, queue, lastID string) (all []*received, err error) {
	receiver, err := n.factory.Client().NewReceiverForQueue(queue, &azservicebus.ReceiverOptions{
		ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete,
	})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, receiver.Close(ctx)) }()
	for len(all) == 0 || all[len(all)-1].MessageID != lastID {
		messages, err := receiver.ReceiveMessages(ctx, 1, nil)
		if err != nil {
			return nil, fmt.Errorf("waiting for the message %s, after %d others: %w", lastID, len(all), err)
		}
		all = append(all, messages...)
	}
	return all, nil
}
