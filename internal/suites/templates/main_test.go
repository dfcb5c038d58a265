//go:build deploy

package templates

import (
	"bytes"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const (
	primaryName = "eu/shop" // the slash must be spelled as the others are
	queueCount  = 3
)

// A tier is a kind of secondary, as the templates are told of it and as the fake plays it.
type tier struct {
	sku        string
	partitions int
	fake       fakebus.Options
}

var tiers = map[string]tier{
	"basic":       {"Basic", 0, fakebus.Options{Tier: fakebus.Basic}},
	"standard":    {"Standard", 0, fakebus.Options{Tier: fakebus.Standard}},
	"premium":     {"Premium", 1, fakebus.Options{Tier: fakebus.Premium}},
	"partitioned": {"Premium", 4, fakebus.Options{Tier: fakebus.Premium, Partitioned: true}},
}

// A queue is one that a template would make, under Resource Manager's spelling of its name.
type queue struct {
	Name       string
	Properties admin.QueueProperties
}

// requireAsProvisioned makes a template's queues on one fake namespace, lets a pair provision another,
// and compares what the two then hold.
func requireAsProvisioned(t *testing.T, kind tier, queues []queue) {
	rig.BubbleWith(t, nil, &kind.fake, func(r *rig.Rig) {
		options := rig.FactoryOptions(r.Primary)
		options.Name = primaryName
		primary := r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), options))
		r.PairWith(primary, rig.Options{BacklogQueueCount: queueCount, EnableSyphon: true, Logger: slog.New(slog.DiscardHandler)})
		rig.Pass(rig.AttemptTimeout) // in which the syphon makes the lease queue

		deployed := fakebus.New("deployed", &kind.fake)
		defer deployed.Close()
		for _, q := range queues {
			require.NotContains(r, q.Name, "/")
			_, err := adminOf(r, deployed).CreateQueue(r.Ctx, strings.ReplaceAll(q.Name, "~", "/"), &admin.CreateQueueOptions{Properties: &q.Properties})
			require.NoError(r, err, q.Name)
		}
		want := settingsOf(r, r.Secondary)
		require.GreaterOrEqual(r, len(want), queueCount)
		require.Equal(r, want, settingsOf(r, deployed))
	})
}

func adminOf(r *rig.Rig, ns *fakebus.Namespace) *admin.Client {
	client, err := admin.NewClientFromConnectionString(ns.ConnectionString(), ns.AdminOptions())
	require.NoError(r, err)
	return client
}

func settingsOf(r *rig.Rig, ns *fakebus.Namespace) map[string]admin.QueueProperties {
	settings := map[string]admin.QueueProperties{}
	for _, name := range ns.Queues() {
		found, err := adminOf(r, ns).GetQueue(r.Ctx, name, nil)
		require.NoError(r, err)
		settings[name] = found.QueueProperties
	}
	return settings
}

// copyOf returns a scratch copy of a folder under deploy.
func copyOf(t *testing.T, folder string) string {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS(filepath.Join("../../../deploy", folder))))
	return dir
}

func write(t *testing.T, dir, name, content string) {
	require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
}

// run returns what a tool has printed, and its complaints.
func run(t *testing.T, dir, tool string, args ...string) (output []byte, complaints string) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), tool, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	output, err := cmd.Output()
	require.NoError(t, err, "%s\n%s", output, &stderr)
	return output, stderr.String()
}
