// Package status is the verb that shows what the backlog queues and the standbys hold.
package status

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
)

// maxPeekLimit is far from overflowing a count of bytes.
const maxPeekLimit = 1_000_000_000

// A statusCommand holds the flags of status.
type statusCommand struct {
	*cli.Settings
	byEntity  bool
	peekLimit int64
	standbys  []string
}

// Command returns "pairedns status".
func Command(shared *cli.Settings) *cobra.Command {
	s := &statusCommand{Settings: shared}
	command := cli.Action(shared, &cobra.Command{
		Use:   "status",
		Short: "Show what each backlog queue holds",
		Long: `Show each backlog queue's parked messages, dead letters and oldest message.

Needs Manage on the secondary. Warns, and exits with 3, if a backlog queue or a
standby is missing, or if messages are stranded past --backlog-queues. Also
shows messages that lie in a standby which --standby does not name.`,
		Example: `  pairedns status --primary-name shop --secondary shop-dr.servicebus.windows.net
  pairedns status --by-entity --standby orders
  pairedns status --json | jq .parked`,
	}, s.run)
	command.Flags().BoolVar(&s.byEntity, "by-entity", false, "also peek at the parked messages, and count them by destination")
	command.Flags().Int64Var(&s.peekLimit, "peek-limit", pair.DefaultPeekLimit, "the most `messages` that --by-entity peeks at")
	cli.AddStandbyFlag(command, &s.standbys, "also show what waits in these standbys")
	shared.AddPaceFlag(command)
	return command
}

type statusReport struct {
	Parked      int64         `json:"parked"`
	DeadLetters int64         `json:"deadLetters"`
	Queues      []queueStatus `json:"queues"`
	*breakdown
	Standbys      []pair.StandbyStatus `json:"standbys,omitempty"`
	OtherStandbys []pair.StandbyStatus `json:"otherStandbys,omitempty"` // not named, but found to hold messages
}

type queueStatus struct {
	Queue       string    `json:"queue"`
	State       string    `json:"state"`
	Parked      int64     `json:"parked"`
	DeadLetters int64     `json:"deadLetters"`
	Oldest      time.Time `json:"oldest,omitzero"`
}

// The states of a backlog queue, or of a standby that was named.
const (
	stateOK              = "ok"
	stateMissing         = "missing"
	stateStranded        = "stranded"
	stateNoSubscriptions = "no-subscriptions" // a topic that accepts messages and drops them
)

func (s *statusCommand) run(ctx context.Context, b *pair.Backlog) error {
	if err := cmp.Or(cli.Within("--peek-limit", s.peekLimit, 1, maxPeekLimit), b.PlainEntities("--standby", s.standbys)); err != nil {
		return exit.Usage(err)
	}
	contents, err := b.MeasureByListing(ctx)
	if err != nil {
		return exit.NeedsManage("status", err)
	}
	secondary, done, err := b.Management(b.Secondary)
	if err != nil {
		return err
	}
	defer done()
	depths, err := secondary.Depths(ctx, b.Queues)
	if err != nil {
		return err
	}
	depths = append(depths, contents.Stranded...)
	if !slices.ContainsFunc(depths, func(d mgmt.Depth) bool { return !d.Missing }) {
		return b.NotFound(ctx)
	}

	report, err := queuesStatus(ctx, b, depths)
	if err == nil && s.byEntity {
		report.breakdown, err = countByEntity(ctx, b, report.Queues, s.peekLimit)
	}
	if err == nil {
		report.Standbys, err = namedStandbys(ctx, b, secondary, s.standbys)
	}
	if err == nil {
		report.OtherStandbys, err = b.WarnOfStandbys(ctx, s.standbys)
	}
	if err == nil {
		err = s.Out.Report(report)
	}
	if err != nil {
		return err
	}
	return exit.Combine(exit.Attention(contents.StrandedError("message", pair.AnythingIn)), report.warning(), standbysWarning(report.Standbys))
}

// queuesStatus takes the depths of the configured queues, followed by those of the stranded.
func queuesStatus(ctx context.Context, b *pair.Backlog, depths []mgmt.Depth) (report statusReport, err error) {
	for i, depth := range depths {
		queue := queueStatus{Queue: depth.Queue, State: stateOK, Parked: depth.Parked, DeadLetters: depth.DeadLetters}
		if depth.Missing {
			queue.State = stateMissing
		} else if i >= len(b.Queues) {
			queue.State = stateStranded
		}
		if depth.Parked > 0 {
			if queue.Oldest, err = b.Oldest(ctx, depth.Queue); err != nil {
				return report, fmt.Errorf("peeking at %s: %w", depth.Queue, err)
			}
		}
		report.Parked += depth.Parked
		report.DeadLetters += depth.DeadLetters
		report.Queues = append(report.Queues, queue)
	}
	return report, nil
}

func (r statusReport) PrintText() error {
	t := output.NewTable("QUEUE", "STATE", "PARKED", "DEAD LETTERS", "OLDEST")
	for _, queue := range r.Queues {
		t.Add(queue.Queue, queue.State, fmt.Sprint(queue.Parked), fmt.Sprint(queue.DeadLetters), output.Age(queue.Oldest))
	}
	t.Add("total", "", fmt.Sprint(r.Parked), fmt.Sprint(r.DeadLetters), "")
	err := t.Flush()
	if err == nil && r.breakdown != nil {
		err = r.printEntities()
	}
	return cmp.Or(err, printStandbys(slices.Concat(r.Standbys, r.OtherStandbys)))
}

func (r statusReport) warning() error {
	missing := 0
	for _, queue := range r.Queues {
		if queue.State == stateMissing {
			missing++
		}
	}
	if missing == 0 {
		return nil
	}
	return exit.Attention(fmt.Errorf("%s missing: run pairedns provision", output.Count(missing, "backlog queue")))
}
