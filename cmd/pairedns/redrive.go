package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
)

type redriveReport struct {
	DryRun   bool          `json:"dryRun"`
	Redriven int           `json:"redriven"`
	Skipped  int           `json:"skipped"`
	Stuck    []stuckLetter `json:"stuck"`
}

type stuckLetter struct {
	deadLetter
	Error string `json:"error"`
}

func newRedrive(s *settings) *cobra.Command {
	var filter deadletter.Filter
	var dryRun bool
	command := action(s, &cobra.Command{
		Use:   "redrive",
		Short: "Put dead letters back in the backlog",
		Long: `Put dead letters back in their backlog queues, for a syphon to try again: all of
them, or those that --entity and --reason pick. A dead letter is removed only
once its copy has been accepted, so an interruption loses none.

Needs Listen and Send on the secondary. Exits with 3 if any cannot be put back.`,
		Example: `  pairedns redrive --entity orders --dry-run
  pairedns redrive --reason DestinationNotFound`,
	}, func(ctx context.Context, b *backlog) error {
		if err := checkFilter(filter); err != nil {
			return usage(err)
		}
		report, err := redrive(ctx, b, filter, dryRun)
		if err != nil && report.Redriven == 0 {
			return err
		}
		if err := cmp.Or(err, report.print(s.json)); err != nil || len(report.Stuck) == 0 {
			return err
		}
		return attention(fmt.Errorf("%s cannot be put back", count(len(report.Stuck), "dead letter")))
	})
	addFilterFlags(command, &filter)
	command.Flags().BoolVar(&dryRun, "dry-run", false, "only peek, and report what would be put back")
	return command
}

func redrive(ctx context.Context, b *backlog, filter deadletter.Filter, dryRun bool) (redriveReport, error) {
	run := deadletter.Queue.Redrive
	if dryRun {
		run = deadletter.Queue.DryRun
	}
	report := redriveReport{DryRun: dryRun, Stuck: []stuckLetter{}}
	err := b.each(func(queue string) error {
		result, err := run(b.deadLetters(queue), ctx, filter)
		report.Redriven += result.Redriven
		report.Skipped += result.Skipped
		for _, stuck := range result.Stuck {
			report.Stuck = append(report.Stuck, stuckLetter{describe(queue, stuck.Label), stuck.Cause.Error()})
		}
		return err
	})
	return report, err
}

func (r redriveReport) print(asJSON bool) error {
	if asJSON {
		return printJSON(r)
	}
	verb := "Put back"
	if r.DryRun {
		verb = "Would put back"
	}
	if _, err := fmt.Printf("%s %s; %d skipped, %d stuck.\n", verb, count(r.Redriven, "dead letter"), r.Skipped, len(r.Stuck)); err != nil {
		return err
	}
	t := newTable("QUEUE", "SEQUENCE", "ENTITY", "MESSAGE ID", "STUCK BECAUSE")
	for _, l := range r.Stuck {
		t.add(l.Queue, fmt.Sprint(l.Sequence), l.Entity, l.MessageID, l.Error)
	}
	return t.flush()
}
