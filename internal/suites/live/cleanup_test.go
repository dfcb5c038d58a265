package live_test

import (
	"context"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestAFailedRunLeavesNoQueueAndPrintsNoKey(t *testing.T) {
	output := spoiledRun(t, func(func()) int { return http.StatusBadRequest })
	assert.Contains(t, output, "400 Bad Request")
}

func TestAnInterruptedRunLeavesNoQueueAndPrintsNoKey(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows cannot send an interrupt")
	}
	output := spoiledRun(t, func(interrupt func()) int {
		interrupt()
		return http.StatusServiceUnavailable // the SDK waits to try again
	})
	assert.Contains(t, output, context.Canceled.Error())
}

// spoiledRun runs the outage of TestLive as a user would, in a process of its own, and lets spoil
// answer the request that disables the queue. By then both namespaces have queues of the test's,
// which startFakes requires to be gone in the end.
func spoiledRun(t *testing.T, spoil func(interrupt func()) (status int)) (output string) {
	primary, secondary := startFakes(t, fakebus.Options{})
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var puts atomic.Int32
	primary.InterceptAdmin(func(method, entity string) int {
		if method != http.MethodPut || !strings.HasSuffix(entity, "-orders") || puts.Add(1) == 1 {
			return 0
		}
		assert.GreaterOrEqual(t, len(secondary.Queues()), 1+backlogQueues) // the lease's comes in the background
		return spoil(interrupt)
	})

	command := exec.CommandContext(ctx, os.Args[0], "-test.run=^TestLive$/parked_in_an_outage", "-test.v", "-test.timeout=2m")
	command.Cancel = func() error { return command.Process.Signal(os.Interrupt) }
	command.Env = os.Environ()
	for name, value := range asEmulators(primary, secondary) {
		command.Env = append(command.Env, name+"="+value)
	}
	printed, err := command.CombinedOutput()
	output = string(printed)
	require.EqualError(t, err, "exit status 1", output)
	assert.Contains(t, output, "to SendDisabled")

	for _, f := range []fake{primary, secondary} {
		key := regexp.MustCompile(`SharedAccessKey=([^;]+)`).FindStringSubmatch(f.listener.ConnectionString())[1]
		assert.NotContains(t, output, key)
	}
	assert.NotContains(t, output, "sig=")
	return output
}
