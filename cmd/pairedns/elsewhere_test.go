//go:build unix && !darwin

package main_test

import (
	"encoding/json"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// everyVerb has a command line for each verb that works on the backlog, which ends by itself.
var everyVerb = []string{
	"provision", "check --entity=orders", "syphon --until-empty", "status", "dead-letters", "redrive", "discard --all --yes",
	"failover orders --yes", "failback orders --wait",
}

// An ending is what any verb's JSON may have.
type ending struct {
	Error     string
	ExitCode  int
	Elsewhere []elsewhere
}

type elsewhere struct {
	Side, Name string
	Parked     int
	AtLeast    bool
}

// ending requires that the output is one JSON object.
func (p *process) ending() (e ending) {
	p.Helper()
	require.NoError(p, json.Unmarshal([]byte(p.stdout.String()), &e), p.cmd.Args)
	return e
}

func TestEveryVerbTellsOfMessagesThatAreParkedElsewhere(t *testing.T) {
	for name, c := range map[string]struct {
		mistake    func(*world)
		side, said string
	}{
		"after provision with the namespaces swapped": {
			func(w *world) {
				w.secondary.CreateQueue("orders", nil)
				w.swap()
				w.flags = append(w.flags, "--primary-name=spare")
				w.run(0, "provision")
			},
			"primary", "may be swapped",
		},
		"after a syphon with a mistyped name": {
			func(w *world) {
				w.flags = append(w.flags, "--primary-name=shpo")
				p := w.start("syphon")
				p.awaitLog("the syphon has started")
				p.signal(syscall.SIGTERM).exits(0)
			},
			"secondary", "check the name",
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			c.mistake(w)
			assert.Empty(t, w.run(0, "status").stderr.String(), "an empty backlog is not worth a word")
			w.park(queue1, "orders", 3)
			for _, line := range everyVerb {
				p := w.runLine(0, line, "--json")
				assert.Equal(t, []elsewhere{{Side: c.side, Name: "shop", Parked: 3}}, p.ending().Elsewhere, line)
				assert.Regexp(t, `WARN.*`+c.said+`.*shop \(2 queues, 3 parked\)`, p.stderr.String(), line)
			}
			assert.Regexp(t, `\nnote +secondary +elsewhere .*`+c.said, w.run(0, "check", "--entity=orders").stdout.String())
			assert.Contains(t, w.troubles(3, "--role=sender", "--entity=orders")[0], c.said)
		})
	}
}

func TestASyphonThatStaysTellsOfMessagesThatAreParkedElsewhereLater(t *testing.T) {
	w := newWorld(t)
	p := w.start("syphon", "--primary-name=shpo", "--ping-interval=5ms", "--json")
	p.awaitLog("the syphon has started")
	w.park(queue1, "orders", 1)
	w.await("two looks, so that one is whole", func() bool { return strings.Count(p.stderr.String(), "shop (2 queues, 1 parked)") > 1 })
	assert.Equal(t, []elsewhere{{Side: "secondary", Name: "shop", Parked: 1}}, p.signal(syscall.SIGTERM).exits(0).ending().Elsewhere)
}

func TestWithoutManageTheLikelyNamesArePeekedAt(t *testing.T) {
	w := newWorld(t)
	const meant = "127/x-servicebus-transfer/0" // after the primary's host
	w.secondary.CreateQueue(meant, nil)
	w.park(meant, "orders", 3)
	w.grant(secondaryVariable, fakebus.Listen)
	assert.Equal(t, []elsewhere{{Side: "secondary", Name: "127", Parked: 1, AtLeast: true}}, w.run(0, "dead-letters", "--json").ending().Elsewhere)
}

func TestAListingHasNoLineButItsDeadLetters(t *testing.T) {
	w := newWorld(t)
	assert.Empty(t, w.run(0, "dead-letters", "--json").stdout.String())
	w.park(queue0, "orders", 2)
	w.buryAll()
	const other = "mall/x-servicebus-transfer/0"
	w.secondary.CreateQueue(other, nil)
	w.park(other, "orders", 1)
	listing := w.run(0, "dead-letters", "--json").stdout.String()
	assert.Equal(t, [2]int{2, 2}, [2]int{strings.Count(listing, "\n"), strings.Count(listing, `"elsewhere"`)})
}

func TestProvisionAsksOnATerminalBeforeItActsOnSwappedNamespaces(t *testing.T) {
	for name, prepare := range map[string]func(*world){
		"of a pair in use": func(*world) {},
		"of a new pair": func(w *world) {
			w.secondary.Delete(queue0)
			w.secondary.Delete(queue1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			prepare(w)
			w.swap()
			w.typing("n\n", "provision", "--primary-name=spare").exits(1).awaitLog("may be swapped")
			assert.Equal(t, []string{"orders"}, w.primary.Queues())

			w.typing("y\n", "provision", "--primary-name=spare").exits(0)
			w.typing("n\n", "provision", "--primary-name=spare").exits(0) // the backlog exists, so there is no question
			w.typing("n\n", "provision", "--primary-name=second", "--yes").exits(0)
			assert.Contains(t, w.run(0, "provision", "--primary-name=script").stderr.String(), "may be swapped")
			assert.Len(t, w.primary.Queues(), 1+3*3)
		})
	}
}

func TestProvisionNamesTheOtherBacklogsBeforeItMakesOne(t *testing.T) {
	w := newWorld(t)
	printed := w.run(0, "provision", "--primary-name=shpo").stderr.String()
	assert.Regexp(t, `WARN.*check the name.*shop \(2 queues, 0 parked\)`, printed)
	assert.NotContains(t, printed, "swapped")
}
