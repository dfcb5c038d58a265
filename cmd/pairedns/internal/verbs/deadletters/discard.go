package deadletters

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
)

// A discardCommand holds the flags of discard.
type discardCommand struct {
	*cli.Settings
	filter           filter
	all, dryRun, yes bool
}

// DiscardCommand returns "pairedns discard".
func DiscardCommand(shared *cli.Settings) *cobra.Command {
	d := &discardCommand{Settings: shared}
	command := cli.Action(shared, &cobra.Command{
		Use:   "discard",
		Short: "Delete dead letters for good",
		Long: `Delete the dead letters that --entity and --reason pick, or with --all every one.
It counts them, asks, and then deletes only those that it counted. It never
touches a parked message.

Needs Listen on the secondary. Exits with 3 if any cannot be deleted.`,
		Example: `  pairedns discard --reason ExpiredInBacklog --dry-run
  pairedns discard --entity load-test --yes`,
	}, d.run)
	d.filter.addFlags(command)
	shared.AddPaceFlag(command)
	command.Flags().BoolVar(&d.all, "all", false, "every dead letter")
	command.Flags().BoolVar(&d.dryRun, "dry-run", false, "only peek, and report what would be deleted")
	command.Flags().BoolVar(&d.yes, "yes", false, "do not ask")
	return command
}

func (d *discardCommand) run(ctx context.Context, b *pair.Backlog) error {
	if err := d.filter.check(b); err != nil {
		return exit.Usage(err)
	}
	if d.all == d.filter.given() {
		return exit.Usage(errors.New("say what to discard: either --entity and --reason, one or both, or --all"))
	}
	d.Out.SetFallback(discardReport{DryRun: d.dryRun, leftovers: leftoversOf(deadletter.Result{})})
	plans, err := planJob(ctx, b, deadletter.Job{Picks: d.filter.consider, Discard: true})
	if err != nil {
		return err
	}
	typo := d.filter.review()
	if n := plans.dryRun().Removed; n > 0 && !d.dryRun && !d.yes {
		b.WarnOfOtherBacklogs(ctx)
		question := fmt.Sprintf("Delete %s from %s for good? By entity: %s.", output.Count(n, "dead letter"), b.Secondary.Host(), d.filter.picked)
		if err := output.Confirm(ctx, question); err != nil {
			return fmt.Errorf("nothing was discarded: %w", err)
		}
	}
	d.Out.SetFallback(nil) // the counts are known only at the end
	result, err := plans.run(ctx, d.dryRun)
	report := discardReport{DryRun: d.dryRun, Discarded: result.Removed, leftovers: leftoversOf(result)}
	if err := cmp.Or(err, d.Out.Report(report)); err != nil {
		return err
	}
	return exit.Combine(report.warning("discarded"), typo, b.CheckStranded(ctx, "dead letter", pair.DeadLettersIn))
}

type discardReport struct {
	DryRun    bool `json:"dryRun"`
	Discarded int  `json:"discarded"`
	leftovers
}

func (r discardReport) PrintText() error {
	if r.DryRun {
		return r.printAfter("Would discard", r.Discarded)
	}
	return r.printAfter("Discarded", r.Discarded)
}
