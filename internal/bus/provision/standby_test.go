package provision_test

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/provision"
	"github.com/pairedns/pairedns/internal/fakebus"
)

type queueOptions = fakebus.QueueOptions

// A side is a fake namespace with its clients.
type side struct {
	*fakebus.Namespace
	admin       *admin.Client
	provisioner *provision.Provisioner
}

func newSide(t *testing.T, name string, tier fakebus.Tier) side {
	ns := fakebus.New(name, &fakebus.Options{Tier: tier})
	t.Cleanup(ns.Close)
	client, err := admin.NewClientFromConnectionString(ns.ConnectionString(), provision.ClientOptions(ns.AdminOptions()))
	require.NoError(t, err)
	return side{ns, client, provision.New(client, slog.New(slog.DiscardHandler))}
}

type sides struct {
	*testing.T
	primary, secondary side
}

func withSides(t *testing.T, primary, secondary fakebus.Tier, test func(sides)) {
	synctest.Test(t, func(t *testing.T) { test(sides{t, newSide(t, "east", primary), newSide(t, "west", secondary)}) })
}

// copy returns the paths of what it created.
func (s sides) copy(name string) (created []string) {
	parts, err := provision.CopyStandby(s.Context(), s.primary.provisioner, s.secondary.provisioner, name)
	require.NoError(s, err)
	for _, part := range parts {
		if part.Created {
			created = append(created, part.Path)
		}
	}
	return created
}

func (s sides) compare(name string) []string {
	comparison := provision.CompareStandby(s.Context(), s.primary.provisioner, s.secondary.provisioner, name)
	require.NoError(s, comparison.Unread)
	var texts []string
	for _, difference := range comparison.Differences {
		texts = append(texts, difference.Text)
	}
	return texts
}

func (s sides) addRule(on side, subscription, name string, filter admin.RuleFilter) {
	_, err := on.admin.CreateRule(s.Context(), "events", subscription, &admin.CreateRuleOptions{Name: &name, Filter: filter})
	require.NoError(s, err)
}

func (s sides) put(entity string, properties map[string]any) {
	encoded, err := (&amqp.Message{Data: [][]byte{{1}}, ApplicationProperties: properties}).MarshalBinary()
	require.NoError(s, err)
	require.NoError(s, s.secondary.Put(entity, encoded))
}

func TestACopiedTopicFiltersAsTheOriginalAndOnlyWhatIsMissingIsCreated(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
		s.primary.CreateTopic("events", &queueOptions{DuplicateDetection: true})
		s.primary.CreateSubscription("events", "all", nil)
		s.primary.CreateSubscription("events", "eu", &queueOptions{Filter: "region = 'eu'"})
		s.primary.CreateSubscription("events", "none", &queueOptions{RequiresSession: true})
		_, err := s.primary.admin.DeleteRule(s.Context(), "events", "none", "$Default", nil)
		require.NoError(s, err)

		require.Len(s, s.copy("events"), 6)
		require.Empty(s, s.compare("events"))
		s.addRule(s.primary, "eu", "urgent", &admin.CorrelationFilter{ApplicationProperties: map[string]any{"urgent": true}})
		require.Equal(s, []string{"subscription eu: rule urgent is missing on the secondary"}, s.compare("events"))
		puts := s.secondary.Counts("").AdminPuts
		require.Equal(s, []string{"events/subscriptions/eu/rules/urgent"}, s.copy("events"))
		require.Empty(s, s.copy("events"))
		require.Equal(s, puts+1, s.secondary.Counts("").AdminPuts)

		for _, properties := range []map[string]any{{"region": "eu"}, {"region": "us"}, {"region": "us", "urgent": true}} {
			s.put("events", properties)
		}
		waiting, err := s.secondary.provisioner.Waiting(s.Context(), "events")
		require.NoError(s, err)
		require.Equal(s, []provision.Depth{
			{Queue: "events/subscriptions/all", Parked: 3}, {Queue: "events/subscriptions/eu", Parked: 2}, {Queue: "events/subscriptions/none"},
		}, waiting)
	})
}

func TestACopiedQueueFitsTheSecondaryAndNeitherDeletesItselfNorForwardsBack(t *testing.T) {
	for _, tier := range []fakebus.Tier{fakebus.Standard, fakebus.Premium} {
		withSides(t, fakebus.Premium, tier, func(s sides) {
			s.primary.CreateQueue("archive", nil)
			s.primary.CreateQueue("orders", &queueOptions{
				MaxMessageSize: 4 << 20, MaxSizeBytes: 40 << 30, AutoDeleteOnIdle: time.Hour, ForwardTo: "archive", Status: admin.EntityStatusDisabled,
			})
			_, err := provision.CopyStandby(s.Context(), s.primary.provisioner, s.secondary.provisioner, "orders")
			require.ErrorContains(s, err, "forwards to archive on the secondary, which must exist")

			s.copy("archive")
			require.Equal(s, []string{"orders"}, s.copy("orders"))
			require.Empty(s, s.compare("orders"))
			s.put("orders", nil)
			waiting, err := s.secondary.provisioner.Waiting(s.Context(), "archive")
			require.NoError(s, err)
			require.Equal(s, []provision.Depth{{Queue: "archive", Parked: 1}}, waiting)
		})
	}
}

func TestAQueueIsCopiedToBasicWithTheLongestTimeToLiveThere(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Basic, func(s sides) {
		s.primary.CreateQueue("orders", nil)
		require.Equal(s, []string{"orders"}, s.copy("orders"))
		require.Empty(s, s.compare("orders"))
	})
}

func TestEveryDifferenceThatMattersIsTold(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
		s.primary.CreateQueue("orders", &queueOptions{RequiresSession: true, DuplicateDetection: true, DeadLetterExpired: true, MaxDeliveryCount: 3})
		s.secondary.CreateQueue("orders", &queueOptions{DefaultTTL: time.Minute, AutoDeleteOnIdle: time.Hour, Status: admin.EntityStatusReceiveDisabled})
		require.Equal(s, []string{
			"RequiresSession is true on the primary and false on the secondary",
			"RequiresDuplicateDetection is true on the primary and false on the secondary",
			"DefaultMessageTimeToLive is P10675199DT2H48M5.4775807S on the primary and PT1M on the secondary",
			"DeadLetteringOnMessageExpiration is true on the primary and false on the secondary",
			"AutoDeleteOnIdle is PT60M on the secondary, and a standby is idle between outages",
			"Status is ReceiveDisabled on the secondary",
		}, s.compare("orders"))

		s.primary.CreateTopic("events", nil)
		s.secondary.CreateTopic("events", nil)
		s.primary.CreateSubscription("events", "a", &queueOptions{Filter: "n = 1"})
		s.secondary.CreateSubscription("events", "a", &queueOptions{RequiresSession: true})
		s.addRule(s.secondary, "a", "extra", &admin.SQLFilter{Expression: "n = 2"})
		s.primary.CreateSubscription("events", "b", nil)
		s.secondary.CreateSubscription("events", "c", nil)
		require.Equal(s, []string{
			"subscription a: RequiresSession is false on the primary and true on the secondary",
			"subscription a: rule $Default has another filter or action on the secondary",
			"subscription a: rule extra is only on the secondary",
			"subscription b is missing on the secondary",
			"subscription c is only on the secondary",
		}, s.compare("events"))

		s.secondary.Delete("orders")
		s.secondary.CreateTopic("orders", nil)
		require.Equal(s, []string{"it is a queue on the primary and a topic on the secondary"}, s.compare("orders"))
	})
}

func TestAnEntityThatIsMissingIsSaidToBe(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
		_, err := provision.CopyStandby(s.Context(), s.primary.provisioner, s.secondary.provisioner, "odrers")
		require.EqualError(s, err, "reading odrers on the primary: it does not exist")
		err = provision.CompareStandby(s.Context(), s.primary.provisioner, s.secondary.provisioner, "odrers").Unread
		require.ErrorIs(s, err, provision.ErrMissing)
		waiting, err := s.secondary.provisioner.Waiting(s.Context(), "odrers")
		require.NoError(s, err)
		require.Equal(s, []provision.Depth{{Queue: "odrers", Missing: true}}, waiting)

		results, err := s.secondary.provisioner.InspectAll(s.Context(), []string{"odrers"})
		require.NoError(s, err)
		require.ErrorIs(s, results[0].Err, provision.ErrMissing)
		require.Empty(s, s.secondary.Queues())
	})
}
