//go:build unix && !darwin

package main_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/format/names"
)

func TestDeadLettersAreListedWithDestinationAndReasonAndLeftAlone(t *testing.T) {
	w := newWorld(t)
	assert.Contains(t, w.run(0, "dead-letters").stderr.String(), "No dead letters")
	w.park(queue0, "orders", 300)
	w.park(queue1, "invoices", 1)
	w.put(queue1, parked("no/", "odd"))
	w.buryAll()
	w.secondary.DenyManage(true)
	delivered := w.secondary.Counts("").Delivered

	assert.Len(t, w.deadLetters(), 302)
	assert.Len(t, w.deadLetters("--reason=InvalidDestination"), 1)
	found := w.deadLetters("--entity=INVOICES")
	require.Len(t, found, 1)
	assert.NotZero(t, found[0].Enqueued)
	assert.Equal(t, deadLetter{
		Queue: queue1, Entity: "invoices", MessageID: "invoices-1-0", Reason: "DestinationNotAllowed",
		Description: "invoices is not among the syphon's AllowedEntities", Sequence: 1, Enqueued: found[0].Enqueued,
	}, found[0])
	assert.Regexp(t, ` invoices +invoices-1-0 +DestinationNotAllowed `, w.run(0, "dead-letters").stdout.String())
	assert.Equal(t, delivered, w.secondary.Counts("").Delivered)
}

func TestTextFromMessagesIsEscapedEverywhere(t *testing.T) {
	w := newWorld(t)
	const text = "a\x1b[2J\r\n\t\u009b\u202ez"
	m := parked(text, text)
	m.Data = nil
	w.put(queue0, m, decimalBody...)

	for _, p := range []*process{
		w.run(3, "syphon", "--until-empty"),
		w.run(0, "dead-letters"), w.run(0, "dead-letters", "--json"),
		w.run(3, "redrive"), w.run(3, "redrive", "--json"),
	} {
		printed := p.stdout.String() + p.stderr.String()
		assert.False(t, strings.ContainsFunc(printed, func(r rune) bool { return r != '\n' && !strconv.IsPrint(r) }), "%q", printed)
	}
	assert.Contains(t, w.run(0, "dead-letters").stdout.String(), `a\x1b[2J\r\n\t\u009b\u202ez`)
	assert.Equal(t, text, w.deadLetters()[0].MessageID)
}

func TestAFilterThatMatchesNothingListsWhatIsThere(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 7)
	w.put(queue1, parked("no/", "odd"))
	w.buryAll()
	const reasons = "The reasons there are: DestinationNotAllowed (7), InvalidDestination (1)."

	for _, line := range []string{"dead-letters", "redrive", "redrive --json", "discard --yes"} {
		assert.Contains(t, w.runLine(3, line, "--reason=DestinationNotAlowed").stderr.String(), reasons, line)
		assert.Contains(t, w.runLine(0, line, "--reason=destinationnotfound").stderr.String(), reasons, line)
		assert.Contains(t, w.runLine(0, line, "--entity=ordres").stderr.String(), "The entities there are: orders (7), no/ (1).", line)
		assert.Contains(t, w.runLine(0, line, "--entity=orders", "--reason=InvalidDestination").stderr.String(), "matches both", line)
	}
	assert.Len(t, w.deadLetters(), 8)
}

func TestAVerbLooksAtManyQueuesOverOneConnection(t *testing.T) {
	w := newWorld(t)
	w.flags = append(w.flags, "--backlog-queues=10")
	w.run(0, "provision")
	for _, queue := range names.Backlog("shop", 10) {
		w.park(queue, "orders", 1)
	}
	for _, line := range []string{"dead-letters", "status --by-entity", "redrive --dry-run", "check --entity=orders", "failover orders --yes"} {
		before := w.secondary.Counts("").Dials
		w.runLine(0, line)
		assert.Equal(t, 1, w.secondary.Counts("").Dials-before, line)
	}
}
