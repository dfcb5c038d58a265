//go:build unix && !darwin

package main_test

import (
	"context"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// A runbook is a section of the docs. A test may run only the commands that are written there, and
// fails unless it runs them all.
type runbook struct {
	*world
	ran map[string]bool // by each command as it is written
	// fillIn has pairs of what the page says and what the test puts in its place, such as a folder for DIR.
	fillIn []string
}

var (
	writtenCommand = regexp.MustCompile("(?m)(?:`|^ +)(pairedns [^`\n]+)")
	hostFlag       = regexp.MustCompile(` --(primary|secondary)[ =]\S+`)
)

func (w *world) runbook(page, heading string) *runbook {
	text, err := os.ReadFile("../../docs/" + page)
	require.NoError(w, err)
	_, section, found := strings.Cut(string(text), "\n## "+heading+"\n")
	require.True(w, found, heading)
	section, _, _ = strings.Cut(section, "\n## ")
	b := &runbook{world: w, ran: map[string]bool{}}
	for _, command := range writtenCommand.FindAllStringSubmatch(section, -1) {
		b.ran[hostFlag.ReplaceAllString(command[1], "")] = false // the environment names the fakes
	}
	w.Cleanup(func() {
		for command, ran := range b.ran {
			assert.True(w, ran || w.Failed(), "%q has %q, which was not run", heading, command)
		}
	})
	return b
}

// begin starts a command of the runbook.
func (b *runbook) begin(command string) *process {
	b.Helper()
	require.Contains(b, b.ran, command, "the runbook does not say so")
	b.ran[command] = true
	words := strings.Fields(command)
	for i := range words {
		words[i] = strings.NewReplacer(b.fillIn...).Replace(words[i])
	}
	return b.start(words[1], words[2:]...)
}

// step runs a command of the runbook, and returns all that it printed.
func (b *runbook) step(code int, command string) string {
	b.Helper()
	p := b.begin(command).exits(code)
	return p.stdout.String() + p.stderr.String()
}

// A replica is a process of the service that the runbooks look after.
type replica struct {
	*pairedns.Sender
	world *world
}

type pairOptions = pairedns.SendAvailabilityOptions

func (w *world) replica(options pairOptions) replica {
	return w.replicaWithKeys(fakebus.Manage, fakebus.Manage, options)
}

func (w *world) replicaWithKeys(primary, secondary fakebus.Rights, options pairOptions) replica {
	factory := func(ns *fakebus.Namespace, key fakebus.Rights) *pairedns.Factory {
		f, err := pairedns.NewFactoryFromConnectionString(ns.ConnectionStringWith(key), &pairedns.FactoryOptions{Client: ns.ClientOptions(), Admin: ns.AdminOptions()})
		require.NoError(w, err)
		return f
	}
	if options.BacklogQueueCount == 0 {
		options.BacklogQueueCount = 2
	}
	options.Secondary, options.Logger = factory(w.secondary, secondary), slog.New(slog.DiscardHandler)
	options.PingPrimaryInterval = 100 * time.Millisecond // these tests run in real time
	sender, err := pairedns.PairNamespace(w.Context(), factory(w.primary, primary), options)
	require.NoError(w, err)
	r := replica{sender, w}
	w.Cleanup(r.stop)
	return r
}

func (r replica) stop() { require.NoError(r.world, r.Close(context.Background())) }

func (r replica) trySend() error {
	return r.Send(r.world.Context(), "orders", &azservicebus.Message{Body: []byte(body)})
}

func (r replica) send(n int) {
	for range n {
		require.NoError(r.world, r.trySend())
	}
}

// awaitOrders waits until the primary's queue holds so many messages.
func (w *world) awaitOrders(n int) {
	w.Helper()
	w.await("the orders", func() bool { return w.primary.Depth("orders") >= n })
	require.Len(w, w.primary.Messages("orders"), n)
}

// receive locks the first message of a queue on the secondary.
func (w *world) receive(queue string) (*azservicebus.Receiver, *azservicebus.ReceivedMessage) {
	client, err := azservicebus.NewClientFromConnectionString(w.secondary.ConnectionString(), w.secondary.ClientOptions())
	require.NoError(w, err)
	w.Cleanup(func() { require.NoError(w, client.Close(context.Background())) })
	receiver, err := client.NewReceiverForQueue(queue, nil)
	require.NoError(w, err)
	messages, err := receiver.ReceiveMessages(w.Context(), 1, nil)
	require.NoError(w, err)
	return receiver, messages[0]
}
