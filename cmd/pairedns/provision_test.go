//go:build unix && !darwin

package main_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestProvisionCreatesOnlyWhatIsMissing(t *testing.T) {
	w := newWorld(t)
	w.secondary.Delete(queue1)
	assert.JSONEq(t, `{"queues": [{"queue": "`+queue0+`", "result": "exists"}, {"queue": "`+queue1+`", "result": "created"}]}`,
		w.run(0, "provision", "--json").stdout.String())
	assert.Equal(t, []string{queue0, queue1}, w.secondary.Queues())
	assert.Equal(t, 1, w.secondary.Counts("").AdminPuts)
}

func TestProvisionAsksForAttentionWhenAQueueIsUnfit(t *testing.T) {
	w := newWorld(t)
	w.secondary.CreateQueue(queue1, &fakebus.QueueOptions{RequiresSession: true})
	assert.Regexp(t, queue1+` +unusable +it requires sessions`, w.run(3, "provision").stdout.String())
}

func TestProvisionAndStatusNameTheRightThatTheyLack(t *testing.T) {
	w := newWorld(t)
	w.secondary.DenyManage(true)
	assert.Contains(t, w.run(1, "provision").stderr.String(), "needs the Manage right")
	assert.Contains(t, w.run(1, "status").stderr.String(), "needs the Manage right")
}
