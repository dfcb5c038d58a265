//go:build unix && !darwin

package main_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestEveryVerbGivesJSONWhenItIsInterruptedEarly(t *testing.T) {
	for _, line := range everyVerb {
		t.Run(line, func(t *testing.T) {
			w := newWorld(t)
			w.primary.Break("", fakebus.Fault{Silent: true})
			w.secondary.Break("", fakebus.Fault{Silent: true})
			arguments := append(strings.Fields(line), "--json", "--attempt-timeout=1m")
			p := w.start(arguments[0], arguments[1:]...)
			w.await("a call", func() bool {
				return w.primary.Counts("") != fakebus.Counts{} || w.secondary.Counts("") != fakebus.Counts{}
			})
			end := p.signal(syscall.SIGINT).exits(4).ending()
			assert.Equal(t, 4, end.ExitCode)
			assert.Contains(t, end.Error, "interrupted")
			if line == "redrive" {
				assert.Contains(t, p.stdout.String(), `"redriven":0`)
			}
		})
	}
}

func TestEveryVerbGivesJSONWhenItFailsOrIsMisused(t *testing.T) {
	w := newWorld(t)
	w.secondary.DenyAuth(true)
	for _, line := range everyVerb {
		assert.Equal(t, 1, w.runLine(1, line, "--json").ending().ExitCode, line)
		assert.Equal(t, ending{Error: "unknown flag: --verbose", ExitCode: 2}, w.runLine(2, line, "--verbose", "--json").ending(), line)
		assert.Equal(t, 2, w.runLine(2, line, "--backlog-queues=0", "--json").ending().ExitCode, line)
	}
	assert.NotContains(t, w.run(1, "status", "--json").stdout.String(), "parked", "a failure is not an empty backlog")
	assert.Empty(t, w.run(2, "status", "--verbose").stdout.String())
}

func TestASecondSignalStillGivesJSON(t *testing.T) {
	w := newWorld(t)
	begun, _ := w.holdPuts("orders")
	p := w.start("failover", "orders", "--yes", "--json", "--attempt-timeout=3s")
	<-begun
	p.signal(syscall.SIGINT).signal(syscall.SIGTERM)
	assert.Contains(t, p.exits(killed).ending().Error, "second signal")
}
