//go:build unix && !darwin

package main_test

import (
	ossignal "os/signal"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func skipUnderNohup(t *testing.T) {
	if ossignal.Ignored(syscall.SIGHUP) {
		t.Skip("these tests run under nohup, which the command inherits")
	}
}

// The program timeout signals its child, and then its own process group.
func TestASignalThatComesTwiceAtOnceIsOneSignal(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 1)
	w.primary.Break("orders", fakebus.Fault{LoseAck: true})
	p := w.start("syphon", "--until-empty", "--json", "--attempt-timeout=3s")
	w.await("a send under way", func() bool { return w.primary.Depth("orders") > 0 })
	p.signal(syscall.SIGTERM)
	time.Sleep(20 * time.Millisecond) // or the kernel would merge the two
	assert.Contains(t, p.signal(syscall.SIGTERM).exits(4).stdout.String(), `"delivered":`)
}

func TestALostTerminalStopsACommandAsCtrlCDoes(t *testing.T) {
	skipUnderNohup(t)
	w := newWorld(t)
	w.secondary.Break("", fakebus.Fault{Silent: true})
	p := w.start("redrive", "--json", "--attempt-timeout=1m")
	w.await("a call", func() bool { return w.secondary.Counts("") != fakebus.Counts{} })
	assert.Contains(t, p.signal(syscall.SIGHUP).exits(4).ending().Error, "hangup")
}

func TestASecondSignalWaitsForManyEntitiesWhileTheyAreBeingEnabled(t *testing.T) {
	w := newWorld(t)
	entities := w.createDisabled(80) // at the management API's pace, more than 6 s of work
	p := w.start("failback", append(entities, "--json", "--attempt-timeout=3s")...)
	w.await("a change", func() bool { return w.primary.Counts("").AdminPuts > 0 })
	p.signal(syscall.SIGINT).signal(syscall.SIGTERM).exits(0)
	assert.Equal(t, len(entities), strings.Count(p.stdout.String(), `"status":"Active"`))
}
