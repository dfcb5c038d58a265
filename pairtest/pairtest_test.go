package pairtest_test

import (
	"context"
	"fmt"
	"log"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func Example() {
	ctx := context.Background()
	fake := pairtest.NewPair()
	defer fake.Close()
	fake.Primary.CreateQueue("orders", nil)

	primary, err := fake.Primary.NewFactory()
	if err != nil {
		log.Fatal(err)
	}
	secondary, err := fake.Secondary.NewFactory()
	if err != nil {
		log.Fatal(err)
	}
	pair, err := pairedns.PairNamespace(ctx, primary, pairedns.SendAvailabilityOptions{Secondary: secondary})
	if err != nil {
		log.Fatal(err)
	}
	defer pair.Close(ctx)

	fake.Primary.Break(pairtest.Full, "orders")
	fmt.Println(pair.Send(ctx, "orders", &azservicebus.Message{}))
	fmt.Println(fake.Backlog())
	// Output:
	// <nil>
	// 1 0
}

func TestOrdersSurviveAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fake := pairtest.NewPair()
		defer fake.Close()
		fake.Primary.CreateQueue("orders", nil)

		primary, err := fake.Primary.NewFactory()
		require.NoError(t, err)
		secondary, err := fake.Secondary.NewFactory()
		require.NoError(t, err)
		pair, err := pairedns.PairNamespace(t.Context(), primary, pairedns.SendAvailabilityOptions{
			Secondary: secondary, EnableSyphon: true,
		})
		require.NoError(t, err)
		defer pair.Close(t.Context())

		fake.Primary.Cut()
		require.NoError(t, pair.Send(t.Context(), "orders", &azservicebus.Message{})) // your service goes here
		require.Zero(t, fake.Primary.Depth("orders"))

		fake.Primary.Mend()
		time.Sleep(2 * time.Minute) // virtual: a ping, then the syphon
		require.Equal(t, 1, fake.Primary.Depth("orders"))
	})
}

func TestEachFaultStrikesTheNamedEntityUntilMend(t *testing.T) {
	for fault, cause := range map[pairtest.Fault]string{
		pairtest.InternalError: "internal-error", pairtest.Silent: "no answer", pairtest.Disabled: "entity-disabled",
		pairtest.Full: "resource-limit-exceeded", pairtest.Busy: "server-busy",
	} {
		synctest.Test(t, func(t *testing.T) {
			fake := pairtest.NewPair()
			defer fake.Close()
			fake.Primary.CreateTopic("events", "audit")
			fake.Primary.CreateQueue("carts", &pairtest.QueueOptions{RequiresSession: true, RequiresDuplicateDetection: true})
			primary, _ := fake.Primary.NewFactory()
			secondary, _ := fake.Secondary.NewFactory()
			pair, err := pairedns.PairNamespace(t.Context(), primary, pairedns.SendAvailabilityOptions{
				Secondary: secondary, EnableSyphon: true, ParkAfter: 15 * time.Second,
			})
			require.NoError(t, err)
			defer pair.Close(t.Context())

			fake.Primary.Break(fault, "events")
			require.NoError(t, pair.Send(t.Context(), "events", &azservicebus.Message{}))
			require.ErrorContains(t, pair.Status().Entities[0].Cause, cause)
			require.Error(t, pair.Send(t.Context(), "carts", &azservicebus.Message{}), "it has no session")
			for range 2 {
				require.NoError(t, pair.Send(t.Context(), "carts", &azservicebus.Message{SessionID: new("a"), MessageID: new("1")}))
			}
			require.Equal(t, 1, fake.Primary.Depth("carts"))

			fake.Primary.Mend()
			time.Sleep(2 * time.Minute)
			require.Equal(t, 1, fake.Primary.Depth("events/Subscriptions/audit"))
		})
	}
}
