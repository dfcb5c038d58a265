package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/failure"
)

// A failoverCommand holds the flags of failover.
type failoverCommand struct {
	*settings
	command *cobra.Command
	drill   time.Duration
	yes     bool
}

func newFailover(shared *settings) *cobra.Command {
	f := &failoverCommand{settings: shared}
	f.command = action(shared, &cobra.Command{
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

func (f *failoverCommand) run(ctx context.Context, b *backlog) error {
	if err := positive("--for", f.drill); err != nil && f.command.Flags().Changed("for") {
		return usage(err)
	}
	board, err := f.newSwitchboard(b, f.command.Flags().Args())
	if err != nil {
		return err
	}
	defer board.close()
	if err := f.prepare(ctx, board); err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}

	f.signals.shield(b.timeout)
	watch := &watch{backlog: b}
	err = board.disable(ctx, func() error { return f.refuseToEndMaintenance(board) })
	if err == nil && f.drill > 0 {
		err = board.drill(ctx, watch, f.drill)
	} else if disabled := board.paths(wasDisabled); err == nil && disabled != nil {
		b.log.Warn("some entities were disabled already; if a drill did that, it will enable them when it ends", "entities", strings.Join(disabled, ", "))
	}
	return gather(err, f.out.report(board.report(watch.seen())))
}

// refuseToEndMaintenance keeps a drill from an entity that someone else has disabled.
func (f *failoverCommand) refuseToEndMaintenance(board *switchboard) error {
	if disabled := board.paths(wasDisabled); f.drill > 0 && disabled != nil {
		return fmt.Errorf("sending to %s is disabled already: end that with pairedns failback before a drill", strings.Join(disabled, ", "))
	}
	return nil
}

// prepare is all that comes before the first change.
func (f *failoverCommand) prepare(ctx context.Context, board *switchboard) error {
	if err := cmp.Or(board.read(ctx), f.refuseToEndMaintenance(board)); err != nil {
		return err
	}
	if masked := board.paths(func(e *switched) bool { return wasActive(e) && e.keysMasked }); masked != nil {
		return fmt.Errorf("%s: %w", strings.Join(masked, ", "), entities.ErrKeysMasked)
	}
	if err := board.checkRoom(ctx); err != nil {
		return err
	}
	if f.drill > 0 {
		if err := board.checkDrill(ctx); err != nil {
			return err
		}
	}
	board.tellOfElsewhere(ctx)
	entities := board.paths(wasActive)
	if entities == nil {
		return nil
	}
	notify(board.howToUndo(entities))
	if f.yes {
		return context.Cause(ctx)
	}
	return confirm(ctx, fmt.Sprintf("Senders without pairedns will fail, and an entity that forwards messages here will dead-letter them. "+
		"Disable sending to %s on %s?", strings.Join(entities, ", "), board.primary.Host()))
}

// checkRoom fails unless a backlog queue can take messages and keep them, and warns of those that
// cannot. Only with the Manage right does it see that one is full or unsound.
func (b *backlog) checkRoom(ctx context.Context) error {
	secondary, done, err := b.management(b.secondary)
	if err != nil {
		return err
	}
	defer done()
	causes := tryEach(b.queues, func(queue string) error {
		_, err := b.trySender(ctx, b.secondary, queue)
		return err
	})
	if !slices.ContainsFunc(causes, func(err error) bool { return failure.KindOf(err) != failure.Missing }) {
		return b.notFound(ctx)
	}
	if slices.Contains(causes, nil) {
		results, err := provision.New(secondary, b.log).InspectAll(ctx, b.queues)
		if err != nil {
			b.log.Warn("cannot tell whether the backlog queues are full or unsound", "cause", err)
		}
		for i, result := range results {
			if result.Flaws.Harm() == provision.Loses {
				result.Err = errors.New(result.Flaws.String())
			}
			causes[i] = cmp.Or(causes[i], result.Err)
		}
	}
	if !slices.Contains(causes, nil) {
		return fmt.Errorf("the backlog cannot take messages, so sends would fail: %s: %w", b.queues[0], causes[0])
	}
	for i, cause := range causes {
		if cause != nil {
			b.log.Warn("a backlog queue is not fit to take messages", "queue", b.queues[i], "cause", cause)
		}
	}
	return nil
}

// checkDrill refuses a drill whose figures would not be its own.
func (w *switchboard) checkDrill(ctx context.Context) error {
	start, err := w.surveyByListing(ctx)
	if err != nil {
		return needsManage("a drill, which counts the backlog,", err)
	}
	if start.parked > 0 {
		return fmt.Errorf("a drill starts from an empty backlog, and this one holds %s: see pairedns status", count(start.parked, "message"))
	}
	return cmp.Or(start.strands("message", parkedIn), ctx.Err())
}

// drill keeps the entities disabled for a time, enables them whatever happens, and waits for the
// parked messages to come home.
func (w *switchboard) drill(ctx context.Context, watch *watch, length time.Duration) error {
	w.log.Info("the drill has begun; Ctrl-C ends it and enables the entities", "for", length)
	holding, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	watch.follow(holding)

	// Once the entities are enabled the count falls, so it is taken first, but briefly.
	counting, cancel := context.WithTimeout(ctx, maxLook)
	defer cancel()
	if _, err := watch.look(counting); err != nil && ctx.Err() == nil {
		w.log.Warn("the backlog could not be counted at the end of the drill, so more may have been parked than is reported", "cause", err)
	}
	w.log.Info("enabling the entities")
	if err := w.enable(ctx, wasActive); err != nil {
		return err
	}
	w.log.Info("the entities take messages again")
	err := watch.awaitEmpty(ctx)
	if ctx.Err() != nil {
		return err
	}
	w.tellOfElsewhereAfresh(ctx) // under a wrong name, the drill has just filled the right backlog
	if early := w.paths(overtaken); early != nil {
		return gather(err, attention(fmt.Errorf("someone else enabled %s before the drill ended, so its figures do not hold", strings.Join(early, ", "))))
	}
	if err == nil && watch.Parked == 0 {
		notify("No message was parked. Nothing was sent, or standbys took it all, or the senders' FailoverInterval outlasted the drill, " +
			"or they use another backlog or none.")
	}
	return err
}
