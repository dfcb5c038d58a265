package main

import (
	"context"

	"github.com/spf13/cobra"
)

// A failbackCommand holds the flags of failback.
type failbackCommand struct {
	*settings
	command *cobra.Command
	wait    bool
}

func newFailback(shared *settings) *cobra.Command {
	f := &failbackCommand{settings: shared}
	f.command = action(shared, &cobra.Command{
		Use:   "failback ENTITY...",
		Args:  needEntities,
		Short: "Undo a failover",
		Long: `Set queues or topics on the primary from SendDisabled back to Active. Each sender
returns to them at its next ping, and a syphon carries the parked messages home.

Needs Manage on the primary, and for --wait Listen or Manage on the secondary.`,
		Example: `  pairedns failback orders invoices --wait`,
	}, f.run)
	f.command.Flags().BoolVar(&f.wait, "wait", false, "show progress until the backlog is empty")
	return f.command
}

func (f *failbackCommand) run(ctx context.Context, b *backlog) error {
	board, err := f.newSwitchboard(ctx, b, f.command.Flags().Args())
	if err != nil {
		return err
	}
	defer board.close()
	report := switchReport{Entities: board.entities}
	if err = board.enable(ctx, everyEntity); err == nil && f.wait {
		b.log.Info("the entities take messages again")
		watch := &watch{backlog: b}
		err, report.homecoming = watch.awaitEmpty(ctx), &watch.homecoming
	}
	return gather(err, f.out.report(report))
}
