package entities_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/standby/compare"
	"github.com/pairedns/pairedns/internal/suites/adminrig"
)

type queueOptions = fakebus.QueueOptions

// copyStandby returns the paths of what it created.
func copyStandby(s adminrig.Sides, name string) (created []string) {
	parts, err := entities.CopyStandby(s.Context(), s.Primary.Client, s.Secondary.Client, name)
	require.NoError(s, err)
	for _, part := range parts {
		if part.Created {
			created = append(created, part.Path)
		}
	}
	return created
}

func TestACopiedTopicFiltersAsTheOriginalAndOnlyWhatIsMissingIsCreated(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
		s.Primary.CreateTopic("events", &queueOptions{DuplicateDetection: true})
		s.Primary.CreateSubscription("events", "all", nil)
		s.Primary.CreateSubscription("events", "eu", &queueOptions{Filter: "region = 'eu'"})
		s.Primary.CreateSubscription("events", "none", &queueOptions{RequiresSession: true})
		_, err := s.Primary.Admin.DeleteRule(s.Context(), "events", "none", "$Default", nil)
		require.NoError(s, err)

		require.Len(s, copyStandby(s, "events"), 6)
		require.Empty(s, s.Compare("events"))
		s.AddRule(s.Primary, "eu", "urgent", &admin.CorrelationFilter{ApplicationProperties: map[string]any{"urgent": true}})
		require.Equal(s, []string{"subscription eu: rule urgent is missing on the secondary"}, s.Compare("events"))
		puts := s.Secondary.Counts("").AdminPuts
		require.Equal(s, []string{"events/subscriptions/eu/rules/urgent"}, copyStandby(s, "events"))
		require.Empty(s, copyStandby(s, "events"))
		require.Equal(s, puts+1, s.Secondary.Counts("").AdminPuts)

		for _, properties := range []map[string]any{{"region": "eu"}, {"region": "us"}, {"region": "us", "urgent": true}} {
			s.Put("events", properties)
		}
		waiting, err := entities.Waiting(s.Context(), s.Secondary.Client, "events")
		require.NoError(s, err)
		require.Equal(s, []mgmt.Depth{
			{Queue: "events/subscriptions/all", Parked: 3}, {Queue: "events/subscriptions/eu", Parked: 2}, {Queue: "events/subscriptions/none"},
		}, waiting)
	})
}

func TestACopiedQueueFitsTheSecondaryAndNeitherDeletesItselfNorForwardsBack(t *testing.T) {
	for _, tier := range []fakebus.Tier{fakebus.Standard, fakebus.Premium} {
		adminrig.WithSides(t, fakebus.Premium, tier, func(s adminrig.Sides) {
			s.Primary.CreateQueue("archive", nil)
			s.Primary.CreateQueue("orders", &queueOptions{
				MaxMessageSize: 4 << 20, MaxSizeBytes: 40 << 30, AutoDeleteOnIdle: time.Hour, ForwardTo: "archive", Status: admin.EntityStatusDisabled,
			})
			_, err := entities.CopyStandby(s.Context(), s.Primary.Client, s.Secondary.Client, "orders")
			require.ErrorContains(s, err, "forwards to archive on the secondary, which must exist")

			copyStandby(s, "archive")
			require.Equal(s, []string{"orders"}, copyStandby(s, "orders"))
			require.Empty(s, s.Compare("orders"))
			s.Put("orders", nil)
			waiting, err := entities.Waiting(s.Context(), s.Secondary.Client, "archive")
			require.NoError(s, err)
			require.Equal(s, []mgmt.Depth{{Queue: "archive", Parked: 1}}, waiting)
		})
	}
}

func TestAQueueIsCopiedToBasicWithTheLongestTimeToLiveThere(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Basic, func(s adminrig.Sides) {
		s.Primary.CreateQueue("orders", nil)
		require.Equal(s, []string{"orders"}, copyStandby(s, "orders"))
		require.Empty(s, s.Compare("orders"))
	})
}

func TestAnEntityThatIsMissingIsSaidToBe(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
		_, err := entities.CopyStandby(s.Context(), s.Primary.Client, s.Secondary.Client, "odrers")
		require.EqualError(s, err, "reading odrers on the primary: it does not exist")
		err = compare.Once(s.Context(), s.Primary.Client, s.Secondary.Client, "odrers").Unread
		require.ErrorIs(s, err, mgmt.ErrMissing)
		waiting, err := entities.Waiting(s.Context(), s.Secondary.Client, "odrers")
		require.NoError(s, err)
		require.Equal(s, []mgmt.Depth{{Queue: "odrers", Missing: true}}, waiting)

		results, err := s.Secondary.Provisioner.InspectAll(s.Context(), []string{"odrers"})
		require.NoError(s, err)
		require.ErrorIs(s, results[0].Err, mgmt.ErrMissing)
		require.Empty(s, s.Secondary.Queues())
	})
}

func TestAConflictIsNotTakenToMeanThatAPartExists(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
		s.Primary.CreateQueue("orders", nil)
		s.Primary.CreateTopic("events", nil)
		s.Primary.CreateSubscription("events", "eu", &queueOptions{Filter: "region = 'eu'", Status: admin.EntityStatusDisabled})
		s.AddRule(s.Primary, "eu", "urgent", &admin.SQLFilter{Expression: "urgent = true"})
		s.Primary.CreateSubscription("events", "none", nil)
		_, err := s.Primary.Admin.DeleteRule(s.Context(), "events", "none", "$Default", nil)
		require.NoError(s, err)

		s.Secondary.Conflict(2)
		for _, name := range []string{"orders", "events"} {
			copyStandby(s, name)
			require.Empty(s, s.Compare(name))
		}
		created, err := s.Secondary.Provisioner.EnsureLease(s.Context(), "lease")
		require.NoError(s, err)
		require.True(s, created)

		s.Secondary.Conflict(100)
		_, err = s.Secondary.Provisioner.EnsureLease(s.Context(), "other")
		require.ErrorContains(s, err, "another operation on it is still in progress")
		require.True(s, mgmt.Passing(err))
	})
}
