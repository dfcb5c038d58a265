//go:build unix && !darwin

package main_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func forTomorrow() *amqp.Message {
	m := parked("orders", "scheduled")
	m.Annotations = amqp.Annotations{"x-opt-scheduled-enqueue-time": time.Now().Add(24 * time.Hour)}
	return m
}

func TestTheOldestMessageIsNeverOneThatIsScheduled(t *testing.T) {
	w := newWorld(t)
	w.secondary.CreateQueue("orders", nil)
	oldest := func() []time.Time {
		var report struct{ Queues, Standbys []struct{ Oldest time.Time } }
		require.NoError(t, json.Unmarshal([]byte(w.run(0, "status", "--standby=orders", "--json").stdout.String()), &report))
		return []time.Time{report.Standbys[0].Oldest, report.Queues[0].Oldest}
	}
	for range 5 {
		w.put("orders", forTomorrow())
		w.put(queue0, forTomorrow())
	}
	assert.Equal(t, []time.Time{{}, {}}, oldest())

	var want []time.Time
	for _, queue := range []string{"orders", queue0} {
		w.put(queue, parked("orders", "due"))
		want = append(want, w.secondary.Messages(queue)[5].Annotations["x-opt-enqueued-time"].(time.Time).UTC())
	}
	assert.Equal(t, want, oldest())
}

func TestNoCommandLooksCleanWhileMessagesLieInAStandby(t *testing.T) {
	for want, put := range map[string]func(*world){
		"orders (1 waiting":                   func(w *world) { w.put("orders", parked("", "1")) },
		"events/subscriptions/all (1 waiting": func(w *world) { w.put("events", parked("", "1")) },
		"events (1 waiting":                   func(w *world) { w.put("events", forTomorrow()) },
	} {
		t.Run(want, func(t *testing.T) {
			w := newWorld(t)
			w.createEvents()
			w.run(0, "provision", "--standby=orders,events")
			put(w)
			want := "messages lie in a standby: " + want
			status := w.run(0, "status")
			assert.Contains(t, status.stderr.String(), want)
			assert.Regexp(t, `STANDBY.*\n\S+ +found +1 `, status.stdout.String())
			assert.Contains(t, w.run(0, "syphon", "--until-empty").stderr.String(), want)
			assert.Contains(t, w.run(0, "check").stdout.String(), want)
			assert.Contains(t, w.run(0, "check", "--role=sender").stdout.String(), want, "a gate holds up no deployment for it")
		})
	}
}

func TestAnotherDeploymentsQueueOfTheSameNameChangesNothingThatAScriptReads(t *testing.T) {
	w := newWorld(t)
	w.secondary.CreateQueue("orders", nil)
	w.put("orders", parked("", "1"))
	status := w.run(0, "status", "--json").stdout.String()
	assert.NotContains(t, status, `"standbys"`)
	assert.Contains(t, status, `"otherStandbys":[{"standby":"orders","path":"orders","state":"found","waiting":1,`)
	w.run(0, "syphon", "--until-empty")
	w.run(0, "check")
}

func TestAnotherApplicationsQueueOnTheSecondaryIsNoStandby(t *testing.T) {
	w := newWorld(t)
	w.secondary.CreateQueue("payroll", nil)
	w.put("payroll", parked("", "1"))
	p := w.run(0, "status")
	assert.NotContains(t, p.stdout.String()+p.stderr.String(), "payroll")

	w.primary.Break("", fakebus.Fault{Refuse: true})
	assert.Regexp(t, `WARN.*may be a standby.*payroll \(1 waiting`, w.run(0, "status").stderr.String())
	delete(w.env, primaryVariable)
	assert.Regexp(t, `payroll +unconfirmed +1 `, w.run(0, "status").stdout.String())
}

func TestADrainWithoutManageSaysThatItCannotSeeTheStandbys(t *testing.T) {
	w := newWorld(t)
	w.grant(secondaryVariable, fakebus.Listen)
	assert.Regexp(t, `cannot tell whether messages lie in a standby.*Manage`, w.run(0, "syphon", "--until-empty", "--skip-provisioning").stderr.String())
}
