// Package failover is the verbs failover and failback, which switch entities of the primary
// between Active and SendDisabled.
package failover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/failure"
)

// A failoverCommand holds the flags of failover.
type failoverCommand struct {
	*cli.Settings
	command *cobra.Command
	drill   time.Duration
	yes     bool
}

// Command returns "pairedns failover".
func Command(shared *cli.Settings) *cobra.Command {
	f := &failoverCommand{Settings: shared}
	f.command = cli.Action(shared, &cobra.Command{
		Use:   "failover ENTITY...",
		Args:  needEntities,
		Short: "Make every sender leave queues or topics of the primary",
		Long: `Set queues or topics on the primary to SendDisabled, so that every sender that
uses pairedns parks its messages, or sends them to a standby. Senders without
pairedns will fail, so it asks first. Receivers go on, and no other setting
changes. It refuses unless the backlog can take messages.

With --for it is a drill: it enables the entities again after that time, or at
Ctrl-C, and reports how many messages were parked and how long they took to
come home. A syphon must be running for that.

Needs Manage on the primary, and Send on the secondary, or Manage for a drill.`,
		Example: `  pairedns failover orders invoices
  pairedns failover orders --for 2m`,
	}, f.run)
	f.command.Flags().DurationVar(&f.drill, "for", 0, "make it a drill that lasts this long")
	f.command.Flags().BoolVar(&f.yes, "yes", false, "do not ask")
	return f.command
}

func needEntities(_ *cobra.Command, entities []string) error {
	if len(entities) == 0 {
		return errors.New("name at least one queue or topic")
	}
	return nil
}

func (f *failoverCommand) run(ctx context.Context, b *pair.Backlog) error {
	if err := cli.Positive("--for", f.drill); err != nil && f.command.Flags().Changed("for") {
		return exit.Usage(err)
	}
	sw, err := newSwitcher(f.Settings, b, f.command.Flags().Args())
	if err != nil {
		return err
	}
	defer sw.close()
	if err := f.prepare(ctx, sw); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}

	f.Signals.Protect(b.Timeout)
	watch := &watch{Backlog: b}
	err = sw.disable(ctx, func() error { return f.refuseToEndMaintenance(sw) })
	if err == nil && f.drill > 0 {
		err = sw.drill(ctx, watch, f.drill)
	} else if disabled := sw.paths(wasDisabled); err == nil && disabled != nil {
		b.Log.Warn("some entities were disabled already; if a drill did that, it will enable them when it ends", "entities", strings.Join(disabled, ", "))
	}
	return exit.Combine(err, f.Out.Report(sw.report(watch.seen())))
}

// refuseToEndMaintenance keeps a drill from an entity that someone else has disabled.
func (f *failoverCommand) refuseToEndMaintenance(sw *switcher) error {
	if disabled := sw.paths(wasDisabled); f.drill > 0 && disabled != nil {
		return fmt.Errorf("sending to %s is disabled already: end that with pairedns failback before a drill", strings.Join(disabled, ", "))
	}
	return nil
}

// prepare is all that comes before the first change.
func (f *failoverCommand) prepare(ctx context.Context, sw *switcher) error {
	if err := cmp.Or(sw.read(ctx), f.refuseToEndMaintenance(sw)); err != nil {
		return err
	}
	if masked := sw.paths(func(e *switchedEntity) bool { return wasActive(e) && e.keysMasked }); masked != nil {
		return fmt.Errorf("%s: %w", strings.Join(masked, ", "), entities.ErrKeysMasked)
	}
	if err := checkRoom(ctx, sw.Backlog); err != nil {
		return err
	}
	if f.drill > 0 {
		if err := sw.checkDrill(ctx); err != nil {
			return err
		}
	}
	sw.WarnOfOtherBacklogs(ctx)
	entities := sw.paths(wasActive)
	if entities == nil {
		return nil
	}
	output.Notify(sw.howToUndo(entities))
	if f.yes {
		return context.Cause(ctx)
	}
	return output.Confirm(ctx, fmt.Sprintf("Senders without pairedns will fail, and an entity that forwards messages here will dead-letter them. "+
		"Disable sending to %s on %s?", strings.Join(entities, ", "), sw.Primary.Host()))
}

// checkRoom fails unless a backlog queue can take messages and keep them, and warns of those that
// cannot. Only with the Manage right does it see that one is full or unsound.
func checkRoom(ctx context.Context, b *pair.Backlog) error {
	secondary, done, err := b.Management(b.Secondary)
	if err != nil {
		return err
	}
	defer done()
	causes := pair.TryEach(b.Queues, func(queue string) error {
		_, err := b.TrySender(ctx, b.Secondary, queue)
		return err
	})
	if !slices.ContainsFunc(causes, func(err error) bool { return failure.KindOf(err) != failure.Missing }) {
		return b.NotFound(ctx)
	}
	if slices.Contains(causes, nil) {
		results, err := provision.New(secondary, b.Log).InspectAll(ctx, b.Queues)
		if err != nil {
			b.Log.Warn("cannot tell whether the backlog queues are full or unsound", "cause", err)
		}
		for i, result := range results {
			if result.Flaws.Harm() == provision.Loses {
				result.Err = errors.New(result.Flaws.String())
			}
			causes[i] = cmp.Or(causes[i], result.Err)
		}
	}
	if !slices.Contains(causes, nil) {
		return fmt.Errorf("the backlog cannot take messages, so sends would fail: %s: %w", b.Queues[0], causes[0])
	}
	for i, cause := range causes {
		if cause != nil {
			b.Log.Warn("a backlog queue is not fit to take messages", "queue", b.Queues[i], "cause", cause)
		}
	}
	return nil
}

// checkDrill refuses a drill whose figures would not be its own.
func (w *switcher) checkDrill(ctx context.Context) error {
	start, err := w.MeasureByListing(ctx)
	if err != nil {
		return exit.NeedsManage("a drill, which counts the backlog,", err)
	}
	if start.Parked > 0 {
		return fmt.Errorf("a drill starts from an empty backlog, and this one holds %s: see pairedns status", output.Count(start.Parked, "message"))
	}
	return cmp.Or(start.StrandedError("message", pair.ParkedIn), ctx.Err())
}

// drill keeps the entities disabled for a time, enables them whatever happens, and waits for the
// parked messages to come home.
func (w *switcher) drill(ctx context.Context, watch *watch, length time.Duration) error {
	w.Log.Info("the drill has begun; Ctrl-C ends it and enables the entities", "for", length)
	holding, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	watch.follow(holding)

	// Once the entities are enabled the count falls, so it is taken first, but briefly.
	counting, cancel := context.WithTimeout(ctx, pair.MaxPoll)
	defer cancel()
	if _, err := watch.poll(counting); err != nil && ctx.Err() == nil {
		w.Log.Warn("the backlog could not be counted at the end of the drill, so more may have been parked than is reported", "cause", err)
	}
	w.Log.Info("enabling the entities")
	if err := w.enable(ctx, wasActive); err != nil {
		return err
	}
	w.Log.Info("the entities take messages again")
	err := watch.awaitEmpty(ctx)
	if ctx.Err() != nil {
		return err
	}
	w.WarnOfOtherBacklogsAgain(ctx) // under a wrong name, the drill has just filled the right backlog
	if early := w.paths(changedByOther); early != nil {
		return exit.Combine(err, exit.Attention(fmt.Errorf("someone else enabled %s before the drill ended, so its figures do not hold", strings.Join(early, ", "))))
	}
	if err == nil && watch.Parked == 0 {
		output.Notify("No message was parked. Nothing was sent, or standbys took it all, or the senders' FailoverInterval outlasted the drill, " +
			"or they use another backlog or none.")
	}
	return err
}
