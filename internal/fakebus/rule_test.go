package fakebus_test

import (
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestRulesReadBackAsWritten(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateSubscription("t", "s", nil)
		want := []admin.RuleProperties{
			{Name: "$Default", Filter: &admin.TrueFilter{}},
			{Name: "None", Filter: &admin.FalseFilter{}},
			{Name: "sql", Filter: &admin.SQLFilter{Expression: "a < @n", Parameters: map[string]any{"@n": int64(3)}},
				Action: &admin.SQLAction{Expression: "SET b = 'c'"}},
			{Name: "rules", Filter: &admin.CorrelationFilter{Subject: new("<s>"), ApplicationProperties: map[string]any{"a": true}}},
		}
		for _, r := range want[1:] {
			options := &admin.CreateRuleOptions{Name: &r.Name, Filter: r.Filter, Action: r.Action}
			_, err := b.admin.CreateRule(b.ctx, "t", "s", options)
			require.NoError(b, err)
			_, err = b.admin.CreateRule(b.ctx, "t", "s", options)
			b.requireStatus(err, 409)
			_, err = b.admin.CreateRule(b.ctx, "t", "missing", options)
			b.requireStatus(err, 404)
		}
		page, err := b.admin.NewListRulesPager("t", "s", nil).NextPage(b.ctx)
		require.NoError(b, err)
		assert.Equal(b, want, page.Rules)

		want[1].Filter = &admin.TrueFilter{}
		_, err = b.admin.UpdateRule(b.ctx, "t", "s", want[1])
		require.NoError(b, err)
		got, err := b.admin.GetRule(b.ctx, "t", "s", "none", nil)
		require.NoError(b, err)
		assert.Equal(b, want[1], got.RuleProperties)

		require.NoError(b, b.try("t", &message{ApplicationProperties: map[string]any{"a": 1}}))
		counts, err := b.admin.GetSubscriptionRuntimeProperties(b.ctx, "t", "s", nil)
		require.NoError(b, err)
		assert.EqualValues(b, 2, counts.ActiveMessageCount, "one for the rules without an action, and one for that with")
		topic, err := b.admin.GetTopicRuntimeProperties(b.ctx, "t", nil)
		require.NoError(b, err)
		assert.EqualValues(b, 1, topic.SubscriptionCount)

		_, err = b.admin.DeleteRule(b.ctx, "t", "s", "$Default", nil)
		require.NoError(b, err)
		got, err = b.admin.GetRule(b.ctx, "t", "s", "$Default", nil)
		require.NoError(b, err)
		assert.Nil(b, got)
	})
}

func TestFiltersPickASubscriptionsMessages(t *testing.T) {
	sql := func(expression string) admin.RuleFilter { return &admin.SQLFilter{Expression: expression} }
	for filter, want := range map[admin.RuleFilter]int{
		&admin.TrueFilter{}: 1, &admin.FalseFilter{}: 0,
		&admin.CorrelationFilter{Subject: new("s"), ApplicationProperties: map[string]any{"n": 10}}:   1,
		&admin.CorrelationFilter{Subject: new("s"), ApplicationProperties: map[string]any{"n": "10"}}: 0,
		&admin.CorrelationFilter{CorrelationID: new("s")}:                                             0,
		sql("a = 'it''s'"): 1, sql("a = 'b'"): 0, sql("a <> 'b'"): 1, sql("absent != 'b'"): 0, sql("1=1"): 1,
		sql("n > 9 AND sys.Label = 's'"): 1, sql("n > 9 and n <= 9"): 0, sql("n = 10 OR n = 1 AND a = 'b'"): 1,
	} {
		run(t, nil, func(b *bench) {
			b.ns.CreateTopic("t", nil)
			_, err := b.admin.CreateSubscription(b.ctx, "t", "s", &admin.CreateSubscriptionOptions{
				Properties: &admin.SubscriptionProperties{DefaultRule: &admin.RuleProperties{Name: "first", Filter: filter}},
			})
			require.NoError(b, err)
			require.NoError(b, b.try("t", &message{Subject: new("s"), ApplicationProperties: map[string]any{"a": "it's", "n": 10}}))
			assert.Equal(b, want, b.ns.Depth("t/Subscriptions/s"), "%+v", filter)
			assert.Empty(b, b.ns.DeadLetters("t/Subscriptions/s"), "%+v", filter)
		})
	}
}

func TestSQLThatTheFakeCannotEvaluateDeadLetters(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateSubscription("t", "s", &fakebus.QueueOptions{Filter: "a LIKE 'b%'"})
		b.send("t", "a")
		assert.Contains(b, b.ns.DeadLetters("t/Subscriptions/s")[0].ApplicationProperties["DeadLetterErrorDescription"], "LIKE")
	})
}
