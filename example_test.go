package pairedns_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairtest"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// startExample pairs two fake namespaces, with a queue "orders" on the primary.
func startExample(options pairedns.SendAvailabilityOptions) (fake *pairtest.Pair, pair *pairedns.Sender, stop func()) {
	fake = pairtest.NewPair()
	fake.Primary.CreateQueue("orders", nil)
	primary, err := fake.Primary.NewFactory()
	check(err)
	options.Secondary, err = fake.Secondary.NewFactory()
	check(err)
	options.Logger = slog.New(slog.DiscardHandler)
	pair, err = pairedns.PairNamespace(context.Background(), primary, options)
	check(err)
	return fake, pair, func() {
		check(pair.Close(context.Background()))
		fake.Close()
	}
}

// These lines take the place of azservicebus.NewClient and NewSender. They need the Send right on
// the primary, and Manage on the secondary.
func ExampleNewFactory() {
	ctx := context.Background()
	credential, err := azidentity.NewDefaultAzureCredential(nil)
	check(err)

	primary, err := pairedns.NewFactory("shop.servicebus.windows.net", credential, nil)
	check(err)
	secondary, err := pairedns.NewFactory("shop-dr.servicebus.windows.net", credential, nil)
	check(err)
	pair, err := pairedns.PairNamespace(ctx, primary, pairedns.SendAvailabilityOptions{
		Secondary:        secondary,
		ParkAfter:        2 * time.Second,  // no send waits longer for the primary
		FailoverInterval: 10 * time.Second, // after this, none waits at all
		EnableSyphon:     true,             // in every replica: one works, and the rest wait
	})
	check(err)
	defer func() { // sends in flight may finish, even after a signal has cancelled ctx
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		check(pair.Close(ctx))
	}()

	sender, err := pair.Entity("orders") // in place of an *azservicebus.Sender
	check(err)
	check(sender.SendMessage(ctx, &azservicebus.Message{Body: []byte("hello")}, nil))
}

// A message sent during an outage is parked, and reaches a plain SDK receiver once it is over.
func ExamplePairNamespace() {
	ctx := context.Background()
	fake := pairtest.NewPair()
	defer fake.Close()
	fake.Primary.CreateQueue("orders", nil)
	primary, err := fake.Primary.NewFactory()
	check(err)
	secondary, err := fake.Secondary.NewFactory()
	check(err)

	pair, err := pairedns.PairNamespace(ctx, primary, pairedns.SendAvailabilityOptions{
		Secondary:           secondary,
		PingPrimaryInterval: 50 * time.Millisecond,
		EnableSyphon:        true,
	})
	check(err)
	defer pair.Close(ctx)

	fake.Primary.Cut()
	check(pair.Send(ctx, "orders", &azservicebus.Message{Body: []byte("one pair of boots")}))
	fake.Primary.Mend()

	receiver, err := primary.Client().NewReceiverForQueue("orders", nil)
	check(err)
	messages, err := receiver.ReceiveMessages(ctx, 1, nil)
	check(err)
	for _, m := range messages {
		if !pairedns.IsPing(m) {
			fmt.Println(string(m.Body))
		}
		check(receiver.CompleteMessage(ctx, m, nil))
	}
	// Output: one pair of boots
}

func ExampleSender_Send() {
	fake, pair, stop := startExample(pairedns.SendAvailabilityOptions{})
	defer stop()
	ctx, message := context.Background(), &azservicebus.Message{Body: []byte("hello")}

	fake.Primary.Cut()
	fmt.Println("primary down:", pair.Send(ctx, "orders", message))
	fake.Secondary.Cut()
	ctx, cancel := context.WithTimeout(ctx, time.Second) // or it would try both for a minute
	defer cancel()
	fmt.Println("both down:", errors.Is(pair.Send(ctx, "orders", message), pairedns.ErrBacklogUnavailable))
	// Output:
	// primary down: <nil>
	// both down: true
}

func ExampleEntitySender_NewMessageBatch() {
	fake, pair, stop := startExample(pairedns.SendAvailabilityOptions{})
	defer stop()
	ctx := context.Background()
	fake.Primary.Cut()

	sender, err := pair.Entity("orders")
	check(err)
	batch, err := sender.NewMessageBatch(ctx, nil)
	check(err)
	for _, item := range []string{"boots", "hat", "scarf"} {
		check(batch.AddMessage(&azservicebus.Message{Body: []byte(item)}, nil))
	}
	check(sender.SendMessageBatch(ctx, batch, nil))

	parked, _ := fake.Backlog()
	fmt.Println(parked, "parked")
	// Output: 3 parked
}

func ExampleSender_Status() {
	fake, pair, stop := startExample(pairedns.SendAvailabilityOptions{BacklogQueueCount: 1})
	defer stop()
	ctx := context.Background()
	fake.Primary.Break(pairtest.Disabled, "orders")
	check(pair.Send(ctx, "orders", &azservicebus.Message{}))

	for _, entity := range pair.Status().Entities {
		fmt.Println(entity.Name, entity.State)
	}
	depths, err := pair.BacklogDepths(ctx)
	check(err)
	for _, depth := range depths {
		fmt.Println(depth.Queue, depth.Parked)
	}
	// Output:
	// orders failed-over
	// primary/x-servicebus-transfer/0 1
}

func ExampleSender_FailOver() {
	_, pair, stop := startExample(pairedns.SendAvailabilityOptions{
		OnEvent: func(event pairedns.Event) { fmt.Println(event.Entity, event.Kind) },
	})
	defer stop()

	check(pair.FailOver("orders")) // sends are parked from here
	check(pair.FailBack("orders")) // to here
	// Output:
	// orders failed-over
	// orders failed-back
}

func ExampleSender_Check() {
	ctx := context.Background()
	fake, pair, stop := startExample(pairedns.SendAvailabilityOptions{})
	defer stop()
	fmt.Println("findings:", pair.Check(ctx))

	fake.Secondary.Cut()
	fmt.Println("cannot park:", errors.Is(pair.Check(ctx), pairedns.ErrBacklogUnavailable))
	// Output:
	// findings: <nil>
	// cannot park: true
}

// While the primary is down, messages for an entity with a standby can be received on the secondary.
func ExampleSendAvailabilityOptions_standby() {
	ctx := context.Background()
	fake, pair, stop := startExample(pairedns.SendAvailabilityOptions{StandbyEntities: []string{"orders"}})
	defer stop()
	fake.Secondary.CreateQueue("orders", nil)

	fake.Primary.Cut()
	check(pair.Send(ctx, "orders", &azservicebus.Message{Body: []byte("two pears")}))
	fmt.Println("on the standby:", fake.Secondary.Depth("orders"))
	// Output: on the standby: 1
}
