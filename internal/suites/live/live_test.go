package live_test

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestLive(t *testing.T) {
	namespaces, err := fromEnvironment(os.Getenv)
	if errors.Is(err, errNotSet) {
		t.Skip(err)
	}
	require.NoError(t, err)
	runSuite(t, namespaces, pace{poll: time.Second, lock: 15 * time.Second})
}

// runSuite runs its tests one at a time, as the emulator allows only ten connections. It returns
// the finding on pings, which is empty if that test did not get so far.
func runSuite(t *testing.T, namespaces target, p pace) (pings pingFinding) {
	ctx := suiteContext(t)
	run := func(name string, test func(*rig)) {
		t.Run(name, func(t *testing.T) { test(newRig(ctx, t, namespaces, p)) })
	}
	run("messages parked in an outage come home intact and in order", outage)
	run("a Receiver goes on receiving from a standby in an outage", standby)
	run("a message that nobody receives is released, and not counted", release)
	run("a ping fails the queue back", func(r *rig) { pings = observePings(r) })
	run("links tell size limits that the service honours", sizeLimits)
	run("a drained link takes no more messages", drain)
	run("a drain with transfers in flight hides no message", func(r *rig) { drainInFlight(r) })
	run("a peek shows each send", func(r *rig) { peekAfterSends(r) })
	run("a deferred message over 1 MB is recalled", largeDeferral)
	run("SendDisabled reaches an open link", disablingDelay)
	run("one request renews many locks", renewal)
	run("deferred messages are seen, recalled and settled", deferral)
	run("dead letters keep their reasons", deadLettering)
	run("a session lock elects one holder", lease)
	if pings != "" {
		t.Log(pings)
	}
	return pings
}
