// Package deadletters is the verbs dead-letters, redrive and discard: their flags and reports.
// Package deadletter moves the messages.
package deadletters

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/format/alias"
)

type deadLetter struct {
	Queue       string    `json:"queue"`
	Sequence    int64     `json:"sequence"`
	Enqueued    time.Time `json:"enqueued,omitzero"`
	Entity      string    `json:"entity"`
	MessageID   string    `json:"messageId"`
	Reason      string    `json:"reason"`
	Description string    `json:"description"`
}

func describe(queue string, label alias.Label) deadLetter {
	return deadLetter{
		Queue: queue, Sequence: label.Sequence, Enqueued: label.Enqueued.UTC(), Entity: label.Path,
		MessageID: label.MessageID, Reason: label.Reason, Description: label.Description,
	}
}

// ListCommand returns "pairedns dead-letters".
func ListCommand(s *cli.Settings) *cobra.Command {
	f := &filter{}
	command := cli.Action(s, &cobra.Command{
		Use:   "dead-letters",
		Short: "List the messages that the syphon gave up on",
		Long: `List the backlog queues' dead letters, with destination and reason. It locks
nothing, and never shows a body. With --json it prints one object a line.

Needs Listen on the secondary.`,
		Example: `  pairedns dead-letters --entity orders
  pairedns dead-letters --json | jq -r .reason | sort | uniq -c`,
	}, func(ctx context.Context, b *pair.Backlog) error {
		if err := f.check(b); err != nil {
			return exit.Usage(err)
		}
		b.WarnOfOtherBacklogs(ctx)
		if err := listDeadLetters(ctx, b, f); err != nil {
			return err
		}
		return exit.Combine(f.review(), b.CheckStranded(ctx, "dead letter", pair.DeadLettersIn))
	})
	f.addFlags(command)
	s.AddPaceFlag(command)
	return command
}

func listDeadLetters(ctx context.Context, b *pair.Backlog, f *filter) error {
	t := output.NewTable("QUEUE", "SEQUENCE", "ENQUEUED", "ENTITY", "MESSAGE ID", "REASON", "DESCRIPTION")
	err := b.EachQueue(ctx, func(queue string) error {
		return deadLetterQueue(b, queue).List(ctx, func(label alias.Label, _ []byte) error {
			picked := f.consider(label)
			switch l := describe(queue, label); {
			case !picked:
			case b.Out.JSON:
				return b.Out.List(l)
			default:
				t.Add(l.Queue, fmt.Sprint(l.Sequence), l.Enqueued.Format(time.RFC3339), l.Entity, l.MessageID, l.Reason, l.Description)
			}
			return nil
		})
	})
	if err == nil && !b.Out.JSON && t.Rows == 0 {
		output.Notify("No dead letters found.")
	}
	return cmp.Or(err, t.Flush())
}
