package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/escape"
)

// A checkCommand holds the flags of check.
type checkCommand struct {
	*settings
	entities, standbys []string
	skipProvisioning   bool
}

func newCheck(shared *settings) *cobra.Command {
	c := &checkCommand{settings: shared}
	command := action(shared, &cobra.Command{
		Use:   "check",
		Short: "Test both namespaces as a sender and a syphon would use them",
		Long: `Test reach, rights, tiers, queue settings, size limits and standbys, with a line
for each and a remedy for what is wrong. It opens links and peeks: it sends,
locks and creates nothing.

Run it where the service runs, with the service's credentials. Exits with 1 if a
test fails, and with 3 if there are only warnings.`,
		Example: `  pairedns check --entity orders --standby events
  pairedns check --skip-provisioning --json | jq '.checks[] | select(.remedy)'`,
	}, c.run)
	command.Flags().StringSliceVar(&c.entities, "entity", nil,
		"the queues or topics to test on the primary (`names`, repeated or with commas; default: some of its queues, given Manage)")
	addStandbyFlag(command, &c.standbys, "the queues or topics that should have a standby")
	command.Flags().BoolVar(&c.skipProvisioning, "skip-provisioning", false, "the service pairs with SkipProvisioning, and needs no Manage right")
	return command
}

func (c *checkCommand) run(ctx context.Context, b *backlog) error {
	err := cmp.Or(b.plainEntities("--entity", c.entities), b.plainEntities("--standby", c.standbys))
	if err == nil && c.primary.given() {
		err = c.needPrimary(b)
	}
	if err != nil {
		return usage(err)
	}
	report := &checkReport{}
	secondary, err := newSide(ctx, b, report, c.secondary.role, b.secondary)
	if err != nil {
		return err
	}
	defer secondary.close()
	secondary.checkBacklog(ctx, c.skipProvisioning)

	var primary *side
	if b.primary == nil {
		report.add(c.primary.role, "reach", skipped, "only its name is known", "give --primary, or set "+primaryVariable)
	} else {
		if primary, err = newSide(ctx, b, report, c.primary.role, b.primary); err != nil {
			return err
		}
		defer primary.close()
		primary.checkEntities(ctx, slices.Concat(c.entities, c.standbys))
		checkSizes(primary, secondary)
	}
	secondary.checkStandbys(ctx, primary, c.standbys)

	if ctx.Err() != nil { // the findings would blame the namespaces
		return context.Cause(ctx)
	}
	return cmp.Or(report.print(c.json), report.outcome())
}

// A verdict is the result of one test.
type verdict string

const (
	passed  verdict = "ok"
	skipped verdict = "skipped"
	warning verdict = "warning"
	failed  verdict = "failed"
)

type checkReport struct {
	Failed   int       `json:"failed"`
	Warnings int       `json:"warnings"`
	Checks   []finding `json:"checks"`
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
	}
}

func (r *checkReport) print(asJSON bool) error {
	if asJSON {
		return printJSON(*r)
	}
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

func (r *checkReport) outcome() error {
	switch {
	case r.Failed > 0:
		return fmt.Errorf("%s failed, with %s", count(r.Failed, "test"), count(r.Warnings, "warning"))
	case r.Warnings > 0:
		return attention(fmt.Errorf("nothing failed, with %s", count(r.Warnings, "warning")))
	}
	return nil
}
