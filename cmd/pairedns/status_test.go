//go:build unix && !darwin

package main_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestStatusShowsDepthDeadLettersAndTheOldestMessage(t *testing.T) {
	w := newWorld(t)
	w.park(queue1, "orders", 2)
	w.buryAll()
	w.park(queue0, "orders", 3)
	oldest := w.secondary.Messages(queue0)[0].Annotations["x-opt-enqueued-time"].(time.Time)

	assert.JSONEq(t, fmt.Sprintf(`{"parked": 3, "deadLetters": 2, "queues": [
		{"queue": %q, "state": "ok", "parked": 3, "deadLetters": 0, "oldest": %q},
		{"queue": %q, "state": "ok", "parked": 0, "deadLetters": 2}]}`, queue0, oldest.UTC().Format(time.RFC3339Nano), queue1),
		w.run(0, "status", "--json").stdout.String())
	assert.Regexp(t, queue0+` +ok +3 +0 +\d+s ago\n`+queue1+` +ok +0 +2 +-\ntotal +- +3 +2`, w.run(0, "status").stdout.String())
}

func TestStatusWarnsOfStrandedMessagesAndMissingQueues(t *testing.T) {
	w := newWorld(t)
	const stranded, empty, foreign = "shop/x-servicebus-transfer/17", "shop/x-servicebus-transfer/30", "other/x-servicebus-transfer/40"
	for _, queue := range []string{stranded, empty, foreign} {
		w.secondary.CreateQueue(queue, nil)
	}
	w.park(stranded, "orders", 4)
	w.park(foreign, "orders", 1)
	w.secondary.Delete(queue1)

	p := w.run(3, "status")
	assert.Regexp(t, queue1+` +missing .*\n`+stranded+` +stranded +4 .*\ntotal +- +4`, p.stdout.String())
	assert.Contains(t, p.stderr.String(), "4 messages stranded past the configured queues: use --backlog-queues 18; 1 backlog queue missing")
}

func TestStatusByEntityCountsWhatIsParkedForWhomAndLocksNothing(t *testing.T) {
	w := newWorld(t)
	assert.Contains(t, w.run(0, "status", "--by-entity", "--json").stdout.String(), `"entities":[],"notPeeked":0`)
	w.park(queue0, "orders", 70)
	w.park(queue0, "invoices", 2)
	w.park(queue1, "ORDERS", 3)

	assert.Regexp(t, `\n\nENTITY +PARKED +OLDEST\n(?i:orders) +73 +\d+s ago\ninvoices +2 +\d+s ago\n$`, w.run(0, "status", "--by-entity").stdout.String())
	assert.Zero(t, w.secondary.Counts("").Delivered)
}

func TestStatusByEntitySharesItsLimitAmongTheQueues(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 500)
	w.park(queue1, "invoices", 10)

	assert.Regexp(t, `"entities":\[{"entity":"orders","parked":90,[^}]*},{"entity":"invoices","parked":10,[^}]*}\],"notPeeked":410}`,
		w.run(0, "status", "--by-entity", "--peek-limit=100", "--json").stdout.String())
	const forTheOldest = 2
	assert.Equal(t, 100+forTheOldest, w.secondary.Counts("").Peeked)
}
