// Package adminrig gives tests of management calls two fake namespaces and their clients.
package adminrig

import (
	"log/slog"
	"net/http"
	"testing"
	"testing/synctest"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/standby/compare"
)

// A Side is a fake namespace with its clients.
type Side struct {
	*fakebus.Namespace
	Admin       *admin.Client
	Client      *mgmt.Client
	Provisioner *provision.Provisioner
}

// NewSide starts a namespace that ends with the test.
func NewSide(t *testing.T, name string, tier fakebus.Tier) Side {
	ns := fakebus.New(name, &fakebus.Options{Tier: tier})
	t.Cleanup(ns.Close)
	client, err := admin.NewClientFromConnectionString(ns.ConnectionString(), mgmt.ClientOptions(ns.AdminOptions()))
	require.NoError(t, err)
	paced := mgmt.New(client)
	return Side{ns, client, paced, provision.New(paced, slog.New(slog.DiscardHandler))}
}

// Sides are a test with its two namespaces.
type Sides struct {
	*testing.T
	Primary, Secondary Side
}

// WithSides runs test in virtual time, with namespaces of those tiers.
func WithSides(t *testing.T, primary, secondary fakebus.Tier, test func(Sides)) {
	synctest.Test(t, func(t *testing.T) { test(Sides{t, NewSide(t, "east", primary), NewSide(t, "west", secondary)}) })
}

// Compare returns how the standby of that name differs.
func (s Sides) Compare(name string) []string {
	comparison := compare.Once(s.Context(), s.Primary.Client, s.Secondary.Client, name)
	require.NoError(s, comparison.Unread)
	var texts []string
	for _, difference := range comparison.Differences {
		texts = append(texts, difference.Text)
	}
	return texts
}

// AddRule adds a rule to a subscription of the topic "events".
func (s Sides) AddRule(on Side, subscription, name string, filter admin.RuleFilter) {
	_, err := on.Admin.CreateRule(s.Context(), "events", subscription, &admin.CreateRuleOptions{Name: &name, Filter: filter})
	require.NoError(s, err)
}

// Put stores a message on the secondary.
func (s Sides) Put(entity string, properties map[string]any) {
	encoded, err := (&amqp.Message{Data: [][]byte{{1}}, ApplicationProperties: properties}).MarshalBinary()
	require.NoError(s, err)
	require.NoError(s, s.Secondary.Put(entity, encoded))
}

// Conflict answers 409 to the first few changes of each path, and changes nothing.
func (s Side) Conflict(times int) {
	seen := map[string]int{}
	s.InterceptAdmin(func(method, path string) int {
		if seen[method+path]++; method != http.MethodGet && seen[method+path] <= times {
			return http.StatusConflict
		}
		return 0
	})
}

// PlainAdmin is the SDK's client as it comes.
func (s Sides) PlainAdmin(on Side) *admin.Client {
	client, err := admin.NewClientFromConnectionString(on.ConnectionString(), on.AdminOptions())
	require.NoError(s, err)
	return client
}
