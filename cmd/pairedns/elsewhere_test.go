//go:build unix && !darwin

package main_test

import (
	"encoding/json"
	"net/http"
	"strings"
	"sync/atomic"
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

	ElsewhereUnknown bool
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

// refuseListings throttles the requests that list the secondary's queues, but for the first few.
func (w *world) refuseListings(allowed int32) {
	var listings atomic.Int32
	w.secondary.InterceptAdmin(func(_, path string) int {
		if strings.EqualFold(path, "$Resources/Queues") && listings.Add(1) > allowed {
			return http.StatusServiceUnavailable
		}
		return 0
	})
}

func TestWhatABusySecondaryHasListedOnceIsNotForgotten(t *testing.T) {
	w := newWorld(t)
	w.run(0, "provision", "--primary-name=shpo")
	w.park(queue1, "orders", 3)
	for _, line := range []string{"status", "check --entity=orders"} {
		w.refuseListings(2) // a listing ends with an empty page
		assert.Equal(t, []elsewhere{{Side: "secondary", Name: "shop", Parked: 3}}, w.runLine(0, line, "--primary-name=shpo", "--json").ending().Elsewhere, line)
	}
}

func TestALookForOtherBacklogsThatFailsIsNoPass(t *testing.T) {
	w := newWorld(t)
	w.refuseListings(0)
	p := w.run(0, "failback", "orders", "--json")
	assert.True(t, p.ending().ElsewhereUnknown)
	assert.Contains(t, p.stderr.String(), "cannot tell whether messages are parked under another name")
	assert.Regexp(t, `skipped +secondary +elsewhere`, w.run(3, "check", "--role=sender", "--entity=orders").stdout.String())
}

func TestProvisionKnowsSwappedNamespacesByTheirTopics(t *testing.T) {
	w := newWorld(t)
	w.primary.Delete("orders")
	w.primary.CreateTopic("events", nil)
	w.secondary.Delete(queue0)
	w.secondary.Delete(queue1)
	w.swap()
	assert.Contains(t, w.run(0, "provision").stderr.String(), "may be swapped")
}

func TestAPrimaryWithOnlyTopicsIsNotTakenForASecondary(t *testing.T) {
	w := newWorld(t)
	w.primary.Delete("orders")
	w.primary.CreateTopic("events", nil)
	w.secondary.CreateQueue("unrelated", nil)
	assert.NotContains(t, w.run(0, "provision", "--primary-name=mall").stderr.String(), "swapped")
}

func TestProvisionDoubtsABacklogThatIsNamedAfterItsOwnNamespace(t *testing.T) {
	w := newWorld(t)
	delete(w.env, primaryVariable)
	assert.Contains(t, w.run(0, "provision", "--primary-name=127").stderr.String(), "may be swapped") // 127 is from the secondary's host
}

func TestAPrimaryThatIsGivenAndCannotBeUsedIsNamed(t *testing.T) {
	for cause, mistake := range map[string]func(*world){
		"the primary and the secondary are both": func(w *world) { w.env[primaryVariable] = w.env[secondaryVariable] },
		"has no Endpoint":                        func(w *world) { w.env[primaryVariable] = "SharedAccessKeyName=send" },
		"both --primary and":                     func(w *world) { w.flags = append(w.flags, "--primary="+w.listeners[primaryVariable].Addr()) },
	} {
		t.Run(cause, func(t *testing.T) {
			w := newWorld(t)
			mistake(w)
			for _, line := range []string{"provision", "status", "dead-letters", "redrive", "discard --all --yes"} {
				assert.Regexp(t, `WARN.*the primary is ignored.*`+cause, w.runLine(0, line).stderr.String(), line)
			}
			assert.Regexp(t, `cannot tell whether --to exists.*`+cause, w.run(0, "redrive", "--to=orders").stderr.String())
			assert.Regexp(t, `^pairedns: .*`+cause, w.run(2, "syphon").stderr.String())
		})
	}
}

func TestAPrimaryThatIsOnlyNamedIsNotWorthAWord(t *testing.T) {
	w := newWorld(t)
	delete(w.env, primaryVariable)
	assert.Empty(t, w.run(0, "status").stderr.String())
}

func TestProvisionAsksWhenOneNamespaceIsGivenAsBoth(t *testing.T) {
	w := newWorld(t)
	w.flags, w.env[secondaryVariable] = nil, w.env[primaryVariable]
	w.typing("n\n", "provision").exits(1).awaitLog("the primary and the secondary are both")
	assert.Equal(t, []string{"orders"}, w.primary.Queues())
}

func TestAListingSaysThatItCouldNotLookForOtherBacklogs(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 1)
	w.buryAll()
	w.refuseListings(0)
	assert.True(t, w.run(0, "dead-letters", "--json").ending().ElsewhereUnknown)
}
