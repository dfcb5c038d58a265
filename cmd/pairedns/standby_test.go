//go:build unix && !darwin

package main_test

import (
	"testing"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// createEvents gives the primary a topic, one of whose subscriptions takes only what is red.
func (w *world) createEvents() {
	w.primary.CreateTopic("events", nil)
	w.primary.CreateSubscription("events", "all", nil)
	w.primary.CreateSubscription("events", "red", &fakebus.QueueOptions{Filter: "colour = 'red'"})
}

func TestAProvisionedStandbyFiltersAsThePrimaryDoesAndStatusShowsWhatWaits(t *testing.T) {
	w := newWorld(t)
	w.createEvents()
	assert.Contains(t, w.run(3, "status", "--standby=orders").stderr.String(), "run pairedns provision --standby orders")

	p := w.run(0, "provision", "--standby=orders", "--standby=/events")
	assert.Regexp(t, `(?s)orders +queue +created.*events +topic +created.*red +subscription +created`, p.stdout.String())
	puts := w.secondary.Counts("").AdminPuts
	assert.NotContains(t, w.run(0, "provision", "--standby=orders,events", "--json").stdout.String(), "created")
	assert.Equal(t, puts, w.secondary.Counts("").AdminPuts)
	assert.Zero(t, w.primary.Counts("").AdminPuts)

	for _, colour := range []string{"red", "green"} {
		w.put("events", &amqp.Message{Data: [][]byte{[]byte(body)}, ApplicationProperties: map[string]any{"colour": colour}})
	}
	assert.Regexp(t, `orders +ok +0 +0 +-\nevents/subscriptions/all +ok +2 +0 +\d+s ago\nevents/subscriptions/red +ok +1 +0 +\d+s ago\n$`,
		w.run(0, "status", "--standby=orders", "--standby=events").stdout.String())
	assert.Contains(t, w.run(0, "status", "--standby=orders", "--json").stdout.String(),
		`"standbys":[{"standby":"orders","path":"orders","state":"ok","waiting":0,"deadLetters":0}]`)
}

func TestProvisionLeavesAStandbyThatDiffersAndSaysSo(t *testing.T) {
	w := newWorld(t)
	w.secondary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
	assert.Contains(t, w.run(3, "provision", "--standby=orders").stderr.String(), "the standby orders differs: RequiresSession")
}

func TestProvisionFailsForAStandbyThatThePrimaryLacksAndCopiesTheRest(t *testing.T) {
	w := newWorld(t)
	assert.Contains(t, w.run(1, "provision", "--standby=ordres,orders").stderr.String(), "ordres on the primary: it does not exist")
	assert.Equal(t, []string{"orders", lease, queue0, queue1}, w.secondary.Queues())

	w.grant(primaryVariable, fakebus.Send)
	assert.Contains(t, w.run(1, "provision", "--standby=orders").stderr.String(), "needs the Manage right")
	delete(w.env, primaryVariable)
	assert.Contains(t, w.run(2, "provision", "--standby=orders").stderr.String(), "the primary is needed")
}

func TestStatusWarnsOfAStandbyTopicThatDropsEverything(t *testing.T) {
	w := newWorld(t)
	w.secondary.CreateTopic("events", nil)
	assert.Contains(t, w.run(3, "status", "--standby=events").stderr.String(), "events has no subscriptions")
}
