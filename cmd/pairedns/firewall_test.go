//go:build unix && !darwin

package main_test

import (
	"strings"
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
