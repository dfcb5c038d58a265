//go:build unix && !darwin

package main_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestProvisionCreatesOnlyWhatIsMissing(t *testing.T) {
	w := newWorld(t)
	w.secondary.Delete(queue1)
	assert.JSONEq(t, `{
		"queues": [{"queue": "`+queue0+`", "result": "exists"}, {"queue": "`+queue1+`", "result": "created"}],
		"lease": {"queue": "`+lease+`", "result": "created"}}`,
		w.run(0, "provision", "--json").stdout.String())
	assert.Equal(t, []string{lease, queue0, queue1}, w.secondary.Queues())
	assert.Regexp(t, lease+` +exists`, w.run(0, "provision").stdout.String())
	assert.Equal(t, 2, w.secondary.Counts("").AdminPuts)
	assert.NotContains(t, w.run(0, "status").stdout.String(), lease)
}

func TestProvisionOnBasicWarnsThatThereIsNoLease(t *testing.T) {
	w := newWorldOf(t, nil, &fakebus.Options{Tier: fakebus.Basic})
	assert.Regexp(t, `WARN.*there can be no lease.*Basic`, w.run(0, "provision").stderr.String())
	assert.Equal(t, []string{queue0, queue1}, w.secondary.Queues())
}

func TestProvisionWarnsOfASettingThatLosesMessages(t *testing.T) {
	w := newWorld(t)
	w.secondary.CreateQueue(queue1, &fakebus.QueueOptions{AutoDeleteOnIdle: time.Hour})
	p := w.run(0, "provision", "--json")
	assert.Contains(t, p.stdout.String(), `"warning":"AutoDeleteOnIdle is`)
	assert.Regexp(t, `WARN.*`+queue1+`.*AutoDeleteOnIdle`, p.stderr.String())
}

func TestProvisionAsksForAttentionWhenAQueueIsUnfit(t *testing.T) {
	w := newWorld(t)
	w.secondary.CreateQueue(queue1, &fakebus.QueueOptions{RequiresSession: true})
	assert.Regexp(t, queue1+` +unusable +.*RequiresSession`, w.run(3, "provision").stdout.String())
}

func TestProvisionAndStatusNameTheRightThatTheyLack(t *testing.T) {
	w := newWorld(t)
	w.secondary.DenyManage(true)
	assert.Contains(t, w.run(1, "provision").stderr.String(), "needs the Manage right")
	assert.Contains(t, w.run(1, "status").stderr.String(), "needs the Manage right")
}
