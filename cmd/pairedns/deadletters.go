package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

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

func newDeadLetters(s *settings) *cobra.Command {
	f := &filter{}
	command := action(s, &cobra.Command{
		Use:   "dead-letters",
		Short: "List the messages that the syphon gave up on",
		Long: `List the backlog queues' dead letters, with destination and reason. It locks
nothing, and never shows a body. With --json it prints one object a line.

Needs Listen on the secondary.`,
		Example: `  pairedns dead-letters --entity orders
  pairedns dead-letters --json | jq -r .reason | sort | uniq -c`,
	}, func(ctx context.Context, b *backlog) error {
		if err := f.check(b); err != nil {
			return usage(err)
		}
		b.tellOfElsewhere(ctx)
		if err := listDeadLetters(ctx, b, f); err != nil {
			return err
		}
		return gather(f.review(), b.leftBehind(ctx, "dead letter", deadLettersIn))
	})
	f.addFlags(command)
	s.addPaceFlag(command)
	return command
}

func listDeadLetters(ctx context.Context, b *backlog, f *filter) error {
	t := newTable("QUEUE", "SEQUENCE", "ENQUEUED", "ENTITY", "MESSAGE ID", "REASON", "DESCRIPTION")
	err := b.each(ctx, func(queue string) error {
		return b.deadLetters(queue).List(ctx, func(label alias.Label, _ []byte) error {
			switch l := describe(queue, label); {
			case !f.picks(label):
			case b.out.json:
				return b.out.list(l)
			default:
				t.add(l.Queue, fmt.Sprint(l.Sequence), l.Enqueued.Format(time.RFC3339), l.Entity, l.MessageID, l.Reason, l.Description)
			}
			return nil
		})
	})
	if err == nil && !b.out.json && t.rows == 0 {
		notify("No dead letters found.")
	}
	return cmp.Or(err, t.flush())
}
