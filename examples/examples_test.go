//go:build unix

package examples

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/creack/pty"
	"github.com/stretchr/testify/require"
	"golang.org/x/term"

	"github.com/pairedns/pairedns/pairspool"
)

func TestThePrograms(t *testing.T) {
	dir := t.TempDir()
	out, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", dir,
		"./local", "./sender", "./receiver", "../cmd/pairedns").CombinedOutput()
	require.NoError(t, err, "%s", out)

	for name, test := range map[string]func(*shell){
		"with nothing configured they say what to set":   sayWhatToSet,
		"what the sender parks the receiver brings home": parkAndReceive,
		"with a standby the receiver never stops":        receiveFromTheStandby,
		"every subcommand runs with no account":          runEverySubcommand,
		"local serves on at the end of its input":        serveOn,
		"local takes single keys from a terminal":        takeKeys,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(&shell{T: t, dir: dir})
		})
	}
}

func (s *shell) variable(name string) (value string) {
	for _, entry := range s.variables {
		if rest, ok := strings.CutPrefix(entry, name+"="); ok {
			value = rest
		}
	}
	return value
}

// startLocal also exports the variables that it prints.
func (s *shell) startLocal() *process {
	s.variables = append(s.variables, "TMPDIR="+s.TempDir()) // for its certificates, which stay if it is killed
	local := s.start("local")
	for range 4 {
		name, quoted, _ := strings.Cut(strings.TrimPrefix(local.await("export "), "export "), "=")
		s.variables = append(s.variables, name+"="+strings.Trim(quoted, "'"))
	}
	return local
}

func sayWhatToSet(s *shell) {
	for _, name := range []string{"sender", "receiver"} {
		out, err := s.command(name).CombinedOutput()
		require.Error(s, err)
		for _, hint := range []string{
			"PAIREDNS_PRIMARY_NAMESPACE", "PAIREDNS_SECONDARY_CONNECTION_STRING", "PAIREDNS_QUEUE", "go run ./examples/local",
		} {
			require.Contains(s, string(out), hint)
		}
	}
}

func parkAndReceive(s *shell) {
	local := s.startLocal()
	certificates := s.variable("PAIREDNS_CERTIFICATES")
	trusted, err := os.ReadFile(certificates)
	require.NoError(s, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(trusted)
	for _, side := range []string{"PRIMARY", "SECONDARY"} {
		address := regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(s.variable("PAIREDNS_" + side + "_CONNECTION_STRING"))
		secured, err := tls.Dial("tcp", address, &tls.Config{RootCAs: roots})
		require.NoError(s, err)
		_ = secured.Close()
	}
	local.press("c\n", "The primary is cut.")
	require.Contains(s, s.run("boots\n", "sender"), "sent line 1")
	require.Equal(s, "On the primary: 0. On the standby: 0. Parked: 1. Dead letters: 0.", local.press("s\n", "On the primary"))

	local.press("m\n", "The primary is mended.")
	receiver := s.start("receiver")
	require.Contains(s, receiver.await("received"), `"boots"`)
	receiver.stop()

	_, err = io.WriteString(local.input, "q\n")
	require.NoError(s, err)
	require.NoError(s, local.cmd.Wait())
	require.NoFileExists(s, certificates)
}

func receiveFromTheStandby(s *shell) {
	s.startLocal().press("c", "The primary is cut.")
	receiver := s.start("receiver")
	s.run("boots\n", "sender", "-standby")
	require.Contains(s, receiver.await("received"), `"boots"`)
	receiver.stop()
}

func runEverySubcommand(s *shell) {
	local := s.startLocal()
	_, help, _ := strings.Cut(s.run("", "pairedns", "--help"), "Available Commands:")
	var untried []string
	for _, found := range regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) `).FindAllStringSubmatch(help, -1) {
		untried = append(untried, found[1])
	}
	require.Contains(s, untried, "syphon")
	pairedns := func(arguments ...string) string {
		s.Helper()
		untried = slices.DeleteFunc(untried, func(name string) bool { return name == arguments[0] })
		return s.run("", "pairedns", arguments...)
	}
	require.Contains(s, pairedns("help", "status"), "--json")
	require.Contains(s, pairedns("completion", "bash"), "pairedns")
	require.Contains(s, pairedns("provision"), "x-servicebus-transfer/0")
	require.Contains(s, pairedns("check"), "Standard")

	local.press("c", "The primary is cut.")
	s.run("boots\nhats\ngloves\n", "sender")
	backlog := regexp.MustCompile(`(\S+/x-servicebus-transfer/\d+) +ok +3 `).FindStringSubmatch(pairedns("status"))
	require.NotNil(s, backlog, "one queue holds all three")
	s.deadLetter(backlog[1], "Passing", "Lasting")
	require.Contains(s, pairedns("dead-letters"), "Lasting")
	pairedns("redrive", "--reason", "Passing")
	require.Contains(s, local.press("s", "On the primary"), "Parked: 2. Dead letters: 1.")
	pairedns("discard", "--all", "--yes")

	local.press("m", "The primary is mended.")
	pairedns("syphon", "--until-empty")
	require.Equal(s, "On the primary: 2. On the standby: 0. Parked: 0. Dead letters: 0.", local.press("s", "On the primary"))

	pairedns("failover", "orders", "--yes")
	s.run("scarves\n", "sender")
	pairedns("failback", "orders")
	s.run("socks\n", "sender")
	require.Equal(s, "On the primary: 3. On the standby: 0. Parked: 1. Dead letters: 0.", local.press("s", "On the primary"))

	folder := filepath.Join(s.TempDir(), "spool")
	spool, err := pairspool.Open(folder, nil)
	require.NoError(s, err)
	require.NoError(s, spool.Close())
	require.Contains(s, pairedns("spool", folder), "0 messages spooled")
	require.Empty(s, untried)
}

// deadLetter gives up on one parked message for each reason.
func (s *shell) deadLetter(queue string, reasons ...string) {
	client, err := azservicebus.NewClientFromConnectionString(s.variable("PAIREDNS_SECONDARY_CONNECTION_STRING"), nil)
	require.NoError(s, err)
	defer client.Close(s.Context())
	receiver, err := client.NewReceiverForQueue(queue, nil)
	require.NoError(s, err)
	for _, reason := range reasons {
		messages, err := receiver.ReceiveMessages(s.Context(), 1, nil)
		require.NoError(s, err)
		require.NoError(s, receiver.DeadLetterMessage(s.Context(), messages[0], &azservicebus.DeadLetterOptions{Reason: &reason}))
	}
}

func serveOn(s *shell) {
	local := s.startLocal()
	require.NoError(s, local.input.Close())
	require.Contains(s, s.run("boots\n", "sender"), "sent line 1")
	local.stop()
}

func takeKeys(s *shell) {
	keyboard, terminal, err := pty.Open()
	require.NoError(s, err)
	defer keyboard.Close()
	defer terminal.Close()
	before, err := term.GetState(int(terminal.Fd()))
	require.NoError(s, err)
	cmd := s.command("local")
	cmd.Stdin = terminal
	local := s.launch(cmd, keyboard)

	local.await("Keys:")
	local.press("C", "The primary is cut.")
	local.press("?", "Keys:")
	_, err = io.WriteString(keyboard, "\x03")
	require.NoError(s, err)
	require.NoError(s, cmd.Wait())
	after, err := term.GetState(int(terminal.Fd()))
	require.NoError(s, err)
	require.Equal(s, before, after)
}
