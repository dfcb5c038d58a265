package entities_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/adminrig"
)

// putTypedRule writes a rule as the SDKs of other languages do.
func putTypedRule(s adminrig.Sides, on adminrig.Side, name, kind, text string) {
	filter := fmt.Sprintf(`<Filter><Properties><KeyValueOfstringanyType><Key>n</Key>`+
		`<Value i:type="d6p1:%s" xmlns:d6p1="urn:%[1]s" xmlns:i="http://www.w3.org/2001/XMLSchema-instance">%s</Value>`+
		`</KeyValueOfstringanyType></Properties></Filter>`, kind, text)
	_, _ = s.PlainAdmin(on).CreateRule(s.Context(), "events", "typed", &admin.CreateRuleOptions{ // it cannot read the answer
		Name: &name, Filter: &admin.UnknownRuleFilter{RawXML: []byte(strings.Replace(filter, "<Filter>", `<Filter i:type="CorrelationFilter">`, 1))},
	})
	require.Contains(s, ruleText(s, on, name), ">"+text+"<")
}

func ruleText(s adminrig.Sides, on adminrig.Side, name string) string {
	var answer *http.Response
	_, _ = s.PlainAdmin(on).GetRule(policy.WithCaptureResponse(s.Context(), &answer), "events", "typed", name, nil) // likewise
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
			adminrig.WithSides(t, fakebus.Standard, fakebus.Standard, func(s adminrig.Sides) {
				for _, ns := range []adminrig.Side{s.Primary, s.Secondary} {
					ns.CreateTopic("events", nil)
					ns.CreateSubscription("events", "typed", &queueOptions{Filter: "1 = 0"})
				}
				s.Primary.CreateSubscription("events", "audit", nil)
				putTypedRule(s, s.Primary, "first", kind, texts[0])
				require.Contains(s, s.Compare("events"), "subscription audit is missing on the secondary")

				copyStandby(s, "events")
				require.Empty(s, s.Compare("events"))
				require.Regexp(s, `:`+kind+`" xmlns:\w+="urn:`+kind+`"[^>]*>`+texts[0]+`<`, ruleText(s, s.Secondary, "first"))

				putTypedRule(s, s.Primary, "second", kind, texts[1])
				putTypedRule(s, s.Secondary, "second", kind, texts[0])
				require.Equal(s, []string{"subscription typed: rule second has another filter or action on the secondary"}, s.Compare("events"))
			})
		})
	}
}
