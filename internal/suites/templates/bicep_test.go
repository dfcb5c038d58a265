//go:build deploy

package templates

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestBicepBuildsWithoutAWarning(t *testing.T) {
	output, warnings := run(t, copyOf(t, "bicep"), "bicep", "build", "--no-restore", "--stdout", "main.bicep")
	require.Empty(t, warnings)
	require.Contains(t, string(output), "Microsoft.ServiceBus/namespaces/queues")
}

// Bicep works out the values of a parameters file as it builds it, so that is where the template's
// function is called.
func TestBicepMakesTheQueuesThatProvisioningDoes(t *testing.T) {
	dir, calls := copyOf(t, "bicep"), ""
	for name, kind := range tiers {
		calls += fmt.Sprintf("  %s: queuesOf('%s', %d, '%s', %d)\n", name, primaryName, queueCount, kind.sku, kind.partitions)
	}
	write(t, dir, "tiers.bicep", "param queues object\noutput queues object = queues\n")
	write(t, dir, "tiers.bicepparam", "using 'tiers.bicep'\nimport { queuesOf } from 'main.bicep'\nparam queues = {\n"+calls+"}\n")
	run(t, dir, "bicep", "build-params", "--no-restore", "--outfile", "tiers.json", "tiers.bicepparam")

	built, err := os.ReadFile(filepath.Join(dir, "tiers.json"))
	require.NoError(t, err)
	var file struct {
		Parameters struct {
			Queues struct{ Value map[string]json.RawMessage }
		}
	}
	require.NoError(t, json.Unmarshal(built, &file))
	for name, kind := range tiers {
		t.Run(name, func(t *testing.T) {
			// Resource Manager and the SDK have the same names for a queue's properties.
			decoder := json.NewDecoder(bytes.NewReader(file.Parameters.Queues.Value[name]))
			decoder.DisallowUnknownFields()
			var queues []queue
			require.NoError(t, decoder.Decode(&queues))
			requireAsProvisioned(t, kind, queues)
		})
	}
}
