//go:build unix && !darwin

package main_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

const queue7 = "shop/x-servicebus-transfer/7"

// readers are the command lines that look for an existing backlog.
var readers = []string{
	"syphon --until-empty", "syphon --until-empty --skip-provisioning", "status", "dead-letters", "redrive", "discard --all --yes",
}

func (w *world) runLine(code int, line string, more ...string) *process {
	w.Helper()
	arguments := strings.Fields(line)
	return w.run(code, arguments[0], append(arguments[1:], more...)...)
}

func TestAMistypedNameCreatesNothingAndNamesTheBacklogThatIsThere(t *testing.T) {
	w := newWorld(t)
	w.park(queue1, "orders", 3)
	for _, line := range readers {
		assert.Regexp(t, `has no backlog queue such as shoq/x-servicebus-transfer/0.* It has the backlog of shop \(2 queues, 3 parked\)`,
			w.runLine(1, line, "--primary-name=shoq").stderr.String(), line)
	}
	assert.Zero(t, w.secondary.Counts("").AdminPuts)
}

func TestAMistypedNameFailsWithoutTheManageRightToo(t *testing.T) {
	w := newWorld(t)
	w.grant(secondaryVariable, fakebus.Listen)
	for _, line := range []string{"syphon --until-empty --skip-provisioning", "dead-letters"} {
		assert.Contains(t, w.runLine(1, line, "--primary-name=shoq").stderr.String(), "has no backlog queue such as shoq/", line)
	}
}

func TestSwappedNamespacesCreateNothingAndAreCalledThat(t *testing.T) {
	w := newWorld(t)
	w.park(queue1, "orders", 3)
	w.swap()
	for _, line := range readers {
		assert.Contains(t, w.runLine(1, line).stderr.String(), "has the backlog of shop (2 queues, 3 parked): are the two namespaces swapped?", line)
	}
	assert.Zero(t, w.primary.Counts("").AdminPuts+w.secondary.Counts("").AdminPuts)
}

func TestOnlyASyphonThatStaysCreatesTheFirstBacklog(t *testing.T) {
	w := newWorld(t)
	w.secondary.Delete(queue0)
	w.secondary.Delete(queue1)
	w.run(1, "syphon", "--until-empty")
	assert.Empty(t, w.secondary.Queues())

	p := w.start("syphon")
	p.awaitLog("the syphon has started")
	p.signal(syscall.SIGTERM).exits(0)
	assert.Contains(t, p.stderr.String(), "right only for a new pair")
	assert.Subset(t, w.secondary.Queues(), []string{queue0, queue1})
}

func TestASyphonThatStaysStartsANewPairOnASharedSecondaryAndNamesTheOthers(t *testing.T) {
	w := newWorld(t)
	w.park(queue1, "orders", 3)
	p := w.start("syphon", "--primary-name=mall")
	p.awaitLog("the syphon has started")
	p.signal(syscall.SIGTERM).exits(0)
	assert.Regexp(t, `WARN.*only for a new pair.*It has the backlog of shop \(2 queues, 3 parked\)`, p.stderr.String())
	assert.Contains(t, w.secondary.Queues(), "mall/x-servicebus-transfer/1")
}

func TestWhatLiesPastTheCountAsksForAttention(t *testing.T) {
	for name, rights := range map[string]fakebus.Rights{"with Manage": fakebus.Manage, "without": fakebus.Listen | fakebus.Send} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.secondary.CreateQueue(queue7, nil)
			w.park(queue0, "orders", 1)
			w.park(queue7, "orders", 2)
			w.grant(secondaryVariable, rights)
			const advice = " stranded past the configured queues: use --backlog-queues 8"

			p := w.run(3, "syphon", "--until-empty", "--skip-provisioning")
			assert.Equal(t, "Delivered 1 message; 0 dead-lettered.\n", p.stdout.String())
			assert.Contains(t, lastLine(p.stderr.String()), "messages"+advice)
			assert.Contains(t, lastLine(w.run(3, "failback", "orders", "--wait").stderr.String()), "messages"+advice)
			p = w.start("syphon", "--skip-provisioning")
			p.awaitLog("messages" + advice)
			p.awaitLog("the syphon has started")
			p.signal(syscall.SIGTERM).exits(0)
			w.run(0, "dead-letters")

			w.run(3, "syphon", "--until-empty", "--skip-provisioning", "--allow-entity=nothing", "--backlog-queues=8")
			w.run(0, "syphon", "--until-empty", "--skip-provisioning")
			for _, line := range []string{"dead-letters", "redrive", "discard --all --yes"} {
				assert.Contains(t, w.runLine(3, line).stderr.String(), "dead letters"+advice, line)
			}
			assert.Len(t, w.secondary.DeadLetters(queue7), 2)
		})
	}
}
