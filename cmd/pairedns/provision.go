package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/provision"
)

// A provisionCommand holds the flags of provision.
type provisionCommand struct {
	*settings
	standbys []string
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

Needs Manage on the secondary, and for --standby on the primary too. Exits with
3 if only some queues can be used, or a standby differs from its entity.`,
		Example: `  pairedns provision --primary-name shop --secondary shop-dr.servicebus.windows.net
  pairedns provision --standby orders --standby events`,
	}, c.run)
	addStandbyFlag(command, &c.standbys, "copy these queues or topics from the primary")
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
		err = c.needPrimary(b)
	}
	if err != nil {
		return usage(err)
	}
	secondary, done, err := b.provisioner(b.secondary)
	if err != nil {
		return err
	}
	defer done()
	results, err := secondary.EnsureAll(ctx, b.queues)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(results, func(r provision.Result) bool { return !r.Created }) {
		b.nameOthers(ctx)
	}

	var report provisionReport
	queuesErr := b.reportQueues(&report, results)
	leaseErr := b.ensureLease(ctx, &report, secondary)
	standbysErr := b.copyStandbys(ctx, &report, secondary, c.standbys)
	return gather(report.print(c.json), context.Cause(ctx), queuesErr, leaseErr, standbysErr)
}

// nameOthers follows the making of a whole new backlog, as a mistyped name makes one too.
func (b *backlog) nameOthers(ctx context.Context) {
	if around, err := b.surveyByListing(ctx); err == nil && len(around.others) > 0 {
		b.log.Warn("this is a new backlog beside others: if one of them was meant, check the name", "name", b.primaryName, "others", around.others.String())
	}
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
func (b *backlog) ensureLease(ctx context.Context, report *provisionReport, secondary *provision.Provisioner) error {
	lease := &report.Lease
	lease.Queue = names.Lease(b.primaryName)
	created, err := secondary.EnsureLease(ctx, lease.Queue)
	lease.Result, lease.Error = resultOf(created, err)
	switch {
	case failure.KindOf(err) == failure.Refused:
		b.log.Warn("there can be no lease, so every syphon works at its full rate: run just one", "queue", lease.Queue, "cause", lease.Error)
	case err != nil:
		return attention(fmt.Errorf("the lease queue could not be made: %w", err))
	}
	return nil
}

func (r provisionReport) print(asJSON bool) error {
	if asJSON {
		return printJSON(r)
	}
	t := newTable("QUEUE", "RESULT", "ERROR")
	for _, queue := range append(slices.Clip(r.Queues), r.Lease) {
		t.add(queue.Queue, queue.Result, queue.Error)
	}
	if err := t.flush(); err != nil {
		return err
	}
	return printCopied(r.Standbys)
}
