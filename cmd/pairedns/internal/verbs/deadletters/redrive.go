package deadletters

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
)

// A redriveCommand holds the flags of redrive.
type redriveCommand struct {
	*cli.Settings
	command *cobra.Command
	filter  filter
	to      string
	dryRun  bool
}

// RedriveCommand returns "pairedns redrive".
func RedriveCommand(shared *cli.Settings) *cobra.Command {
	r := &redriveCommand{Settings: shared}
	command := cli.Action(shared, &cobra.Command{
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
	shared.AddPaceFlag(command)
	command.Flags().StringVar(&r.to, "to", "", "address them to this `entity` instead, after a mistyped destination; it must exist")
	command.Flags().BoolVar(&r.dryRun, "dry-run", false, "only peek, and report what would be put back")
	return command
}

func (r *redriveCommand) run(ctx context.Context, b *pair.Backlog) error {
	err := r.filter.check(b)
	if err == nil && r.command.Flags().Changed("to") {
		r.to, err = b.PlainEntity("--to", r.to)
	}
	if err != nil {
		return exit.Usage(err)
	}
	r.Out.SetFallback(redriveReport{DryRun: r.dryRun, To: r.to, leftovers: leftoversOf(deadletter.Result{})})
	if r.to != "" {
		if err := checkDestination(ctx, b, r.to); err != nil {
			return err
		}
	}
	plans, err := planJob(ctx, b, deadletter.Job{Picks: r.filter.consider, To: r.to})
	if err != nil {
		return err
	}
	typo := r.filter.review()
	// Nothing keeps the old destination, so this could not be undone.
	severalUnnamed := r.filter.entities == nil && len(r.filter.picked) > 1
	if r.to != "" && severalUnnamed {
		return fmt.Errorf("--to would merge the dead letters of several entities: %s; name those that you mean with --entity", r.filter.picked)
	}
	r.Out.SetFallback(nil) // the counts are known only at the end
	result, err := plans.run(ctx, r.dryRun)
	report := redriveReport{DryRun: r.dryRun, Redriven: result.Copied, To: r.to, leftovers: leftoversOf(result)}
	if err := cmp.Or(err, r.Out.Report(report)); err != nil {
		return err
	}
	return exit.Combine(report.warning("put back"), typo, b.CheckStranded(ctx, "dead letter", pair.DeadLettersIn))
}

// checkDestination refuses an entity that the primary says it does not have. The old destination
// is not kept, so a second typo would cost more than the first.
func checkDestination(ctx context.Context, b *pair.Backlog, entity string) error {
	const unchecked = "cannot tell whether --to exists on the primary"
	if b.Primary == nil {
		b.Log.Warn(unchecked, "entity", entity, "cause", b.NoPrimary)
		return nil
	}
	primary, done, err := b.Management(b.Primary)
	if err != nil {
		return err
	}
	defer done()
	if _, err = b.TrySender(ctx, b.Primary, entity); failure.LacksRight(err) { // the management API tells anyone what is missing
		_, _, err = entities.Status(ctx, primary, entity)
	}
	switch kind := failure.KindOf(err); {
	case kind == failure.Missing, errors.Is(err, mgmt.ErrMissing):
		return fmt.Errorf("nothing was put back: %s has no queue or topic %s; check the name, or create it first", b.Primary.Host(), entity)
	case err != nil && kind != failure.Blocked && ctx.Err() == nil:
		b.Log.Warn(unchecked, "entity", entity, "cause", err)
	}
	return nil
}

type redriveReport struct {
	DryRun   bool   `json:"dryRun"`
	Redriven int    `json:"redriven"`
	To       string `json:"to,omitempty"`
	leftovers
}

func (r redriveReport) PrintText() error {
	if r.DryRun {
		return r.printAfter("Would put back", r.Redriven)
	}
	return r.printAfter("Put back", r.Redriven)
}
