//go:build unix && !darwin

package main_test

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestDiscardDeletesOnlyTheDeadLettersThatItPicks(t *testing.T) {
	w := newWorld(t)
	poison := parked("invoices", "poison")
	poison.Data = nil
	w.put(queue1, poison, decimalBody...)
	w.park(queue0, "orders", 2)
	w.park(queue0, "invoices", 3)
	w.buryAll()
	w.park(queue0, "invoices", 1)
	w.grant(secondaryVariable, fakebus.Listen)

	assert.Equal(t, "Would discard 4 dead letters; 2 skipped, 0 stuck.\n", w.run(0, "discard", "--entity=invoices", "--dry-run").stdout.String())
	assert.Len(t, w.secondary.DeadLetters(queue0), 5)

	assert.JSONEq(t, `{"dryRun": false, "discarded": 4, "skipped": 2, "stuck": []}`,
		w.run(0, "discard", "--entity=invoices", "--yes", "--json").stdout.String())
	assert.Equal(t, map[string]bool{"orders-0-0": true, "orders-0-1": true}, idSet(w.secondary.DeadLetters(queue0), w.secondary.DeadLetters(queue1)))
	assert.Equal(t, 1, w.secondary.Depth(queue0))
}

func TestDiscardTakesNothingButAYesForOne(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 2)
	w.buryAll()
	for answer, want := range map[string]string{"": "give --yes", "\n": "not yes", "n\n": "not yes", "yesterday\n": "not yes"} {
		w.stdin = strings.NewReader(answer)
		assert.Regexp(t, `(?s)Delete 2 dead letters .*orders \(2\).*nothing was discarded: .*`+want, w.run(1, "discard", "--all").stderr.String())
	}
	assert.Len(t, w.secondary.DeadLetters(queue0), 2)

	w.stdin = strings.NewReader(" Y\r\n")
	assert.Equal(t, "Discarded 2 dead letters; 0 skipped, 0 stuck.\n", w.run(0, "discard", "--all").stdout.String())
	assert.Empty(t, w.secondary.DeadLetters(queue0))
}

func TestDiscardDeletesOnlyWhatItAskedAbout(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 2)
	w.buryAll()
	stdin, keyboard, err := os.Pipe()
	require.NoError(t, err)
	defer stdin.Close()
	defer keyboard.Close()
	w.stdin = stdin

	p := w.start("discard", "--all")
	p.awaitLog("[y/N]")
	p.signal(syscall.SIGINT).exits(4)

	w.stdin = stdin
	p = w.start("discard", "--all")
	p.awaitLog("[y/N]")
	w.put(queue0, parked("orders", "later"))
	w.buryAll()
	_, err = keyboard.WriteString("yes\n")
	require.NoError(t, err)
	p.exits(0)
	assert.Equal(t, map[string]bool{"later": true}, idSet(w.secondary.DeadLetters(queue0)))
}
