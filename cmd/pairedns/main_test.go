//go:build unix && !darwin

// These tests run the built command against fake namespaces on loopback. It trusts them through
// SSL_CERT_FILE, which Go ignores on macOS and Windows.
package main_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "pairedns")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "pairedns")
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", binary, ".").CombinedOutput(); err != nil {
		log.Fatalf("building the command: %v\n%s", err, out)
	}
	m.Run()
}

const (
	primaryVariable   = "PAIREDNS_PRIMARY_CONNECTION_STRING"
	secondaryVariable = "PAIREDNS_SECONDARY_CONNECTION_STRING"

	queue0 = "shop/x-servicebus-transfer/0"
	queue1 = "shop/x-servicebus-transfer/1"
	lease  = "shop/x-pairedns-lease"

	body    = "a confidential body"
	unpaced = "--max-rate=1000000"
	// patience only ends a test that hangs.
	patience = time.Minute
)

// A world is two namespaces: a primary with the queue "orders", and a secondary with two backlog
// queues whose locks are short.
type world struct {
	*testing.T
	primary, secondary *fakebus.Namespace
	env                map[string]string            // all that the command is given
	flags              []string                     // passed to every command
	stdin              io.Reader                    // for the next command alone
	listeners          map[string]*fakebus.Listener // by variable
}

func newWorld(t *testing.T) *world { return newWorldOf(t, nil, nil) }

func newWorldOf(t *testing.T, primary, secondary *fakebus.Options) *world {
	t.Parallel()
	w := &world{
		T: t, primary: fakebus.New("shop", primary), secondary: fakebus.New("spare", secondary),
		listeners: map[string]*fakebus.Listener{},
		flags:     []string{"--primary-name=shop", "--backlog-queues=2"},
		env: map[string]string{
			"SSL_CERT_FILE": filepath.Join(t.TempDir(), "roots.pem"),
			// azidentity refuses this value before it sets up any credential.
			"AZURE_TOKEN_CREDENTIALS": "none",
		},
	}
	var roots []byte
	for variable, ns := range map[string]*fakebus.Namespace{primaryVariable: w.primary, secondaryVariable: w.secondary} {
		t.Cleanup(ns.Close)
		listener, err := ns.Listen()
		require.NoError(t, err)
		w.listeners[variable] = listener
		w.env[variable], roots = listener.ConnectionString(), append(roots, listener.CertPEM()...)
	}
	require.NoError(t, os.WriteFile(w.env["SSL_CERT_FILE"], roots, 0o600))
	w.primary.CreateQueue("orders", nil)
	w.createBacklog(2 * time.Second)
	return w
}

func (w *world) createBacklog(lock time.Duration) {
	for _, queue := range []string{queue0, queue1} {
		w.secondary.CreateQueue(queue, &fakebus.QueueOptions{LockDuration: lock, MaxDeliveryCount: 1 << 30, DeadLetterExpired: true})
	}
}

// grant gives the command a key with only some rights.
func (w *world) grant(variable string, rights fakebus.Rights) {
	w.env[variable] = w.listeners[variable].ConnectionStringWith(rights)
}

func (w *world) swap() {
	w.env[primaryVariable], w.env[secondaryVariable] = w.env[secondaryVariable], w.env[primaryVariable]
}

// createLease makes a lease that a killed syphon does not keep for long.
func (w *world) createLease() {
	w.secondary.CreateQueue(lease, &fakebus.QueueOptions{RequiresSession: true, LockDuration: 5 * time.Second})
}

func parked(entity, id string) *amqp.Message {
	return &amqp.Message{
		Data: [][]byte{[]byte(body)}, Properties: &amqp.MessageProperties{MessageID: id},
		ApplicationProperties: map[string]any{"x-ms-path": entity},
	}
}

func (w *world) put(queue string, m *amqp.Message, moreSections ...byte) {
	encoded, err := m.MarshalBinary()
	require.NoError(w, err)
	require.NoError(w, w.secondary.Put(queue, append(encoded, moreSections...)))
}

// park puts n messages in a backlog queue, and returns their IDs.
func (w *world) park(queue, entity string, n int) (ids []string) {
	for i := range n {
		ids = append(ids, fmt.Sprintf("%s-%s-%d", entity, queue[len(queue)-1:], i))
		w.put(queue, parked(entity, ids[i]))
	}
	return ids
}

// buryAll has a syphon dead-letter all that is parked.
func (w *world) buryAll() { w.run(3, "syphon", "--until-empty", "--allow-entity=nothing", unpaced) }

func idSet(messages ...[]*amqp.Message) map[string]bool {
	set := map[string]bool{}
	for _, some := range messages {
		for _, m := range some {
			set[m.Properties.MessageID.(string)] = true
		}
	}
	return set
}

func (w *world) await(what string, condition func() bool) {
	w.Helper()
	require.Eventually(w, condition, patience, 5*time.Millisecond, what)
}

type output struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.String()
}

type process struct {
	*world
	cmd            *exec.Cmd
	stdout, stderr output
}

func (w *world) start(command string, arguments ...string) *process {
	return w.startOn(nil, command, arguments...)
}

// startOn sends the command's stderr to a terminal, unless that is nil.
func (w *world) startOn(terminal *os.File, command string, arguments ...string) *process {
	ctx, cancel := context.WithTimeout(w.Context(), patience)
	p := &process{world: w, cmd: exec.CommandContext(ctx, binary, append(append([]string{command}, w.flags...), arguments...)...)}
	for name, value := range w.env {
		p.cmd.Env = append(p.cmd.Env, name+"="+value)
	}
	p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = w.stdin, &p.stdout, &p.stderr
	w.stdin = nil
	if terminal != nil {
		p.cmd.Stderr = terminal
	}
	require.NoError(w, p.cmd.Start())
	w.Cleanup(func() {
		cancel()
		_ = p.cmd.Wait() // it fails if the test has waited already
	})
	return p
}

// killed is the exit code of a process that a signal ended.
const killed = -1

// exits waits for an exit code, and checks that no key or body has been printed.
func (p *process) exits(code int) *process {
	p.Helper()
	_ = p.cmd.Wait() // the exit code tells
	printed := p.stdout.String() + p.stderr.String()
	require.Equal(p, code, p.cmd.ProcessState.ExitCode(), printed)
	require.NotContains(p, printed, body)
	require.LessOrEqual(p, strings.Count(lastLine(p.stderr.String()), "pairedns: "), 1, "one prefix")
	for _, ns := range []*fakebus.Namespace{p.primary, p.secondary} {
		_, key, _ := strings.Cut(ns.KeyConnectionString(), "SharedAccessKey=")
		require.NotContains(p, printed, key)
	}
	return p
}

func lastLine(text string) string {
	text = strings.TrimSpace(text)
	return text[strings.LastIndex(text, "\n")+1:]
}

func (p *process) awaitLog(text string) {
	p.Helper()
	p.await(text, func() bool { return strings.Contains(p.stderr.String(), text) })
}

func (p *process) signal(signal os.Signal) *process {
	require.NoError(p, p.cmd.Process.Signal(signal))
	return p
}

func (w *world) run(code int, command string, arguments ...string) *process {
	w.Helper()
	return w.start(command, arguments...).exits(code)
}

type deadLetter struct {
	Queue, Entity, MessageID, Reason, Description, Error string
	Sequence                                             int64
	Enqueued                                             time.Time
}

func (w *world) deadLetters(arguments ...string) (found []deadLetter) {
	for line := range strings.Lines(w.run(0, "dead-letters", append(arguments, "--json", unpaced)...).stdout.String()) {
		var l deadLetter
		require.NoError(w, json.Unmarshal([]byte(line), &l))
		found = append(found, l)
	}
	return found
}
