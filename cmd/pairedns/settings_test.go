//go:build unix && !darwin

package main_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

var commands = []string{"provision", "check", "syphon", "status", "dead-letters", "redrive", "discard", "failover", "failback"}

func TestEveryCommandHasHelpWithExamples(t *testing.T) {
	w := newWorld(t)
	for _, command := range commands {
		assert.Contains(t, w.run(0, command, "--help").stdout.String(), "Examples:\n  pairedns "+command)
	}
}

func TestEveryFlagIsInTheManual(t *testing.T) {
	w := newWorld(t)
	page, err := os.ReadFile("../../docs/command.md")
	require.NoError(t, err)
	for _, command := range append([]string{"spool"}, commands...) {
		flags := regexp.MustCompile(`(?m)^ {6}(--[a-z-]+) `).FindAllStringSubmatch(w.run(0, command, "--help").stdout.String(), -1)
		require.NotEmpty(t, flags)
		for _, flag := range flags {
			assert.True(t, regexp.MustCompile(flag[1]+"[ `]").Match(page), "docs/command.md lacks %s of %s", flag[1], command)
		}
	}
}

func TestAWrongCommandLineIsNamedAndContactsNothing(t *testing.T) {
	w := newWorld(t)
	for line, want := range map[string]string{
		"drain":                              `unknown command "drain"`,
		"status now":                         `unknown command "now"`,
		"status --verbose":                   "unknown flag: --verbose",
		"status --backlog-queues=0":          "--backlog-queues is 0",
		"status --attempt-timeout=0":         "--attempt-timeout is 0s",
		"status --primary-name=a*b":          "--primary-name",
		"status --secondary=127.0.0.1":       "both --secondary and " + secondaryVariable,
		"syphon --buffer-mib=0":              "--buffer-mib is 0",
		"syphon --missing-entity-grace=0":    "--missing-entity-grace is 0s",
		"syphon --ping-interval=-1s":         "--ping-interval is -1s",
		"syphon --allow-entity=":             "--allow-entity is empty",
		"syphon --listen=9090":               "--listen must be",
		"syphon --max-rate=-1":               "--max-rate is -1",
		"syphon --give-up-after=0":           "--give-up-after is 0s",
		"redrive --max-rate=0":               "--max-rate is 0",
		"redrive --to=":                      "--to: the name is empty",
		"redrive --reason=a,":                "--reason has an empty entry",
		"failover":                           "name at least one",
		"failover orders --for=0":            "--for is 0s",
		"failback orders a*b":                "ENTITY: the name contains",
		"check --role=reader":                "--role must be",
		"check --entity=a/subscriptions/b":   "send to its topic",
		"discard --yes":                      "say what to discard",
		"discard --all --entity=orders":      "say what to discard",
		"discard --entity= --yes":            "--entity is empty",
		"provision --standby=":               "--standby is empty",
		"check --entity=a*b":                 "--entity: the name contains",
		"status --peek-limit=0":              "--peek-limit is 0",
		"redrive --entity=":                  "--entity is empty",
		"redrive --reason=":                  "--reason is empty",
		"dead-letters --entity=orders,/":     "--entity: the name is empty",
		"status " + w.env[secondaryVariable]: "holds a connection string",
	} {
		arguments := strings.Fields(line)
		assert.Contains(t, w.run(2, arguments[0], arguments[1:]...).stderr.String(), want)
	}
	assert.Zero(t, w.secondary.Counts(""))
}

func TestAWrongEnvironmentIsNamed(t *testing.T) {
	w := newWorld(t)
	w.env[primaryVariable] = w.env[secondaryVariable]
	assert.Contains(t, w.run(2, "syphon").stderr.String(), "the primary and the secondary are both")

	delete(w.env, primaryVariable)
	assert.Contains(t, w.run(2, "syphon").stderr.String(), "give --primary, or set "+primaryVariable)
	assert.Contains(t, w.run(2, "status", "--primary-name=").stderr.String(), "give --primary-name")

	w.env[secondaryVariable] = strings.Replace(w.env[secondaryVariable], "Endpoint", "Host", 1)
	assert.Contains(t, w.run(2, "status").stderr.String(), secondaryVariable+": the connection string has no Endpoint")

	delete(w.env, secondaryVariable)
	assert.Contains(t, w.run(2, "status").stderr.String(), "give --secondary, or set "+secondaryVariable)
	assert.Contains(t, w.run(2, "status", "--secondary=a b").stderr.String(), "--secondary is not a host name")
}

func TestThePrimaryLendsItsNameAndNeedNotAnswer(t *testing.T) {
	w := newWorld(t)
	w.flags = []string{"--backlog-queues=1"}
	w.primary.Break("", fakebus.Fault{Refuse: true})
	w.run(0, "provision")
	assert.Contains(t, w.secondary.Queues(), "127/x-servicebus-transfer/0")

	delete(w.env, primaryVariable)
	w.run(0, "provision", "--primary="+strings.Replace(w.listeners[primaryVariable].Addr(), "127.0.0.1", "LocalHost", 1))
	assert.Contains(t, w.secondary.Queues(), "localhost/x-servicebus-transfer/0")
}

func TestANamespaceGivenByFlagSignsInWithAzidentity(t *testing.T) {
	w := newWorld(t)
	listener, err := w.secondary.Listen()
	require.NoError(t, err)
	delete(w.env, secondaryVariable)
	assert.Contains(t, w.run(1, "provision", "--secondary", listener.Addr()).stderr.String(), "invalid AZURE_TOKEN_CREDENTIALS")
}

func TestVersionNeedsNoNamespace(t *testing.T) {
	w := newWorld(t)
	w.env, w.flags = map[string]string{"HOME": t.TempDir()}, nil
	assert.Regexp(t, `^pairedns version \S+ \(go1\.\d+.*, azservicebus v1\.\d+\.\d+\)\n$`, w.run(0, "--version").stdout.String())
}

func TestRefusedCredentialsFailEveryCommand(t *testing.T) {
	w := newWorld(t)
	w.secondary.DenyAuth(true)
	for _, command := range commands {
		arguments := map[string][]string{"discard": {"--all"}, "failover": {"orders"}, "failback": {"orders", "--wait"}}[command]
		p := w.run(1, command, arguments...)
		printed := p.stdout.String() + p.stderr.String()
		assert.Contains(t, printed, "the key or its name is wrong", command)
		assert.NotContains(t, printed, "needs the Manage right", command)
	}
}
