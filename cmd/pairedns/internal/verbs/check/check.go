// Package check is the verb that tests both namespaces as a service would use them.
package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/escape"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/format/names"
)

// The roles that a process can have.
const (
	roleSender   = "sender"
	roleSyphon   = "syphon"
	roleReceiver = "receiver"
)

// A checkCommand holds the flags of check.
type checkCommand struct {
	*cli.Settings
	roles, entities, standbys, ordered []string
	skipProvisioning                   bool
}

// Command returns "pairedns check".
func Command(shared *cli.Settings) *cobra.Command {
	c := &checkCommand{Settings: shared}
	command := cli.Action(shared, &cobra.Command{
		Use:   "check",
		Short: "Test both namespaces as a sender, a syphon or a receiver would use them",
		Long: `Test reach, rights, tiers, queue settings, size limits and standbys, with a line
for each and a remedy for what is wrong. It opens links and peeks: it sends,
locks and creates nothing.

Run it where the service runs, with the service's credentials. Exits with 1 if a
test fails, and with 3 if there are only warnings.

To gate a deployment, give --role. It then tests only what that role needs, and
exits with 0 only if each of those tests ran and passed.`,
		Example: `  pairedns check --role sender --skip-provisioning --entity orders
  pairedns check --role receiver --standby orders --entity events/subscriptions/audit
  pairedns check --json | jq '.checks[] | select(.remedy)'`,
	}, c.run)
	command.Flags().StringSliceVar(&c.roles, "role", nil, "what the service does: sender, syphon or receiver (`roles`, repeated or with commas; default: sender and syphon)")
	command.Flags().StringSliceVar(&c.entities, "entity", nil,
		"the queues or topics to test on the primary, or a receiver's subscriptions (`names`, repeated or with commas; default: some of its queues, given Manage)")
	cli.AddStandbyFlag(command, &c.standbys, "the entities that should have a standby")
	command.Flags().BoolVar(&c.skipProvisioning, "skip-provisioning", false, "the service pairs with SkipProvisioning, and needs no Manage right")
	command.Flags().StringSliceVar(&c.ordered, "ordered", nil, "the service's OrderedEntities (`names`, repeated or with commas)")
	return command
}

// has takes a service with no --role for a sender with a syphon.
func (c *checkCommand) has(role string) bool {
	if c.roles == nil {
		return role != roleReceiver
	}
	return slices.Contains(c.roles, role)
}

func (c *checkCommand) pairs() bool { return c.has(roleSender) || c.has(roleSyphon) }

func (c *checkCommand) checkFlags(b *pair.Backlog) error {
	for _, role := range c.roles {
		if !slices.Contains([]string{roleSender, roleSyphon, roleReceiver}, role) {
			return fmt.Errorf("--role must be %s, %s or %s", roleSender, roleSyphon, roleReceiver)
		}
	}
	plain := b.PlainEntities
	if c.has(roleReceiver) {
		plain = func(flag string, sources []string) error { return plainSources(b, flag, sources) }
	}
	err := cmp.Or(pair.CheckList("--role", c.roles), plain("--entity", c.entities), plain("--standby", c.standbys), c.checkOrderedFlag(b))
	if err == nil && c.Primary.Given() {
		err = b.NoPrimary
	}
	return err
}

func (c *checkCommand) run(ctx context.Context, b *pair.Backlog) error {
	if err := c.checkFlags(b); err != nil {
		return exit.Usage(err)
	}
	report := &checkReport{gate: c.roles != nil}
	secondary, err := newSide(b, report, c.Secondary.Role, b.Secondary)
	if err != nil {
		return err
	}
	defer secondary.close()
	c.checkSecondary(ctx, secondary)

	var primary *side
	if b.Primary == nil {
		report.add(c.Primary.Role, "reach", skipped, "only its name is known", "give --primary, or set "+cli.PrimaryVariable)
	} else {
		if primary, err = newSide(b, report, c.Primary.Role, b.Primary); err != nil {
			return err
		}
		defer primary.close()
		c.checkPrimary(ctx, primary)
	}
	if c.has(roleSender) {
		if primary != nil {
			checkSizes(primary, secondary)
		}
		secondary.checkStandbys(ctx, primary, destinations(c.standbys))
	}
	if c.pairs() && secondary.hasBacklog {
		secondary.checkOtherBacklogs(ctx)
		secondary.checkStandbysAreEmpty(ctx)
		report.SettingsUnread = !secondary.settingsRead
	}

	if ctx.Err() != nil { // the findings would blame the namespaces
		return context.Cause(ctx)
	}
	if err := c.Out.Report(report); err != nil {
		return err
	}
	if b.Contacted.Load() {
		b.WarnOfOtherBacklogs(ctx) // now, so that the outcome is the last line
	}
	return report.outcome()
}

func (c *checkCommand) checkSecondary(ctx context.Context, s *side) {
	readsStandbys := c.has(roleReceiver) && c.standbys != nil
	if !c.pairs() && !readsStandbys {
		return
	}
	if s.checkReach(ctx, s.Queues[0]); !s.admitted {
		return
	}
	if c.pairs() {
		c.checkBacklog(ctx, s)
	}
	if readsStandbys {
		s.checkSources(ctx, pair.Distinct(c.standbys))
	}
}

func (c *checkCommand) checkPrimary(ctx context.Context, s *side) {
	sources := pair.Distinct(slices.Concat(c.entities, c.standbys))
	entities := destinations(slices.Concat(sources, c.ordered))
	if s.checkReach(ctx, append(slices.Clip(entities), names.Lease(s.PrimaryName))[0]); !s.admitted {
		return
	}
	if c.pairs() {
		s.checkEntities(ctx, entities)
	}
	if c.has(roleReceiver) {
		s.checkSources(ctx, sources)
	}
}

// A verdict is the result of one test.
type verdict string

const (
	passed  verdict = "ok"
	noted   verdict = "note" // for information, about what the role does not need
	skipped verdict = "skipped"
	warning verdict = "warning"
	failed  verdict = "failed"
)

type checkReport struct {
	Failed   int       `json:"failed"`
	Warnings int       `json:"warnings"`
	Skipped  int       `json:"skipped"`
	Checks   []finding `json:"checks"`
	// SettingsUnread is set if some backlog queue's settings are not known.
	SettingsUnread bool `json:"settingsUnread,omitempty"`

	gate bool // a role was given, so a skipped test counts against it
}

type finding struct {
	Namespace string  `json:"namespace"`
	Check     string  `json:"check"`
	Result    verdict `json:"result"`
	Detail    string  `json:"detail"`
	Remedy    string  `json:"remedy,omitempty"`
}

func (r *checkReport) add(namespace, check string, result verdict, detail, remedy string) {
	r.Checks = append(r.Checks, finding{namespace, check, result, detail, remedy})
	switch result {
	case failed:
		r.Failed++
	case warning:
		r.Warnings++
	case skipped:
		r.Skipped++
	}
}

// unneeded is the verdict on what cannot be tested without a right that the service can do without.
func (r *checkReport) unneeded() verdict {
	if r.gate {
		return noted
	}
	return skipped
}

func (r *checkReport) PrintText() error {
	const line = "%-8s %-10s %-12s %s\n"
	var text strings.Builder
	for _, f := range r.Checks {
		fmt.Fprintf(&text, line, f.Result, f.Namespace, f.Check, escape.Text(f.Detail))
		if f.Remedy != "" {
			fmt.Fprintf(&text, line, "", "", "", "remedy: "+escape.Text(f.Remedy))
		}
	}
	_, err := fmt.Print(text.String())
	return err
}

// settingsUnreadRemark ends the last line. It changes no exit code, since a service with the least
// rights must be able to pass its gate.
const settingsUnreadRemark = "the backlog queues' settings could not be read, and a wrong one loses messages: " +
	"run pairedns check once with the Manage right (Azure Service Bus Data Owner) on the secondary"

// outcome gives the command's last line, as its error or else as a remark.
func (r *checkReport) outcome() error {
	var code int
	var summary string
	switch {
	case r.Failed > 0:
		code, summary = exit.CodeFailed, fmt.Sprintf("%s failed, with %s", output.Count(r.Failed, "test"), output.Count(r.Warnings, "warning"))
	case r.Warnings > 0:
		code, summary = exit.CodeAttention, "nothing failed, with "+output.Count(r.Warnings, "warning")
	case r.Skipped > 0 && r.gate:
		code, summary = exit.CodeAttention, fmt.Sprintf("nothing failed, but this is no pass: %s could not be run", output.Count(r.Skipped, "test"))
	case r.Skipped > 0:
		summary = fmt.Sprintf("Nothing failed, but this is no pass: %s could not be run (to gate a deployment, give --role)", output.Count(r.Skipped, "test"))
	case r.SettingsUnread:
		summary = "Nothing failed"
	default:
		return nil
	}
	if r.SettingsUnread {
		summary += "; " + settingsUnreadRemark
	}
	if code != 0 {
		return exit.WithCode(code, errors.New(summary))
	}
	output.Notify(summary + ".")
	return nil
}
