package mgmt_test

import (
	"net/http"
	"testing"
	"testing/synctest"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/adminrig"
)

func TestListingNamesASilentManagementAPI(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ns := fakebus.New("secondary", nil)
		defer ns.Close()
		client, err := admin.NewClientFromConnectionString(ns.ConnectionString(), ns.AdminOptions())
		require.NoError(t, err)
		ns.Break("", fakebus.Fault{Silent: true})

		_, err = mgmt.New(client).List(t.Context())
		require.EqualError(t, err, "no answer from the management API within 30s")
	})
}

func TestAQueueCreatedBetweenTwoPagesHasNoOtherListedTwice(t *testing.T) {
	ns := adminrig.NewSide(t, "secondary", fakebus.Standard)
	ns.CreateQueue("orders", nil)
	pages := 0
	ns.InterceptAdmin(func(string, string) int {
		if pages++; pages == 2 {
			ns.CreateQueue("invoices", nil)
		}
		return 0
	})
	depths, err := ns.Client.List(t.Context())
	require.NoError(t, err)
	require.Equal(t, []mgmt.Depth{{Queue: "orders"}}, depths)
}

func TestTheCapacityHearsOfThrottlingThatTheSDKsRetryGetsPast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ns, shared, status := adminrig.NewSide(t, "secondary", fakebus.Standard), capacity.New(), http.StatusTooManyRequests
		ns.InterceptAdmin(func(string, string) (answer int) {
			answer, status = status, 0
			return answer
		})
		_, err := ns.Client.DrawingOn(shared).Tier(t.Context())
		require.NoError(t, err)
		require.NotZero(t, shared.BusyUntil())
	})
}
