package fleet

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"strconv"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

// A simReplica is one process of a simulated fleet.
type simReplica interface {
	Send(ctx context.Context, entity string, m *rig.Message) error
	Close(ctx context.Context) error
	spooled() int
}

// A simStarter starts the replica with a given number.
type simStarter func(w *simWorld, number int) simReplica

type simPair struct{ *pairedns.Sender }

func (p simPair) spooled() int {
	if spool := p.Status().Spool; spool != nil {
		return int(spool.Messages)
	}
	return 0
}

func startSimPair(w *simWorld, number int) simReplica {
	s := w.schedule
	o := rig.Options{
		Secondary: w.Factory(w.Secondary), Logger: slog.New(slog.DiscardHandler),
		ParkAfter: s.ParkAfter, FailoverInterval: s.FailoverInterval, PingPrimaryInterval: s.PingInterval,
		EnableSyphon: s.SyphonInEach || number == 0, ProbeWithoutPings: s.WithoutPings, OrderAcrossProcesses: s.AcrossProcesses,
	}
	if s.Standby {
		o.StandbyEntities = []string{simStandby}
	}
	if s.Ordered {
		o.OrderedEntities = []string{simOrdered}
	}
	if s.Spool {
		spool, err := pairspool.Open(filepath.Join(w.folder, strconv.Itoa(number)), nil)
		require.NoError(w, err)
		o.Spool = spool
	}
	return simPair{w.Pair(o)}
}

// A simSDK is a replica that has the plain SDK, with its default retries. The SDK holds locks while it
// connects, and a goroutine that waits for a lock stops virtual time. So each send borrows a client of its own.
type simSDK struct {
	clients []*azservicebus.Client
	idle    map[string]chan *azservicebus.Sender // by entity
}

func startSimSDK(w *simWorld, _ int) simReplica {
	const sendersInAll = 50 // for each entity
	count := 1 + sendersInAll/w.schedule.Replicas
	c := simSDK{idle: map[string]chan *azservicebus.Sender{}}
	for _, entity := range simEntities {
		c.idle[entity] = make(chan *azservicebus.Sender, count)
		for range count {
			client := w.client(w.Primary, 0)
			sender, err := client.NewSender(entity, nil)
			require.NoError(w, err)
			c.clients = append(c.clients, client)
			c.idle[entity] <- sender
		}
	}
	return c
}

func (simSDK) spooled() int { return 0 }

func (c simSDK) Send(ctx context.Context, entity string, m *rig.Message) error {
	select {
	case sender := <-c.idle[entity]:
		defer func() { c.idle[entity] <- sender }()
		return sender.SendMessage(ctx, m, nil)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close lets the sends in flight end first.
func (c simSDK) Close(ctx context.Context) (err error) {
	for _, idle := range c.idle {
		for range cap(idle) {
			<-idle
		}
	}
	for _, client := range c.clients {
		err = errors.Join(err, client.Close(ctx))
	}
	return err
}

const simNoRetries = -1

func (w *simWorld) client(ns *fakebus.Namespace, maxRetries int32) *azservicebus.Client {
	o := ns.ClientOptions()
	o.RetryOptions.MaxRetries = maxRetries
	client, err := azservicebus.NewClientFromConnectionString(ns.ConnectionString(), o)
	require.NoError(w, err)
	return client
}

// consume reads a queue with the plain SDK. It connects anew after an error, and after a silence once the
// disturbance is over, so that the senders alone decide when the fleet recovers.
func (w *simWorld) consume(ctx context.Context, ns *fakebus.Namespace, queue string) {
	for ctx.Err() == nil {
		client := w.client(ns, simNoRetries)
		receiver, err := client.NewReceiverForQueue(queue, &azservicebus.ReceiverOptions{ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete})
		require.NoError(w, err)
		connected := ctx
		if w.schedule.Disturbance == simSilence && w.disturbed.Err() == nil {
			connected = w.disturbed
		}
		for err == nil {
			_, err = receiver.ReceiveMessages(connected, 500, nil)
		}
		w.abandon(client)
		time.Sleep(time.Second)
	}
}

// abandon closes a client or a replica whose connections may be dead.
func (w *simWorld) abandon(c interface{ Close(context.Context) error }) {
	w.running.Go(func() { _ = c.Close(w.Within(10 * time.Second)) }) // a dead connection's error is of no interest
}
