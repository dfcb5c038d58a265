package main

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// A provisionCommand holds the flags of provision.
type provisionCommand struct {
	*settings
	standbys []string
	yes      bool
}

func newProvision(shared *settings) *cobra.Command {
	c := &provisionCommand{settings: shared}
	command := action(shared, &cobra.Command{
		Use:   "provision",
		Short: "Create the backlog queues, the lease queue and standbys",
		Long: `Create the backlog queues and the syphons' lease queue if they are missing, so
that services can pair with SkipProvisioning and need no Manage right. With
--standby, also copy a queue, or a topic with its subscriptions and rules, from
the primary. Nothing that exists is ever changed.

Before it makes a new backlog, it warns if the two namespaces seem to be swapped,
and on a terminal it asks.

Needs Manage on the secondary, and for --standby on the primary too. Exits with
3 if only some queues can be used, or a standby differs from its entity.`,
		Example: `  pairedns provision --primary-name shop --secondary shop-dr.servicebus.windows.net
  pairedns provision --standby orders --standby events`,
	}, c.run)
	addStandbyFlag(command, &c.standbys, "copy these queues or topics from the primary")
	command.Flags().BoolVar(&c.yes, "yes", false, "do not ask, even if the namespaces seem to be swapped")
	return command
}

type provisionReport struct {
	Queues   []provisioned   `json:"queues"`
	Lease    provisioned     `json:"lease"`
	Standbys []copiedStandby `json:"standbys,omitempty"`
}

type provisioned struct {
	Queue   string `json:"queue"`
	Result  string `json:"result"`
	Error   string `json:"error,omitempty"`
	Warning string `json:"warning,omitempty"`
}

const resultUnusable = "unusable"

func resultOf(created bool, err error) (result, cause string) {
	switch {
	case err != nil:
		return resultUnusable, sentence(err)
	case created:
		return "created", ""
	}
	return "exists", ""
}

func (c *provisionCommand) run(ctx context.Context, b *backlog) error {
	err := b.plainEntities("--standby", c.standbys)
	if err == nil && c.standbys != nil {
		err = b.noPrimary
	}
	if err != nil {
		return usage(err)
	}
	if err := c.doubtNewBacklog(ctx, b); err != nil {
		return fmt.Errorf("nothing was created: %w", err)
	}
	secondary, done, err := b.management(b.secondary)
	if err != nil {
		return err
	}
	defer done()
	results, err := provision.New(secondary, b.log).EnsureAll(ctx, b.queues)
	if err != nil {
		return err
	}

	var report provisionReport
	queuesErr := b.reportQueues(&report, results)
	leaseErr := b.ensureLease(ctx, &report, secondary)
	standbysErr := b.copyStandbys(ctx, &report, secondary, c.standbys)
	return gather(c.out.report(report), context.Cause(ctx), queuesErr, leaseErr, standbysErr)
}

// doubtNewBacklog comes before a whole new backlog is made, as a mistyped name or swapped
// namespaces make one too. A script is only warned, since it may pair two namespaces both ways.
func (c *provisionCommand) doubtNewBacklog(ctx context.Context, b *backlog) error {
	if own, _ := b.surveyByListing(mgmt.WithoutRetries(ctx)); own.exists { // provisioning meets the same error
		return nil
	}
	if others := b.surroundings(ctx).secondary.others; len(others) > 0 {
		b.log.Warn("this is a new backlog beside others: if one of them was meant, check the name", "name", b.primaryName, "others", others.String())
	}
	reason := b.swapped(ctx)
	if reason == "" {
		return nil
	}
	b.log.Warn("the primary and the secondary may be swapped. " + reason)
	if c.yes || !term.IsTerminal(int(os.Stdin.Fd())) || !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil
	}
	return confirm(ctx, fmt.Sprintf("Create the backlog of %s on %s all the same?", b.primaryName, b.secondary.Host()))
}

func (b *backlog) reportQueues(report *provisionReport, results []provision.Result) error {
	unusable := 0
	for _, result := range results {
		queue := provisioned{Queue: result.Queue, Warning: result.Flaws.String()}
		if queue.Result, queue.Error = resultOf(result.Created, result.Err); result.Err != nil {
			unusable++
		} else if queue.Warning != "" {
			b.log.Warn("a backlog queue puts parked messages at risk", "queue", queue.Queue, "cause", queue.Warning)
		}
		report.Queues = append(report.Queues, queue)
	}
	if unusable == 0 {
		return nil
	}
	return attention(fmt.Errorf("%d of %d backlog queues cannot be used", unusable, len(results)))
}

// ensureLease asks for attention only where another try may help. Syphons work without a lease.
func (b *backlog) ensureLease(ctx context.Context, report *provisionReport, secondary *mgmt.Client) error {
	lease := &report.Lease
	lease.Queue = names.Lease(b.primaryName)
	created, err := provision.New(secondary, b.log).EnsureLease(ctx, lease.Queue)
	lease.Result, lease.Error = resultOf(created, err)
	switch {
	case failure.KindOf(err) == failure.Refused:
		b.log.Warn("there can be no lease, so every syphon works at its full rate: run just one", "queue", lease.Queue, "cause", lease.Error)
	case err != nil:
		return attention(fmt.Errorf("the lease queue could not be made: %w", err))
	}
	return nil
}

func (r provisionReport) PrintText() error {
	t := newTable("QUEUE", "RESULT", "ERROR")
	for _, queue := range append(slices.Clip(r.Queues), r.Lease) {
		t.add(queue.Queue, queue.Result, queue.Error)
	}
	if err := t.flush(); err != nil {
		return err
	}
	return printCopied(r.Standbys)
}
