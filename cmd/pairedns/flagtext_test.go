//go:build unix && !darwin

package main_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestANumberWithLeadingZerosIsDecimal(t *testing.T) {
	w := newWorld(t)
	w.run(0, "provision", "--backlog-queues", "010")
	assert.Contains(t, w.secondary.Queues(), "shop/x-servicebus-transfer/9")
	for line, want := range map[string]string{
		"status --backlog-queues=01009": "--backlog-queues is 1009,",
		"status --backlog-queues=0x400": "--backlog-queues is 1024,",
		"status --backlog-queues=000":   "--backlog-queues is 0,",
		"status --peek-limit=-010":      "--peek-limit is -10,",
		"syphon --max-rate=-0_10":       "--max-rate is -10,",
		"syphon --buffer-mib=02000000":  "--buffer-mib is 2000000,",
	} {
		assert.Contains(t, w.runLine(2, line).stderr.String(), want)
	}
}

func TestAListMayHaveSpacesAndLineBreaks(t *testing.T) {
	w := newWorld(t)
	entities := []string{"a", "b", "c", "d"}
	for _, entity := range entities {
		w.primary.CreateQueue(entity, nil)
		w.park(queue0, entity, 1)
	}
	w.run(0, "syphon", "--until-empty", unpaced, "--allow-entity", "\ufeff a , b\r\nc\n", "--allow-entity", `"d", "e"`)
	for _, entity := range entities {
		assert.Len(t, w.primary.Messages(entity), 1, entity)
	}
	assert.Contains(t, w.run(2, "syphon", "--allow-entity", " ").stderr.String(), "--allow-entity is empty")
	assert.Contains(t, w.run(2, "syphon", "--allow-entity", "a, ").stderr.String(), "the name is empty")
}

func TestSpaceAroundAValueIsIgnored(t *testing.T) {
	w := newWorld(t)
	w.env[primaryVariable] = " \n"
	p := w.run(0, "status", "--primary-name", "shop\r", "--backlog-queues", " 2", "--attempt-timeout", "5s ", "--json=true\n")
	assert.Contains(t, p.stdout.String(), `"queue":"`+queue1)
	assert.NotContains(t, p.stderr.String(), primaryVariable)
}

func TestHelpShowsOnlyDefaultsThatSaySomething(t *testing.T) {
	w := newWorld(t)
	help := w.run(0, "syphon", "--help").stdout.String() + w.run(0, "failover", "--help").stdout.String()
	assert.Contains(t, help, "(default 10s)")
	for _, empty := range strings.Fields(`[] 0 0s "" false`) {
		assert.NotContains(t, help, "(default "+empty+")")
	}
}
