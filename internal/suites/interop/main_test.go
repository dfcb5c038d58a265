//go:build interop

package interop_test

import (
	"context"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const backlogQueue = "shop/x-servicebus-transfer/0"

// A bench is a pair over two fake namespaces on loopback. The primary has the queue "orders".
type bench struct {
	*testing.T
	ctx                context.Context
	primary, secondary namespace
	pair               *pairedns.Sender
}

type namespace struct {
	*fakebus.Namespace
	listener *fakebus.Listener
}

func newBench(t *testing.T, orders *fakebus.QueueOptions, syphon bool) *bench {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	t.Cleanup(cancel)
	b := &bench{T: t, ctx: ctx}
	var primary, secondary *pairedns.Factory
	b.primary, primary = b.start("shop")
	b.secondary, secondary = b.start("spare")
	b.primary.CreateQueue("orders", orders)

	var err error
	b.pair, err = pairedns.PairNamespace(ctx, primary, pairedns.SendAvailabilityOptions{
		Secondary: secondary, BacklogQueueCount: 1, EnableSyphon: syphon,
		PingPrimaryInterval: 10 * time.Millisecond, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, b.pair.Close(ctx)) })
	return b
}

func (b *bench) start(name string) (namespace, *pairedns.Factory) {
	ns := fakebus.New(name, nil)
	b.Cleanup(ns.Close)
	listener, err := ns.Listen()
	require.NoError(b, err)
	factory, err := pairedns.NewFactoryFromConnectionString(listener.ConnectionString(), &pairedns.FactoryOptions{
		Name: name, Client: &azservicebus.ClientOptions{TLSConfig: listener.TLSConfig()},
	})
	require.NoError(b, err)
	return namespace{ns, listener}, factory
}

// node runs a script against a namespace, and returns what it printed.
func (b *bench) node(ns namespace, script string, arguments ...string) string {
	b.Helper()
	require.DirExists(b, "node_modules", "run npm ci in internal/suites/interop first")
	// Go's test cache knows only of files that the test process itself has looked at.
	for _, input := range []string{script, "client.js", "describe.js", "package-lock.json"} {
		require.FileExists(b, input)
	}
	command := exec.CommandContext(b.ctx, "node", append([]string{script}, arguments...)...)
	command.Env = append(os.Environ(), "PAIREDNS_INTEROP_CONNECTION_STRING="+ns.listener.ConnectionString())
	var stderr strings.Builder
	command.Stderr = &stderr
	stdout, err := command.Output()
	require.NoError(b, err, "node %s:\n%s", script, &stderr)
	return string(stdout)
}

// awaitSyphon returns once the backlog queue is empty.
func (b *bench) awaitSyphon() {
	b.Helper()
	require.NoError(b, b.secondary.WaitDepth(b.ctx, backlogQueue, 0))
}
