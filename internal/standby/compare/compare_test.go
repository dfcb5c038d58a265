package compare_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/standby/compare"
	"github.com/pairedns/pairedns/internal/suites/adminrig"
)

func TestWhichDifferencesDropAMessage(t *testing.T) {
	type build func(adminrig.Sides, adminrig.Side)
	queue := func(o queueOptions) build {
		return func(_ adminrig.Sides, on adminrig.Side) { on.CreateQueue("events", &o) }
	}
	topic := func(subscriptions ...queueOptions) build {
		return func(_ adminrig.Sides, on adminrig.Side) {
			on.CreateTopic("events", nil)
			for i, o := range subscriptions {
				on.CreateSubscription("events", string(rune('a'+i)), &o)
			}
		}
	}
	forwarding := func(target *queueOptions) build {
		return func(s adminrig.Sides, on adminrig.Side) {
			if target != nil {
				on.CreateQueue("archive", target)
			}
			topic(queueOptions{ForwardTo: "archive"})(s, on)
		}
	}
	window := func(window string) build {
		return func(s adminrig.Sides, on adminrig.Side) {
			_, err := on.Admin.CreateQueue(s.Context(), "events", &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
				RequiresDuplicateDetection: new(true), DuplicateDetectionHistoryTimeWindow: &window,
			}})
			require.NoError(s, err)
		}
	}
	keepsUnfiltered := func(keeps bool) build {
		return func(s adminrig.Sides, on adminrig.Side) {
			on.CreateTopic("events", nil)
			_, err := on.Admin.CreateSubscription(s.Context(), "events", "a", &admin.CreateSubscriptionOptions{
				Properties: &admin.SubscriptionProperties{EnableDeadLetteringOnFilterEvaluationExceptions: &keeps},
			})
			require.NoError(s, err)
		}
	}
	const day = 24 * time.Hour
	plain, disabled := queueOptions{}, queueOptions{Status: admin.EntityStatusDisabled}
	for name, c := range map[string]struct {
		primary, secondary build  // no primary is one that cannot be read
		drops              string // empty if nothing is dropped
	}{
		"a missing subscription":         {topic(plain, plain), topic(plain), "subscription b is missing"},
		"an extra subscription":          {topic(plain), topic(plain, plain), ""},
		"a narrower rule":                {topic(plain), topic(queueOptions{Filter: "n = 1"}), "rule $Default"},
		"a rule that takes everything":   {topic(queueOptions{Filter: "n = 1"}), topic(plain), ""},
		"a disabled subscription":        {topic(plain), topic(disabled), "Status is Disabled"},
		"a send-disabled subscription":   {topic(plain), topic(queueOptions{Status: admin.EntityStatusSendDisabled}), "Status is SendDisabled"},
		"disabled on both":               {topic(disabled), topic(disabled), ""},
		"a disabled queue, that refuses": {queue(plain), queue(disabled), ""},
		"a subscription with sessions":   {topic(plain), topic(queueOptions{RequiresSession: true}), "RequiresSession"},
		"a queue with sessions":          {queue(plain), queue(queueOptions{RequiresSession: true}), ""},
		"a shorter life":                 {topic(plain), topic(queueOptions{DefaultTTL: time.Hour}), "DefaultMessageTimeToLive"},
		"a shorter life of weeks":        {queue(plain), queue(queueOptions{DefaultTTL: 20 * day}), "DefaultMessageTimeToLive"},
		"a longer life":                  {queue(queueOptions{DefaultTTL: time.Hour}), queue(plain), ""},
		"expired messages not kept":      {queue(queueOptions{DeadLetterExpired: true}), queue(plain), "OnMessageExpiration"},
		"unfiltered messages not kept":   {keepsUnfiltered(true), keepsUnfiltered(false), "OnFilterEvaluationExceptions"},
		"duplicate detection added":      {queue(plain), queue(queueOptions{DuplicateDetection: true}), "RequiresDuplicateDetection"},
		"duplicate detection left off":   {queue(queueOptions{DuplicateDetection: true}), queue(plain), ""},
		"a longer window":                {window("PT1M"), window("PT1H"), "TimeWindow"},
		"a shorter window":               {window("PT1H"), window("PT1M"), ""},
		"duplicates across keys":         {queue(queueOptions{DuplicateDetection: true, Partitioned: true}), queue(queueOptions{DuplicateDetection: true}), "EnablePartitioning"},
		"deleted when idle":              {queue(plain), queue(queueOptions{AutoDeleteOnIdle: time.Hour}), "AutoDeleteOnIdle"},
		"another kind":                   {topic(plain), queue(plain), "it is a topic on the primary"},
		"no forwarding":                  {forwarding(&plain), topic(plain), "ForwardTo"},
		"forwarding alike":               {forwarding(&plain), forwarding(&plain), ""},
		"forwarding to nothing":          {forwarding(&plain), forwarding(nil), "archive, which is missing"},
		"forwarding to a disabled queue": {forwarding(&plain), forwarding(&disabled), "forwarded to archive: Status is Disabled"},
		"alone, with no subscription":    {nil, topic(), "no subscriptions"},
		"alone, with a disabled one":     {nil, topic(disabled), "Status is Disabled"},
		"alone, with nothing wrong":      {nil, topic(plain), ""},
	} {
		t.Run(name, func(t *testing.T) {
			adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
				if c.primary != nil {
					c.primary(s, s.Primary)
				}
				c.secondary(s, s.Secondary)
				comparison := compare.Once(s.Context(), s.Primary.Client, s.Secondary.Client, "events")
				require.Equal(s, c.primary == nil, comparison.Unread != nil, comparison.Unread)
				if c.drops == "" {
					require.NoError(s, comparison.Drops())
				} else {
					require.ErrorContains(s, comparison.Drops(), c.drops)
				}
			})
		})
	}
}

func TestASlowComparisonDoesNotUndoALaterOne(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
		s.Primary.CreateQueue("orders", nil)
		s.Secondary.CreateQueue("orders", nil)
		comparisons := compare.NewComparisons([]string{"orders"})
		update := func() { comparisons.Update(s.Context(), s.Primary.Client, s.Secondary.Client) }
		s.Secondary.SetLatency(10 * time.Second)
		go update()
		time.Sleep(time.Second)
		s.Secondary.SetLatency(0)
		s.Secondary.CreateQueue("orders", &queueOptions{DefaultTTL: time.Minute})
		update()
		time.Sleep(time.Minute)
		require.ErrorIs(s, comparisons.Latest(0).Drops(), compare.ErrDrops)
	})
}

type queueOptions = fakebus.QueueOptions

func TestEveryDifferenceThatMattersIsTold(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
		s.Primary.CreateQueue("orders", &queueOptions{RequiresSession: true, DuplicateDetection: true, DeadLetterExpired: true, MaxDeliveryCount: 3})
		s.Secondary.CreateQueue("orders", &queueOptions{DefaultTTL: time.Minute, AutoDeleteOnIdle: time.Hour, Status: admin.EntityStatusReceiveDisabled})
		require.Equal(s, []string{
			"RequiresSession is true on the primary and false on the secondary",
			"RequiresDuplicateDetection is true on the primary and false on the secondary",
			"DefaultMessageTimeToLive is P10675199DT2H48M5.4775807S on the primary and PT1M on the secondary",
			"DeadLetteringOnMessageExpiration is true on the primary and false on the secondary",
			"AutoDeleteOnIdle is PT60M on the secondary, and a standby is idle between outages",
			"Status is ReceiveDisabled on the secondary",
		}, s.Compare("orders"))

		s.Primary.CreateTopic("events", nil)
		s.Secondary.CreateTopic("events", nil)
		s.Primary.CreateSubscription("events", "a", &queueOptions{Filter: "n = 1"})
		s.Secondary.CreateSubscription("events", "a", &queueOptions{RequiresSession: true})
		s.AddRule(s.Secondary, "a", "extra", &admin.SQLFilter{Expression: "n = 2"})
		s.Primary.CreateSubscription("events", "b", nil)
		s.Secondary.CreateSubscription("events", "c", nil)
		require.Equal(s, []string{
			"subscription a: RequiresSession is false on the primary and true on the secondary",
			"subscription a: rule $Default has another filter or action on the secondary",
			"subscription a: rule extra is only on the secondary",
			"subscription b is missing on the secondary",
			"subscription c is only on the secondary",
		}, s.Compare("events"))

		s.Secondary.Delete("orders")
		s.Secondary.CreateTopic("orders", nil)
		require.Equal(s, []string{"it is a queue on the primary and a topic on the secondary"}, s.Compare("orders"))
	})
}

func TestAStandbyWhoseForwardToIsOutOfOrderIsFoundOut(t *testing.T) {
	adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
		s.Primary.CreateQueue("archive", nil)
		s.Primary.CreateQueue("orders", &queueOptions{ForwardTo: "archive"})
		s.Secondary.CreateQueue("archive", nil)
		created, err := s.PlainAdmin(s.Secondary).CreateQueue(s.Context(), "orders", &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
			EnablePartitioning: new(false), ForwardTo: new("sb://" + s.Secondary.Host() + "/archive"),
		}})
		require.NoError(s, err)
		require.NotNil(s, created.ForwardTo, "it reads back")
		s.Put("orders", nil)
		require.Zero(s, s.Secondary.Depth("archive"), "and has no effect")

		comparison := compare.Once(s.Context(), s.Primary.Client, s.Secondary.Client, "orders")
		require.ErrorContains(s, comparison.Drops(), "ForwardTo")
	})
}
