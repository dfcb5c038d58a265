package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
	"github.com/pairedns/pairedns/internal/alias"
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

func newDeadLetters(s *settings) *cobra.Command {
	var filter deadletter.Filter
	command := action(s, &cobra.Command{
		Use:   "dead-letters",
		Short: "List the messages that the syphon gave up on",
		Long: `List the backlog queues' dead letters, with destination and reason. It locks
nothing, and never shows a body. With --json it prints one object a line.

Needs Listen on the secondary.`,
		Example: `  pairedns dead-letters --entity orders
  pairedns dead-letters --json | jq -r .reason | sort | uniq -c`,
	}, func(ctx context.Context, b *backlog) error {
		if err := checkFilter(filter); err != nil {
			return usage(err)
		}
		return listDeadLetters(ctx, b, filter, s.json)
	})
	addFilterFlags(command, &filter)
	return command
}

func addFilterFlags(command *cobra.Command, filter *deadletter.Filter) {
	command.Flags().StringSliceVar(&filter.Entities, "entity", nil, "only messages for these queues or topics (`names`, repeated or with commas)")
	command.Flags().StringSliceVar(&filter.Reasons, "reason", nil, "only messages with these dead-letter `reasons`")
}

func checkFilter(filter deadletter.Filter) error {
	return cmp.Or(checkEntities("--entity", filter.Entities), checkList("--reason", filter.Reasons))
}

func listDeadLetters(ctx context.Context, b *backlog, filter deadletter.Filter, asJSON bool) error {
	t := newTable("QUEUE", "SEQUENCE", "ENQUEUED", "ENTITY", "MESSAGE ID", "REASON", "DESCRIPTION")
	err := b.each(func(queue string) error {
		return b.deadLetters(queue).List(ctx, filter, func(label alias.Label) error {
			l := describe(queue, label)
			if asJSON {
				return printJSON(l)
			}
			t.add(l.Queue, fmt.Sprint(l.Sequence), l.Enqueued.Format(time.RFC3339), l.Entity, l.MessageID, l.Reason, l.Description)
			return nil
		})
	})
	if err == nil && !asJSON && t.rows == 0 {
		fmt.Fprintln(os.Stderr, "No dead letters found.")
	}
	return cmp.Or(err, t.flush())
}
