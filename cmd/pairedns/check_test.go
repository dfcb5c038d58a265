//go:build unix && !darwin

package main_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/order/orderplan"
)

// troubles runs check, and returns a line for each warning and failure.
func (w *world) troubles(code int, arguments ...string) (lines []string) {
	w.Helper()
	var report struct {
		Failed, Warnings int
		Checks           []struct{ Namespace, Check, Result, Detail, Remedy string }
	}
	require.NoError(w, json.Unmarshal([]byte(w.run(code, "check", append(arguments, "--json")...).stdout.String()), &report))
	for _, c := range report.Checks {
		if c.Result == "failed" || c.Result == "warning" {
			require.NotEmpty(w, c.Remedy)
			lines = append(lines, fmt.Sprintf("%s %s %s: %s => %s", c.Result, c.Namespace, c.Check, c.Detail, c.Remedy))
		}
	}
	require.Len(w, lines, report.Failed+report.Warnings)
	return lines
}

func TestCheckPassesASoundPairAndLeavesItAsItWas(t *testing.T) {
	w := newWorld(t)
	w.run(0, "provision", "--standby=orders")
	w.park(queue0, "orders", 1)
	puts := w.secondary.Counts("").AdminPuts

	var tests []string
	for line := range strings.Lines(w.run(0, "check", "--standby=orders").stdout.String()) {
		fields := strings.Fields(line)
		require.Equal(t, "ok", fields[0], line)
		tests = append(tests, fields[1][:1]+":"+fields[2])
	}
	assert.Equal(t, "s:reach s:credentials s:backlog s:send s:listen s:manage s:tier s:settings s:lease s:stranded "+
		"p:reach p:credentials p:send p:manage p:tier s:size s:standby", strings.Join(tests, " "))
	primary, secondary := w.primary.Counts(""), w.secondary.Counts("")
	assert.Zero(t, primary.Sent+primary.Pings+primary.AdminPuts+secondary.Sent+secondary.Pings+secondary.Delivered)
	assert.Equal(t, puts, secondary.AdminPuts)
}

func TestCheckTriesAnEntityOnceHoweverOftenItIsNamed(t *testing.T) {
	w := newWorld(t)
	w.run(0, "provision", "--standby=orders")
	assert.Regexp(t, `primary +send +allowed on orders\n`, w.run(0, "check", "--entity=orders,/Orders", "--standby=orders").stdout.String())
}

func TestCheckPassesTheLeastRightsThatWork(t *testing.T) {
	w := newWorld(t)
	w.createLease()
	w.grant(primaryVariable, fakebus.Send)
	w.grant(secondaryVariable, fakebus.Send|fakebus.Listen)
	assert.Regexp(t, `(?s)tier +Basic or Standard.*skipped +primary +send .*\n +remedy: .*--entity`, w.run(0, "check", "--skip-provisioning").stdout.String())

	delete(w.env, primaryVariable)
	assert.Regexp(t, `skipped +primary +reach`, w.run(0, "check", "--skip-provisioning").stdout.String())
}

func TestCheckNeverPassesAStandbyThatItCouldNotCompare(t *testing.T) {
	for name, restrict := range map[string]func(*world){
		"no Manage on the primary":   func(w *world) { w.grant(primaryVariable, fakebus.Send) },
		"no Manage on the secondary": func(w *world) { w.grant(secondaryVariable, fakebus.Send|fakebus.Listen) },
		"no primary":                 func(w *world) { delete(w.env, primaryVariable) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.createEvents()
			w.run(0, "provision")
			w.secondary.CreateTopic("events", nil)
			w.secondary.CreateSubscription("events", "all", nil) // it lacks the other
			restrict(w)
			for flags, code := range map[string]int{"": 0, "--role=sender": 3} {
				p := w.runLine(code, "check --standby=events --skip-provisioning "+flags)
				assert.Regexp(t, `\nskipped +secondary +standby +events is not compared.*\n.*remedy: .*Manage.*\n$`, p.stdout.String())
				assert.NotRegexp(t, `ok +secondary +standby`, p.stdout.String())
				assert.Contains(t, p.stderr.String(), "this is no pass")
			}
		})
	}
}

func TestCheckNamesEachTroubleWithItsRemedy(t *testing.T) {
	queue1With := func(options fakebus.QueueOptions) func(*world) {
		return func(w *world) { w.secondary.CreateQueue(queue1, &options) }
	}
	for name, c := range map[string]struct {
		primary, secondary fakebus.Tier
		harm               func(*world)
		flags              string
		want               []string
	}{
		"a secondary that refuses connections": {
			harm: func(w *world) { w.secondary.Break("", fakebus.Fault{Refuse: true}) }, want: []string{`^failed secondary reach: .*=> .*port 5671`},
		},
		"a silent primary": {
			harm: func(w *world) { w.primary.Break("", fakebus.Fault{Silent: true}) }, flags: "--attempt-timeout=5s", want: []string{`^failed primary reach: `},
		},
		"a wrong key": {
			harm: func(w *world) { w.primary.DenyAuth(true) }, want: []string{`^failed primary credentials: .*the key or its name is wrong.*=> copy`},
		},
		"a firewall": {
			harm: func(w *world) {
				w.primary.Break("", fakebus.Fault{Error: amqp.ErrCondUnauthorizedAccess, Description: "Ip has been prevented to connect to the endpoint."})
			},
			want: []string{`^failed primary reach: .*=> .*firewall rules`},
		},
		"no Send on the primary": {
			harm: func(w *world) { w.grant(primaryVariable, fakebus.Listen) }, flags: "--entity=orders", want: []string{`^failed primary send: orders.*=> .*Data Sender`},
		},
		"no Send on the secondary": {
			harm: func(w *world) { w.grant(secondaryVariable, fakebus.Listen) }, flags: "--skip-provisioning", want: []string{`^failed secondary send: .*=> .*Data Sender`},
		},
		"only Send on the secondary": {
			harm: func(w *world) { w.grant(secondaryVariable, fakebus.Send) },
			want: []string{`^failed secondary listen: .*=> .*Data Receiver`, `^warning secondary manage: .*=> .*SkipProvisioning`, `^warning secondary lease: .*=> .*Listen`},
		},
		"a mistyped entity":  {flags: "--entity=orders,ordres", want: []string{`^failed primary send: ordres.*=> check the name`}},
		"a mistyped name":    {flags: "--primary-name=shoq", want: []string{`^failed secondary backlog: .*backlog of shop`}},
		"swapped namespaces": {harm: (*world).swap, want: []string{`^failed secondary backlog: .*swapped`}},
		"a missing queue": {
			harm: func(w *world) { w.secondary.Delete(queue1) }, want: []string{`^warning secondary backlog: missing: ` + queue1 + ` => run pairedns provision`},
		},
		"a queue that drops messages": {
			harm: queue1With(fakebus.QueueOptions{DefaultTTL: time.Hour}), want: []string{`^failed secondary settings: ` + queue1 + `: DefaultMessageTimeToLive`},
		},
		"a queue that dead-letters good messages": {
			harm: queue1With(fakebus.QueueOptions{MaxDeliveryCount: 10}), want: []string{`^warning secondary settings: ` + queue1 + `: MaxDeliveryCount`},
		},
		"no lease": {harm: func(w *world) { w.secondary.Delete(lease) }, want: []string{`^warning secondary lease: .* is missing`}},
		"a lease without sessions": {
			harm: func(w *world) { w.secondary.CreateQueue(lease, nil) }, want: []string{`^warning secondary lease: .*does not require sessions`},
		},
		"too few queues": {
			harm: func(w *world) { w.park(queue1, "orders", 2) }, flags: "--backlog-queues=1",
			want: []string{`^warning secondary stranded: 2 messages .*=> use --backlog-queues 2`},
		},
		"a Basic secondary":   {secondary: fakebus.Basic, want: []string{`^warning secondary tier: Basic`}},
		"a smaller secondary": {primary: fakebus.Premium, want: []string{`^warning secondary size: .* 256 KB, but orders up to 1024 KB`}},
		"a missing standby":   {flags: "--standby=orders", want: []string{`^failed secondary standby: orders is missing.*=> run pairedns provision --standby orders`}},
		"a standby that differs": {
			harm: func(w *world) {
				w.createEvents()
				w.secondary.CreateTopic("events", nil)
				w.secondary.CreateSubscription("events", "all", nil)
			},
			flags: "--standby=events", want: []string{`^warning secondary standby: events: subscription red is missing.*would drop messages`},
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorldOf(t, &fakebus.Options{Tier: c.primary}, &fakebus.Options{Tier: c.secondary})
			if w.createLease(); c.harm != nil {
				c.harm(w)
			}
			code := 3
			if strings.HasPrefix(c.want[0], "^failed") {
				code = 1
			}
			lines := w.troubles(code, strings.Fields(c.flags)...)
			require.Len(t, lines, len(c.want))
			for i, want := range c.want {
				assert.Regexp(t, want, lines[i])
			}
		})
	}
}

func TestCheckPassesEachRoleWithItsLeastRightsAndFailsItWithLess(t *testing.T) {
	const send, listen = fakebus.Send, fakebus.Listen
	for flags, least := range map[string][2]fakebus.Rights{
		"--role=sender --entity=orders":                                                    {send, send},
		"--role=sender --ordered=orders":                                                   {send, send | listen},
		"--role=syphon --entity=orders":                                                    {send, listen},
		"--role=sender,syphon --entity=orders":                                             {send, send | listen},
		"--role=receiver --entity=events/subscriptions/red,sessions":                       {listen, 0},
		"--role=receiver --standby=orders,events/subscriptions/all":                        {listen, listen},
		"--role=sender --role=receiver --entity=events/subscriptions/red --entity=/orders": {send | listen, send},
	} {
		t.Run(flags, func(t *testing.T) {
			w := newWorld(t)
			w.createEvents()
			w.primary.CreateQueue("sessions", &fakebus.QueueOptions{RequiresSession: true})
			w.run(0, "provision", "--standby=orders,events")
			check := func(code int, rights [2]fakebus.Rights) string {
				w.grant(primaryVariable, rights[0])
				w.grant(secondaryVariable, rights[1])
				return w.runLine(code, "check --skip-provisioning "+flags).stdout.String()
			}
			assert.NotContains(t, check(0, least), "skipped")
			for side := range least {
				for _, right := range []fakebus.Rights{send, listen} {
					if less := least; less[side]&right != 0 {
						less[side] &^= right
						assert.Contains(t, check(1, less), "remedy: give the key")
					}
				}
			}
		})
	}
}

func TestASkippedTestIsNeverAPass(t *testing.T) {
	w := newWorld(t)
	w.run(0, "provision", "--standby=orders")
	w.grant(primaryVariable, fakebus.Send)
	for _, flags := range []string{"--role=sender", "--role=receiver", "--role=sender --standby=orders"} {
		assert.Contains(t, w.runLine(3, "check "+flags).stderr.String(), "this is no pass", flags)
	}
	assert.Contains(t, w.run(0, "check").stderr.String(), "this is no pass", "without a role the exit code is as released")
	w.grant(secondaryVariable, fakebus.Send)
	assert.Contains(t, w.troubles(1, "--skip-provisioning")[0], "say so with --role")
}

func TestCheckTellsWhatKeepsAnOrderedEntityFromItsOrder(t *testing.T) {
	own := []string{queue0, queue1}[orderplan.QueueOf("orders", 2)]
	for want, harm := range map[string]func(*world){
		`failed secondary order: orders .*` + own + `.* is missing`:     func(w *world) { w.secondary.Delete(own) },
		`failed secondary order: orders .*` + own + `.* is partitioned`: func(w *world) { w.secondary.CreateQueue(own, &fakebus.QueueOptions{Partitioned: true}) },
		`warning secondary lease: .* is missing.*order`:                 func(w *world) { w.secondary.Delete(lease) },
		`failed primary send: orders`:                                   func(w *world) { w.primary.Delete("orders") },
	} {
		t.Run(want, func(t *testing.T) {
			w := newWorld(t)
			w.createLease()
			assert.Regexp(t, `ok +secondary +order +orders parks in `+own, w.run(0, "check", "--role=sender", "--ordered=orders").stdout.String())
			harm(w)
			code := map[string]int{"failed": 1, "warning": 3}[strings.Fields(want)[0]]
			assert.Regexp(t, want, strings.Join(w.troubles(code, "--role=sender", "--ordered=orders"), "\n"))
		})
	}
}

func TestCheckRefusesOrderWhereThereCanBeNone(t *testing.T) {
	w := newWorld(t)
	assert.Contains(t, w.runLine(2, "check --ordered=orders --standby=/ORDERS").stderr.String(), "cannot have a standby")
	assert.Contains(t, w.runLine(2, "check --ordered=orders --role=receiver").stderr.String(), "--role sender")
}
