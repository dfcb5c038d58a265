package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
)

// A discardCommand holds the flags of discard.
type discardCommand struct {
	*settings
	filter           filter
	all, dryRun, yes bool
}

func newDiscard(shared *settings) *cobra.Command {
	d := &discardCommand{settings: shared}
	command := action(shared, &cobra.Command{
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
	shared.addPaceFlag(command)
	command.Flags().BoolVar(&d.all, "all", false, "every dead letter")
	command.Flags().BoolVar(&d.dryRun, "dry-run", false, "only peek, and report what would be deleted")
	command.Flags().BoolVar(&d.yes, "yes", false, "do not ask")
	return command
}

func (d *discardCommand) run(ctx context.Context, b *backlog) error {
	if err := d.filter.check(b); err != nil {
		return usage(err)
	}
	if d.all == d.filter.given() {
		return usage(errors.New("say what to discard: either --entity and --reason, one or both, or --all"))
	}
	d.out.meanwhile(discardReport{DryRun: d.dryRun, leftovers: leftoversOf(deadletter.Result{})})
	plans, err := b.plan(ctx, deadletter.Job{Picks: d.filter.picks, Discard: true})
	if err != nil {
		return err
	}
	typo := d.filter.review()
	if n := plans.dryRun().Removed; n > 0 && !d.dryRun && !d.yes {
		b.tellOfElsewhere(ctx)
		question := fmt.Sprintf("Delete %s from %s for good? By entity: %s.", count(n, "dead letter"), b.secondary.Host(), d.filter.picked)
		if err := confirm(ctx, question); err != nil {
			return fmt.Errorf("nothing was discarded: %w", err)
		}
	}
	d.out.meanwhile(nil) // the counts are known only at the end
	result, err := plans.run(ctx, d.dryRun)
	report := discardReport{DryRun: d.dryRun, Discarded: result.Removed, leftovers: leftoversOf(result)}
	if err := cmp.Or(err, d.out.report(report)); err != nil {
		return err
	}
	return gather(report.warning("discarded"), typo, b.leftBehind(ctx, "dead letter", deadLettersIn))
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
