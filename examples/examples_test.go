//go:build unix && !darwin

// Only there does SSL_CERT_FILE make the programs trust the fake's management API.

package examples

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestTheSenderAndTheReceiver(t *testing.T) {
	dir := t.TempDir()
	out, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", dir, "./sender", "./receiver").CombinedOutput()
	require.NoError(t, err, "%s", out)
	program := func(name string, env ...string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), filepath.Join(dir, name))
		cmd.Env = append([]string{}, env...)
		return cmd
	}

	t.Run("with nothing configured they say what to set", func(t *testing.T) {
		for _, name := range []string{"sender", "receiver"} {
			out, err := program(name).CombinedOutput()
			require.Error(t, err)
			for _, variable := range []string{"PAIREDNS_PRIMARY_NAMESPACE", "PAIREDNS_SECONDARY_CONNECTION_STRING", "PAIREDNS_QUEUE"} {
				require.Contains(t, string(out), variable)
			}
		}
	})

	t.Run("what the sender parks the receiver brings home", func(t *testing.T) {
		primary, secondary := fakebus.New("primary", nil), fakebus.New("secondary", nil)
		defer primary.Close()
		defer secondary.Close()
		primary.CreateQueue("orders", nil)
		first, err := primary.Listen()
		require.NoError(t, err)
		second, err := secondary.Listen()
		require.NoError(t, err)
		certificate := filepath.Join(dir, "secondary.pem")
		require.NoError(t, os.WriteFile(certificate, second.CertPEM(), 0o600))
		env := []string{
			"PAIREDNS_PRIMARY_CONNECTION_STRING=" + first.ConnectionString(),
			"PAIREDNS_SECONDARY_CONNECTION_STRING=" + second.ConnectionString(),
			"PAIREDNS_QUEUE=orders", "SSL_CERT_FILE=" + certificate,
		}

		primary.Break("", fakebus.Fault{Refuse: true})
		sender := program("sender", env...)
		sender.Stdin = strings.NewReader("boots\n")
		out, err := sender.CombinedOutput()
		require.NoError(t, err, "%s", out)
		require.Equal(t, 1, secondary.Counts("").Sent)

		primary.Mend("")
		receiver := program("receiver", env...)
		printed, err := receiver.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, receiver.Start())
		line, err := bufio.NewReader(printed).ReadString('\n')
		require.NoError(t, err)
		require.Equal(t, "received \"boots\"\n", line)
		require.NoError(t, receiver.Process.Signal(syscall.SIGTERM))
		require.NoError(t, receiver.Wait())
	})
}
