package pairedns_test

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairtest"
)

// startStandbyExample starts two fake namespaces that both have the queue "orders", and a sender.
func startStandbyExample() (fake *pairtest.Pair, primary, secondary *pairedns.Factory, sender *pairedns.Sender) {
	fake = pairtest.NewPair()
	fake.Primary.CreateQueue("orders", nil)
	fake.Secondary.CreateQueue("orders", nil)
	primary, err := fake.Primary.NewFactory()
	check(err)
	secondary, err = fake.Secondary.NewFactory()
	check(err)
	sender, err = pairedns.PairNamespace(context.Background(), primary, pairedns.SendAvailabilityOptions{
		Secondary:       secondary,
		StandbyEntities: []string{"orders"},
		Logger:          slog.New(slog.DiscardHandler),
	})
	check(err)
	return fake, primary, secondary, sender
}

// The consumer goes on working while the primary is down.
func ExampleNewReceiverForQueue() {
	ctx := context.Background()
	fake, primary, secondary, sender := startStandbyExample()
	defer fake.Close()
	defer sender.Close(ctx)

	receiver, err := pairedns.NewReceiverForQueue(primary, secondary, "orders", nil)
	check(err)
	defer receiver.Close(ctx)
	order := func(item string) {
		check(sender.Send(ctx, "orders", &azservicebus.Message{Body: []byte(item)}))
		messages, err := receiver.ReceiveMessages(ctx, 10, nil)
		check(err)
		for _, m := range messages {
			fmt.Printf("%s, from the %s\n", m.Body, receiver.SideOf(m))
			check(receiver.CompleteMessage(ctx, m, nil))
		}
	}

	order("boots")
	fake.Primary.Cut()
	order("gloves")
	// Output:
	// boots, from the primary
	// gloves, from the secondary
}

// A sequence number means something only on its own side, so keep the two together.
func ExampleReceiver_NewSideReceiver() {
	ctx := context.Background()
	fake, primary, secondary, sender := startStandbyExample()
	defer fake.Close()
	defer sender.Close(ctx)
	check(sender.Send(ctx, "orders", &azservicebus.Message{Body: []byte("boots")}))

	receiver, err := pairedns.NewReceiverForQueue(primary, secondary, "orders", nil)
	check(err)
	defer receiver.Close(ctx)
	messages, err := receiver.ReceiveMessages(ctx, 1, nil)
	check(err)
	side, number := receiver.SideOf(messages[0]), *messages[0].SequenceNumber
	check(receiver.DeferMessage(ctx, messages[0], nil))

	plain, err := receiver.NewSideReceiver(side)
	check(err)
	defer plain.Close(ctx)
	deferred, err := plain.ReceiveDeferredMessages(ctx, []int64{number}, nil)
	check(err)
	fmt.Printf("%s, deferred on the %s\n", deferred[0].Body, side)
	check(plain.CompleteMessage(ctx, deferred[0], nil))
	// Output: boots, deferred on the primary
}

// The handler's result settles its message.
func ExampleReceiver_Process() {
	ctx, stop := context.WithCancel(context.Background()) // a service would use signal.NotifyContext
	defer stop()
	fake, primary, secondary, sender := startStandbyExample()
	defer fake.Close()
	defer sender.Close(context.Background())
	for _, item := range []string{"boots", "", "gloves"} {
		check(sender.Send(ctx, "orders", &azservicebus.Message{Body: []byte(item)}))
	}
	ship := func(_ context.Context, item string) error {
		_, err := fmt.Println("shipping", item)
		if item == "gloves" {
			stop() // this message is still completed
		}
		return err
	}

	receiver, err := pairedns.NewReceiverForQueue(primary, secondary, "orders", nil)
	check(err)
	defer receiver.Close(context.Background())

	err = receiver.Process(ctx, func(ctx context.Context, m *azservicebus.ReceivedMessage) error {
		if len(m.Body) == 0 {
			return pairedns.DeadLetter("EmptyOrder", "The order names no item.")
		}
		return ship(ctx, string(m.Body))
	}, &pairedns.ProcessOptions{MaxBackoff: 10 * time.Second})
	check(err)
	// Output:
	// shipping boots
	// shipping gloves
}

// Each basket is a session, whose state holds the items so far. The queue has no standby, so a
// basket has one state, and OrderedEntities keeps its messages in order through an outage.
func ExampleReceiver_ProcessSessions() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	fake := pairtest.NewPair()
	defer fake.Close()
	fake.Primary.CreateQueue("baskets", &pairtest.QueueOptions{RequiresSession: true})
	primary, err := fake.Primary.NewFactory()
	check(err)
	secondary, err := fake.Secondary.NewFactory()
	check(err)
	sender, err := pairedns.PairNamespace(ctx, primary, pairedns.SendAvailabilityOptions{
		Secondary:       secondary,
		OrderedEntities: []string{"baskets"},
		Logger:          slog.New(slog.DiscardHandler),
	})
	check(err)
	defer sender.Close(context.Background())
	for _, item := range []string{"boots", "gloves", "checkout"} {
		check(sender.Send(ctx, "baskets", &azservicebus.Message{SessionID: new("basket 7"), Body: []byte(item)}))
	}

	receiver, err := pairedns.NewReceiverForQueue(primary, secondary, "baskets", nil)
	check(err)
	defer receiver.Close(context.Background())
	checkOut := func(basket string, items []byte) error {
		_, err := fmt.Printf("%s:%s\n", basket, items)
		stop()
		return err
	}

	err = receiver.ProcessSessions(ctx, func(ctx context.Context, s *pairedns.Session, m *azservicebus.ReceivedMessage) error {
		items, err := s.State(ctx)
		if err != nil {
			return err // the message is tried again, before any later one of its session
		}
		if string(m.Body) == "checkout" {
			return checkOut(s.ID(), items)
		}
		return s.SetState(ctx, fmt.Appendf(items, " %s", m.Body))
	}, &pairedns.ProcessOptions{MaxConcurrent: 8, MaxBackoff: 10 * time.Second})
	check(err)
	// Output: basket 7: boots gloves
}
