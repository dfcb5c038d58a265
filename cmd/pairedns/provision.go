package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/internal/provision"
)

type provisionReport struct {
	Queues []provisioned `json:"queues"`
}

type provisioned struct {
	Queue  string `json:"queue"`
	Result string `json:"result"`
	Error  string `json:"error,omitempty"`
}

func newProvision(s *settings) *cobra.Command {
	return action(s, &cobra.Command{
		Use:   "provision",
		Short: "Create the backlog queues",
		Long: `Create the backlog queues that are missing, so that services can pair with
SkipProvisioning and need no Manage right. An existing queue is never changed.

Needs Manage on the secondary. Exits with 3 if only some queues can be used.`,
		Example: "  pairedns provision --primary-name shop --secondary shop-dr.servicebus.windows.net",
	}, func(ctx context.Context, b *backlog) error { return runProvision(ctx, b, s.json) })
}

func runProvision(ctx context.Context, b *backlog, asJSON bool) error {
	client, closeIdle, err := b.secondary.NewAdmin(nil)
	if err != nil {
		return err
	}
	defer closeIdle()
	results, err := provision.New(client, newLogger(os.Stderr)).EnsureAll(ctx, b.queues)
	if err != nil {
		return err
	}

	var report provisionReport
	unusable := 0
	for _, result := range results {
		queue := provisioned{Queue: result.Queue, Result: "exists"}
		if result.Err != nil {
			queue.Result, queue.Error = "unusable", result.Err.Error()
			unusable++
		} else if result.Created {
			queue.Result = "created"
		}
		report.Queues = append(report.Queues, queue)
	}
	if err := report.print(asJSON); err != nil || unusable == 0 {
		return err
	}
	return attention(fmt.Errorf("%d of %d backlog queues cannot be used", unusable, len(results)))
}

func (r provisionReport) print(asJSON bool) error {
	if asJSON {
		return printJSON(r)
	}
	t := newTable("QUEUE", "RESULT", "ERROR")
	for _, queue := range r.Queues {
		t.add(queue.Queue, queue.Result, queue.Error)
	}
	return t.flush()
}
