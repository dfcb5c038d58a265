//go:build deploy

package templates

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"
)

const (
	namespaces  = "/subscriptions/00000000-0000-0000-0000-000000000000/resourceGroups/shop/providers/Microsoft.ServiceBus/namespaces/"
	primaryID   = namespaces + "shop-main"
	secondaryID = namespaces + "shop-spare"
)

// A resource is what the provider plans for a queue or a role assignment.
type resource struct {
	Name                string  `json:"name"`
	AutoDeleteOnIdle    *string `json:"auto_delete_on_idle"`
	Batched             *bool   `json:"batched_operations_enabled"`
	DeadLetterExpired   *bool   `json:"dead_lettering_on_message_expiration"`
	TimeToLive          *string `json:"default_message_ttl"`
	ForwardTo           *string `json:"forward_to"`
	ForwardDeadLetters  *string `json:"forward_dead_lettered_messages_to"`
	LockDuration        *string `json:"lock_duration"`
	MaxDeliveryCount    *int32  `json:"max_delivery_count"`
	MaxMessageKilobytes *int64  `json:"max_message_size_in_kilobytes"`
	MaxMegabytes        *int32  `json:"max_size_in_megabytes"`
	Partitioned         *bool   `json:"partitioning_enabled"`
	DetectsDuplicates   *bool   `json:"requires_duplicate_detection"`
	RequiresSession     *bool   `json:"requires_session"`

	Principal string `json:"principal_id"`
	Role      string `json:"role_definition_name"`
	Scope     string `json:"scope"`
}

func (q resource) queue() queue {
	return queue{q.Name, admin.QueueProperties{
		AutoDeleteOnIdle: given(q.AutoDeleteOnIdle), DefaultMessageTimeToLive: given(q.TimeToLive), LockDuration: q.LockDuration,
		EnableBatchedOperations: q.Batched, DeadLetteringOnMessageExpiration: q.DeadLetterExpired,
		ForwardTo: q.ForwardTo, ForwardDeadLetteredMessagesTo: q.ForwardDeadLetters,
		MaxDeliveryCount: q.MaxDeliveryCount, MaxMessageSizeInKilobytes: given(q.MaxMessageKilobytes), MaxSizeInMegabytes: q.MaxMegabytes,
		EnablePartitioning: q.Partitioned, RequiresDuplicateDetection: q.DetectsDuplicates, RequiresSession: q.RequiresSession,
	}}
}

// given drops the zero that the mock provider puts in for a value that the service would choose.
func given[T string | int64](value *T) *T {
	if value == nil || *value == *new(T) {
		return nil
	}
	return value
}

// module returns a copy of the module that has its provider from the environment, not from the network.
func module(t *testing.T) string {
	plugins := filepath.Join(os.Getenv("CONDA_PREFIX"), "plugins")
	found, err := filepath.Glob(filepath.Join(plugins, "*/hashicorp/azurerm"))
	require.NoError(t, err)
	require.Len(t, found, 1, "the azurerm provider is not installed: run .ci/deploy")
	source, err := filepath.Rel(plugins, found[0])
	require.NoError(t, err)

	dir := copyOf(t, "terraform")
	versions, err := os.ReadFile(filepath.Join(dir, "versions.tf"))
	require.NoError(t, err)
	write(t, dir, "versions.tf", strings.Replace(string(versions), "hashicorp/azurerm", source, 1))
	run(t, dir, "tofu", "init", "-plugin-dir", plugins)
	return dir
}

// plan returns the resources of a plan for each named set of variables. The provider is a mock, which
// checks them against the real schema and calls nobody.
func plan(t *testing.T, variables map[string]string) map[string][]resource {
	dir := module(t)
	for name, values := range variables {
		var unset string
		if strings.Contains(values, `"Basic"`) { // the mock would make up random text for these
			unset = `auto_delete_on_idle = "", default_message_ttl = ""`
		}
		write(t, dir, name+".tftest.hcl", fmt.Sprintf(`
			mock_provider "azurerm" {
				mock_resource "azurerm_servicebus_queue" {
					defaults = { %s }
				}
			}
			run %q {
				command = plan
				variables {
					primary_name = %q
					%s
				}
			}`, unset, name, primaryName, values))
	}
	output, _ := run(t, dir, "tofu", "test", "-verbose", "-json")

	plans := map[string][]resource{}
	for line := range bytes.Lines(output) {
		var message struct {
			Run  string `json:"@testrun"`
			Plan struct {
				Changes []struct{ Change struct{ After resource } } `json:"resource_changes"`
			} `json:"test_plan"`
		}
		require.NoError(t, json.Unmarshal(line, &message))
		for _, planned := range message.Plan.Changes {
			plans[message.Run] = append(plans[message.Run], planned.Change.After)
		}
	}
	return plans
}

func TestTerraformIsValidAndFormatted(t *testing.T) {
	dir := module(t)
	output, _ := run(t, dir, "tofu", "validate", "-no-color")
	require.NotContains(t, string(output), "Warning")
	run(t, dir, "tofu", "fmt", "-check", "-diff")
}

func TestTerraformMakesTheQueuesThatProvisioningDoes(t *testing.T) {
	variables := map[string]string{}
	for name, kind := range tiers {
		variables[name] = fmt.Sprintf("backlog_queue_count = %d\nsecondary = { id = %q, sku = %q, premium_messaging_partitions = %d }",
			queueCount, secondaryID, kind.sku, kind.partitions)
	}
	plans := plan(t, variables)
	for name, kind := range tiers {
		t.Run(name, func(t *testing.T) {
			var queues []queue
			for _, planned := range plans[name] {
				queues = append(queues, planned.queue())
			}
			requireAsProvisioned(t, kind, queues)
		})
	}
}

func TestTerraformGivesEachKindOfProcessTheLeastRoles(t *testing.T) {
	const standby, send, listen = secondaryID + "/queues/orders", "Azure Service Bus Data Sender", "Azure Service Bus Data Receiver"
	plans := plan(t, map[string]string{"roles": fmt.Sprintf(`
		secondary       = { id = %q, sku = "Standard" }
		primary         = { id = %q }
		senders         = { web = "web", api = "api" }
		ordered_senders = { cart = "cart" }
		syphons         = { api = "api" }
		receivers       = { worker = "worker" }
		standby_ids     = { orders = %q }`, secondaryID, primaryID, standby)})

	var assigned [][3]string
	for _, planned := range plans["roles"] {
		if planned.Role != "" {
			assigned = append(assigned, [3]string{planned.Principal, planned.Role, planned.Scope})
		}
	}
	require.ElementsMatch(t, [][3]string{
		{"web", send, secondaryID},
		{"cart", send, secondaryID}, {"cart", listen, secondaryID},
		{"api", send, secondaryID}, {"api", listen, secondaryID}, {"api", send, primaryID},
		{"worker", listen, standby},
	}, assigned)
}
