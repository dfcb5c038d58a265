package live_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

var loopbackPace = pace{poll: 20 * time.Millisecond, lock: 3 * time.Second}

// A fake is a namespace on loopback, with a queue that is not the suite's.
type fake struct {
	*fakebus.Namespace
	listener *fakebus.Listener
}

func startFakes(t *testing.T, options fakebus.Options) (primary, secondary fake) {
	start := func(name string) fake {
		ns := fakebus.New(name, &options)
		t.Cleanup(ns.Close)
		ns.CreateQueue("bystander", nil)
		t.Cleanup(func() { assert.Equal(t, []string{"bystander"}, ns.Queues(), "the queues left on the %s", name) })
		listener, err := ns.Listen()
		require.NoError(t, err)
		return fake{ns, listener}
	}
	return start("primary"), start("secondary")
}

// asService reaches the fake as a real namespace is reached: with TLS throughout.
func (f fake) asService() address {
	return address{connectionString: emulatorFlag.ReplaceAllString(f.listener.ConnectionString(), ""), tls: f.listener.TLSConfig()}
}

func asEmulators(primary, secondary fake) map[string]string {
	return map[string]string{
		"PAIREDNS_LIVE_PRIMARY_CONNECTION_STRING":   primary.listener.ConnectionString(),
		"PAIREDNS_LIVE_PRIMARY_ADMIN_URL":           "http://" + primary.listener.Addr(),
		"PAIREDNS_LIVE_SECONDARY_CONNECTION_STRING": secondary.listener.ConnectionString(),
		"PAIREDNS_LIVE_SECONDARY_ADMIN_URL":         "http://" + secondary.listener.Addr(),
	}
}

func TestTheSuitePassesOnAFakeServiceThatSwallowsPings(t *testing.T) {
	t.Parallel()
	primary, secondary := startFakes(t, fakebus.Options{Tier: fakebus.Premium, MaxMessageSize: 2 << 20})
	assert.Equal(t, pingsSwallowed, runSuite(t, target{primary.asService(), secondary.asService()}, loopbackPace))
}

func TestTheSuitePassesOnFakeEmulatorsThatDeliverPings(t *testing.T) {
	t.Parallel()
	variables := asEmulators(startFakes(t, fakebus.Options{DeliverPings: true}))
	namespaces, err := fromEnvironment(func(name string) string { return variables[name] })
	require.NoError(t, err)
	assert.Equal(t, pingsDelivered, runSuite(t, namespaces, loopbackPace))
}

func TestTheSuiteTellsAPromptServiceFromALateOne(t *testing.T) {
	t.Parallel()
	for _, late := range []bool{false, true} {
		primary, secondary := startFakes(t, fakebus.Options{})
		if late {
			secondary.SetManners(fakebus.Manners{IgnoreDrains: true, EmptyPeeks: 3})
		}
		start := func() *rig {
			return newRig(t.Context(), t, target{primary.asService(), secondary.asService()}, loopbackPace)
		}
		assert.Equal(t, late, peekAfterSends(start()) > 0)
		assert.Equal(t, !late, drainInFlight(start()))
	}
}
