package failover

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
)

// A failbackCommand holds the flags of failback.
type failbackCommand struct {
	*cli.Settings
	command *cobra.Command
	wait    bool
}

// FailbackCommand returns "pairedns failback".
func FailbackCommand(shared *cli.Settings) *cobra.Command {
	f := &failbackCommand{Settings: shared}
	f.command = cli.Action(shared, &cobra.Command{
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

func (f *failbackCommand) run(ctx context.Context, b *pair.Backlog) error {
	sw, err := newSwitcher(f.Settings, b, f.command.Flags().Args())
	if err != nil {
		return err
	}
	defer sw.close()
	unswitchable := sw.read(ctx) // which is no reason to leave the others disabled
	if ctx.Err() != nil {
		return fmt.Errorf("nothing was changed: %w", context.Cause(ctx))
	}
	f.Signals.Protect(b.Timeout)
	watch := &watch{Backlog: b}
	err = exit.JoinInLine(sw.enable(ctx, wasDisabled), unswitchable)
	if err == nil && sw.paths(wasDisabled) == nil { // as with swapped namespaces, where a standby has the name
		b.Log.Warn("no entity was disabled, so nothing was changed; if you expected one, check that this is the primary", "primary", b.Primary.Host())
	}
	if err == nil && f.wait {
		b.Log.Info("the entities take messages again")
		err = watch.awaitEmpty(ctx)
	}
	return exit.Combine(err, f.Out.Report(sw.report(watch.seen())))
}
