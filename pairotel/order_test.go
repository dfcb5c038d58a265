package pairotel_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

func TestTheGaugesShowWhichEntityFollowsTheBacklogAndSinceWhen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		sender := r.pair(pairedns.SendAvailabilityOptions{OrderedEntities: []string{"Orders", "idle"}})
		requireOrders := func(metric string, want float64) {
			t.Helper()
			require.Equal(t, sums{"orders": want, "idle": 0}, r.by(metric, "messaging.destination.name"))
		}
		require.NoError(t, sender.FailOver("orders"))
		require.NoError(t, sender.Send(t.Context(), "orders", &azservicebus.Message{}))
		require.NoError(t, sender.FailBack("orders"))
		time.Sleep(90 * time.Second)
		requireOrders("pairedns.order.following", 1)
		requireOrders("pairedns.order.following.duration", 90)
		requireOrders("pairedns.order.losses", 0)

		r.secondary.Break("", outage)
		require.NoError(t, sender.Send(t.Context(), "orders", &azservicebus.Message{}))
		r.secondary.Mend("")
		r.pair(pairedns.SendAvailabilityOptions{EnableSyphon: true})
		time.Sleep(time.Minute)
		requireOrders("pairedns.order.following", 0)
		requireOrders("pairedns.order.following.duration", 0)
		requireOrders("pairedns.order.losses", 1)
	})
}
