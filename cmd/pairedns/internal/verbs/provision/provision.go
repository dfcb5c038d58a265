// Package provision is the verb that creates the backlog queues, the lease queue and standbys.
package provision

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// A provisionCommand holds the flags of provision.
type provisionCommand struct {
	*cli.Settings
	standbys []string
	yes      bool
}

// Command returns "pairedns provision".
func Command(shared *cli.Settings) *cobra.Command {
	c := &provisionCommand{Settings: shared}
	command := cli.Action(shared, &cobra.Command{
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
	cli.AddStandbyFlag(command, &c.standbys, "copy these queues or topics from the primary")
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
		return resultUnusable, exit.OneLine(err)
	case created:
		return "created", ""
	}
	return "exists", ""
}

func (c *provisionCommand) run(ctx context.Context, b *pair.Backlog) error {
	err := b.PlainEntities("--standby", c.standbys)
	if err == nil && c.standbys != nil {
		err = b.NoPrimary
	}
	if err != nil {
		return exit.Usage(err)
	}
	if err := c.confirmNewBacklog(ctx, b); err != nil {
		return fmt.Errorf("nothing was created: %w", err)
	}
	secondary, done, err := b.Management(b.Secondary)
	if err != nil {
		return err
	}
	defer done()
	results, err := provision.New(secondary, b.Log).EnsureAll(ctx, b.Queues)
	if err != nil {
		return err
	}

	var report provisionReport
	queuesErr := reportQueues(b, &report, results)
	leaseErr := ensureLease(ctx, b, &report, secondary)
	standbysErr := copyStandbys(ctx, b, &report, secondary, c.standbys)
	return exit.Combine(c.Out.Report(report), context.Cause(ctx), queuesErr, leaseErr, standbysErr)
}

// confirmNewBacklog comes before a whole new backlog is made, as a mistyped name or swapped
// namespaces make one too. A script is only warned, since it may pair two namespaces both ways.
func (c *provisionCommand) confirmNewBacklog(ctx context.Context, b *pair.Backlog) error {
	if own, _ := b.MeasureByListing(mgmt.WithoutRetries(ctx)); own.Exists { // provisioning meets the same error
		return nil
	}
	if others := b.FindOtherBacklogs(ctx).Secondary.Others; len(others) > 0 {
		b.Log.Warn("this is a new backlog beside others: if one of them was meant, check the name", "name", b.PrimaryName, "others", others.String())
	}
	reason := b.SwapEvidence(ctx)
	if reason == "" {
		return nil
	}
	b.Log.Warn("the primary and the secondary may be swapped. " + reason)
	interactive := term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stderr.Fd()))
	if c.yes || !interactive {
		return nil
	}
	return output.Confirm(ctx, fmt.Sprintf("Create the backlog of %s on %s all the same?", b.PrimaryName, b.Secondary.Host()))
}

func reportQueues(b *pair.Backlog, report *provisionReport, results []provision.Result) error {
	unusable := 0
	for _, result := range results {
		queue := provisioned{Queue: result.Queue, Warning: result.Flaws.String()}
		if queue.Result, queue.Error = resultOf(result.Created, result.Err); result.Err != nil {
			unusable++
		} else if queue.Warning != "" {
			b.Log.Warn("a backlog queue puts parked messages at risk", "queue", queue.Queue, "cause", queue.Warning)
		}
		report.Queues = append(report.Queues, queue)
	}
	if unusable == 0 {
		return nil
	}
	return exit.Attention(fmt.Errorf("%d of %d backlog queues cannot be used", unusable, len(results)))
}

// ensureLease asks for attention only where another try may help. Syphons work without a lease.
func ensureLease(ctx context.Context, b *pair.Backlog, report *provisionReport, secondary *mgmt.Client) error {
	lease := &report.Lease
	lease.Queue = names.Lease(b.PrimaryName)
	created, err := provision.New(secondary, b.Log).EnsureLease(ctx, lease.Queue)
	lease.Result, lease.Error = resultOf(created, err)
	switch {
	case failure.KindOf(err) == failure.Refused:
		b.Log.Warn("there can be no lease, so every syphon works at its full rate: run just one", "queue", lease.Queue, "cause", lease.Error)
	case err != nil:
		return exit.Attention(fmt.Errorf("the lease queue could not be made: %w", err))
	}
	return nil
}

func (r provisionReport) PrintText() error {
	t := output.NewTable("QUEUE", "RESULT", "ERROR")
	for _, queue := range append(slices.Clip(r.Queues), r.Lease) {
		t.Add(queue.Queue, queue.Result, queue.Error)
	}
	if err := t.Flush(); err != nil {
		return err
	}
	return printCopied(r.Standbys)
}
