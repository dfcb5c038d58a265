//go:build unix && !darwin

package main_test

import (
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
)

// rightsAdvice is what would send an operator to look at keys and roles.
const rightsAdvice = `(?i)(Manage|Listen|Send) right|Data (Owner|Sender|Receiver)|skip-?provisioning|not allowed`

func TestAFirewallsRefusalNeverReadsAsAMissingRight(t *testing.T) {
	for side, lines := range map[string][]string{
		"secondary": append([]string{"check --role=receiver --standby=orders", "syphon --until-empty --skip-provisioning"}, everyVerb...),
		"primary":   {"provision --standby=orders", "check --standby=orders", "failover orders --yes", "failback orders"},
	} {
		t.Run(side, func(t *testing.T) {
			w := newWorld(t)
			w.run(0, "provision", "--standby=orders")
			w.primary.SetFirewall(side == "primary")
			w.secondary.SetFirewall(side == "secondary")
			for _, line := range lines {
				p := w.runLine(1, line)
				printed := p.stdout.String() + p.stderr.String()
				assert.Contains(t, printed, "firewall does not admit", line)
				assert.NotRegexp(t, rightsAdvice, printed, line)
				assert.LessOrEqual(t, strings.Count(lastLine(printed), "does not admit"), 1, "%s: %s", line, printed)
			}
		})
	}
}

func TestASyphonThatAFirewallShutsOutNamesItAndKeepsTheMessages(t *testing.T) {
	for _, side := range []string{"primary", "secondary"} {
		t.Run(side, func(t *testing.T) {
			w := newWorld(t)
			w.createLease()
			w.park(queue0, "orders", 1)
			w.primary.SetFirewall(side == "primary")
			w.secondary.SetFirewall(side == "secondary")
			p := w.start("syphon", "--skip-provisioning")
			p.awaitLog(map[string]string{"primary": "the primary refuses the syphon", "secondary": "cannot read a backlog queue"}[side])
			printed := p.signal(syscall.SIGTERM).exits(0).stderr.String()
			assert.Contains(t, printed, "firewall does not admit")
			assert.NotRegexp(t, rightsAdvice, printed)
			assert.Equal(t, 1, w.secondary.Depth(queue0))
		})
	}
}

func TestRedriveSaysThatAFirewallKeepsItFromAskingThePrimary(t *testing.T) {
	w := newWorld(t)
	w.primary.SetFirewall(true)
	printed := w.run(0, "redrive", "--to=orders").stderr.String()
	assert.Regexp(t, "cannot tell whether --to exists.*firewall does not admit", printed)
	assert.NotRegexp(t, rightsAdvice, printed)
}
