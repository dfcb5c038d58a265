package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
)

// A redriveCommand holds the flags of redrive.
type redriveCommand struct {
	*settings
	command *cobra.Command
	filter  filter
	to      string
	dryRun  bool
}

func newRedrive(shared *settings) *cobra.Command {
	r := &redriveCommand{settings: shared}
	command := action(shared, &cobra.Command{
		Use:   "redrive",
		Short: "Put dead letters back in the backlog",
		Long: `Put dead letters back in their backlog queues, for a syphon to try again: all of
them, or those that --entity and --reason pick. A dead letter is removed only
once its copy has been accepted, so an interruption loses none.

Needs Listen and Send on the secondary. Exits with 3 if any cannot be put back.`,
		Example: `  pairedns redrive --entity orders --dry-run
  pairedns redrive --reason DestinationNotFound
  pairedns redrive --entity ordres --to orders`,
	}, r.run)
	r.command = command
	r.filter.addFlags(command)
	shared.addPaceFlag(command)
	command.Flags().StringVar(&r.to, "to", "", "address them to this `entity` instead, after a mistyped destination")
	command.Flags().BoolVar(&r.dryRun, "dry-run", false, "only peek, and report what would be put back")
	return command
}

func (r *redriveCommand) run(ctx context.Context, b *backlog) error {
	err := r.filter.check(b)
	if err == nil && r.command.Flags().Changed("to") {
		r.to, err = b.plainEntity("--to", r.to)
	}
	if err != nil {
		return usage(err)
	}
	plans, err := b.plan(ctx, deadletter.Job{Picks: r.filter.picks, To: r.to})
	if err != nil {
		return err
	}
	typo := r.filter.review()
	// Nothing keeps the old destination, so this could not be undone.
	if r.to != "" && r.filter.entities == nil && len(r.filter.picked) > 1 {
		return fmt.Errorf("--to would merge the dead letters of several entities: %s; name those that you mean with --entity", r.filter.picked)
	}
	result, err := plans.run(ctx, r.dryRun)
	if err != nil && result.Copied == 0 {
		return err
	}
	report := redriveReport{DryRun: r.dryRun, Redriven: result.Copied, To: r.to, leftovers: leftoversOf(result)}
	if err := cmp.Or(err, report.print(r.json)); err != nil {
		return err
	}
	return gather(report.warning("put back"), typo, b.leftBehind(ctx, "dead letter", deadLettersIn))
}

type redriveReport struct {
	DryRun   bool   `json:"dryRun"`
	Redriven int    `json:"redriven"`
	To       string `json:"to,omitempty"`
	leftovers
}

func (r redriveReport) print(asJSON bool) error {
	switch {
	case asJSON:
		return printJSON(r)
	case r.DryRun:
		return r.leftovers.print("Would put back", r.Redriven)
	}
	return r.leftovers.print("Put back", r.Redriven)
}
