package provision_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/provision"
	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestWhichDifferencesDropAMessage(t *testing.T) {
	type build func(sides, side)
	queue := func(o queueOptions) build { return func(_ sides, on side) { on.CreateQueue("events", &o) } }
	topic := func(subscriptions ...queueOptions) build {
		return func(_ sides, on side) {
			on.CreateTopic("events", nil)
			for i, o := range subscriptions {
				on.CreateSubscription("events", string(rune('a'+i)), &o)
			}
		}
	}
	forwarding := func(target *queueOptions) build {
		return func(s sides, on side) {
			if target != nil {
				on.CreateQueue("archive", target)
			}
			topic(queueOptions{ForwardTo: "archive"})(s, on)
		}
	}
	window := func(window string) build {
		return func(s sides, on side) {
			_, err := on.admin.CreateQueue(s.Context(), "events", &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
				RequiresDuplicateDetection: new(true), DuplicateDetectionHistoryTimeWindow: &window,
			}})
			require.NoError(s, err)
		}
	}
	keepsUnfiltered := func(keeps bool) build {
		return func(s sides, on side) {
			on.CreateTopic("events", nil)
			_, err := on.admin.CreateSubscription(s.Context(), "events", "a", &admin.CreateSubscriptionOptions{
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
			withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
				if c.primary != nil {
					c.primary(s, s.primary)
				}
				c.secondary(s, s.secondary)
				comparison := provision.CompareStandby(s.Context(), s.primary.provisioner, s.secondary.provisioner, "events")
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

// conflict answers 409 to the first few changes of each path, and changes nothing.
func (s side) conflict(times int) {
	seen := map[string]int{}
	s.InterceptAdmin(func(method, path string) int {
		if seen[method+path]++; method != http.MethodGet && seen[method+path] <= times {
			return http.StatusConflict
		}
		return 0
	})
}

func TestAConflictIsNotTakenToMeanThatAPartExists(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
		s.primary.CreateQueue("orders", nil)
		s.primary.CreateTopic("events", nil)
		s.primary.CreateSubscription("events", "eu", &queueOptions{Filter: "region = 'eu'", Status: admin.EntityStatusDisabled})
		s.addRule(s.primary, "eu", "urgent", &admin.SQLFilter{Expression: "urgent = true"})
		s.primary.CreateSubscription("events", "none", nil)
		_, err := s.primary.admin.DeleteRule(s.Context(), "events", "none", "$Default", nil)
		require.NoError(s, err)

		s.secondary.conflict(2)
		for _, name := range []string{"orders", "events"} {
			s.copy(name)
			require.Empty(s, s.compare(name))
		}
		created, err := s.secondary.provisioner.EnsureLease(s.Context(), "lease")
		require.NoError(s, err)
		require.True(s, created)

		s.secondary.conflict(100)
		_, err = s.secondary.provisioner.EnsureLease(s.Context(), "other")
		require.ErrorContains(s, err, "another operation on it is still in progress")
		require.True(s, provision.Passing(err))
	})
}

func TestALeaseThatAnotherProcessMadeFirstIsJudgedAllTheSame(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
		s.secondary.InterceptAdmin(func(method, path string) int {
			if method == http.MethodPut {
				s.secondary.CreateQueue(path, &queueOptions{RequiresSession: strings.HasPrefix(path, "sound")})
			}
			return 0
		})
		created, err := s.secondary.provisioner.EnsureLease(s.Context(), "sound")
		require.NoError(s, err)
		require.False(s, created)
		_, err = s.secondary.provisioner.EnsureLease(s.Context(), "plain")
		require.ErrorContains(s, err, "does not require sessions")
	})
}

func TestAFirewallIsNotBlamedOnAMissingRight(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
		s.secondary.Break("", fakebus.Fault{Error: amqp.ErrCondUnauthorizedAccess, Description: "Ip has been prevented to connect to the endpoint."})
		_, err := s.secondary.provisioner.EnsureAll(s.Context(), []string{"backlog"})
		require.ErrorContains(s, err, "firewall")
		require.NotContains(s, err.Error(), "Manage")
	})
}

func TestASlowComparisonDoesNotUndoALaterOne(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
		s.primary.CreateQueue("orders", nil)
		s.secondary.CreateQueue("orders", nil)
		comparisons := provision.NewComparisons([]string{"orders"})
		update := func() { comparisons.Update(s.Context(), s.primary.provisioner, s.secondary.provisioner) }
		s.secondary.SetLatency(10 * time.Second)
		go update()
		time.Sleep(time.Second)
		s.secondary.SetLatency(0)
		s.secondary.CreateQueue("orders", &queueOptions{DefaultTTL: time.Minute})
		update()
		time.Sleep(time.Minute)
		require.ErrorIs(s, comparisons.Latest(0).Drops(), provision.ErrDrops)
	})
}
