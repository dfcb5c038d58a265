package provision_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/provision"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// plainAdmin is the SDK's client as it comes.
func (s sides) plainAdmin(on side) *admin.Client {
	client, err := admin.NewClientFromConnectionString(on.ConnectionString(), on.AdminOptions())
	require.NoError(s, err)
	return client
}

// putTypedRule writes a rule as the SDKs of other languages do.
func (s sides) putTypedRule(on side, name, kind, text string) {
	filter := fmt.Sprintf(`<Filter><Properties><KeyValueOfstringanyType><Key>n</Key>`+
		`<Value i:type="d6p1:%s" xmlns:d6p1="urn:%[1]s" xmlns:i="http://www.w3.org/2001/XMLSchema-instance">%s</Value>`+
		`</KeyValueOfstringanyType></Properties></Filter>`, kind, text)
	_, _ = s.plainAdmin(on).CreateRule(s.Context(), "events", "typed", &admin.CreateRuleOptions{ // it cannot read the answer
		Name: &name, Filter: &admin.UnknownRuleFilter{RawXML: []byte(strings.Replace(filter, "<Filter>", `<Filter i:type="CorrelationFilter">`, 1))},
	})
	require.Contains(s, s.ruleText(on, name), ">"+text+"<")
}

func (s sides) ruleText(on side, name string) string {
	var answer *http.Response
	_, _ = s.plainAdmin(on).GetRule(policy.WithCaptureResponse(s.Context(), &answer), "events", "typed", name, nil) // likewise
	text, err := runtime.Payload(answer)
	require.NoError(s, err)
	return string(text)
}

func TestARulesValuesAreComparedAndCopiedWhateverTheirType(t *testing.T) {
	for kind, texts := range map[string][2]string{
		"long": {"5000000000", "5"}, "duration": {"PT1H", "PT2H"}, "dateTime": {"2020-07-05T11:12:13", "2021-07-05T11:12:13"},
		"double": {"1E-09", "2E-09"},
	} {
		t.Run(kind, func(t *testing.T) {
			withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
				for _, ns := range []side{s.primary, s.secondary} {
					ns.CreateTopic("events", nil)
					ns.CreateSubscription("events", "typed", &queueOptions{Filter: "1 = 0"})
				}
				s.primary.CreateSubscription("events", "audit", nil)
				s.putTypedRule(s.primary, "first", kind, texts[0])
				require.Contains(s, s.compare("events"), "subscription audit is missing on the secondary")

				s.copy("events")
				require.Empty(s, s.compare("events"))
				require.Regexp(s, `:`+kind+`" xmlns:\w+="urn:`+kind+`"[^>]*>`+texts[0]+`<`, s.ruleText(s.secondary, "first"))

				s.putTypedRule(s.primary, "second", kind, texts[1])
				s.putTypedRule(s.secondary, "second", kind, texts[0])
				require.Equal(s, []string{"subscription typed: rule second has another filter or action on the secondary"}, s.compare("events"))
			})
		})
	}
}

func TestAStandbyWhoseForwardToIsOutOfOrderIsFoundOut(t *testing.T) {
	withSides(t, fakebus.Standard, fakebus.Standard, func(s sides) {
		s.primary.CreateQueue("archive", nil)
		s.primary.CreateQueue("orders", &queueOptions{ForwardTo: "archive"})
		s.secondary.CreateQueue("archive", nil)
		created, err := s.plainAdmin(s.secondary).CreateQueue(s.Context(), "orders", &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
			EnablePartitioning: new(false), ForwardTo: new("sb://" + s.secondary.Host() + "/archive"),
		}})
		require.NoError(s, err)
		require.NotNil(s, created.ForwardTo, "it reads back")
		s.put("orders", nil)
		require.Zero(s, s.secondary.Depth("archive"), "and has no effect")

		comparison := provision.CompareStandby(s.Context(), s.primary.provisioner, s.secondary.provisioner, "orders")
		require.ErrorContains(s, comparison.Drops(), "ForwardTo")
	})
}
