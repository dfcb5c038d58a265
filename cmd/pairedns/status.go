package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/provision"
)

func newStatus(s *settings) *cobra.Command {
	return action(s, &cobra.Command{
		Use:   "status",
		Short: "Show what each backlog queue holds",
		Long: `Show each backlog queue's parked messages, dead letters and oldest message.

Needs Manage on the secondary. Warns, and exits with 3, if a backlog queue is
missing or if messages are stranded in one past --backlog-queues.`,
		Example: `  pairedns status --primary-name shop --secondary shop-dr.servicebus.windows.net
  pairedns status --json | jq .parked`,
	}, func(ctx context.Context, b *backlog) error {
		report, needed, err := b.status(ctx)
		if failure.KindOf(err) == failure.Denied {
			return fmt.Errorf("status needs the Manage right: %w", err)
		}
		if err != nil {
			return err
		}
		if err := report.print(s.json); err != nil {
			return err
		}
		return report.warning(needed)
	})
}

type statusReport struct {
	Parked      int64         `json:"parked"`
	DeadLetters int64         `json:"deadLetters"`
	Queues      []queueStatus `json:"queues"`
}

type queueStatus struct {
	Queue       string    `json:"queue"`
	State       string    `json:"state"`
	Parked      int64     `json:"parked"`
	DeadLetters int64     `json:"deadLetters"`
	Oldest      time.Time `json:"oldest,omitzero"`
}

// The states of a queue.
const (
	stateOK       = "ok"
	stateMissing  = "missing"
	stateStranded = "stranded"
)

// status also returns the queue count that would leave nothing stranded.
func (b *backlog) status(ctx context.Context) (report statusReport, needed int, err error) {
	client, closeIdle, err := b.secondary.NewAdmin(nil)
	if err != nil {
		return report, 0, err
	}
	defer closeIdle()
	queues := provision.New(client, newLogger(os.Stderr))
	depths, err := queues.Depths(ctx, b.queues)
	if err != nil {
		return report, 0, err
	}
	stranded, err := b.stranded(ctx, queues)
	if err != nil {
		return report, 0, fmt.Errorf("listing the secondary's queues: %w", err)
	}
	depths = append(depths, stranded...)
	if !slices.ContainsFunc(depths, func(d provision.Depth) bool { return !d.Missing }) {
		return report, 0, b.notFound()
	}

	for i, depth := range depths {
		queue := queueStatus{Queue: depth.Queue, State: stateOK, Parked: depth.Parked, DeadLetters: depth.DeadLetters}
		if depth.Missing {
			queue.State = stateMissing
		} else if i >= len(b.queues) {
			queue.State, needed = stateStranded, b.index(depth.Queue)+1
		}
		if depth.Parked > 0 {
			if queue.Oldest, err = b.oldest(ctx, depth.Queue); err != nil {
				return report, 0, fmt.Errorf("peeking at %s: %w", depth.Queue, err)
			}
		}
		report.Parked += depth.Parked
		report.DeadLetters += depth.DeadLetters
		report.Queues = append(report.Queues, queue)
	}
	return report, needed, nil
}

// stranded finds the queues past the count that hold anything. Their numbers may have gaps, so
// it lists all of the secondary's queues.
func (b *backlog) stranded(ctx context.Context, queues *provision.Provisioner) ([]provision.Depth, error) {
	all, err := queues.List(ctx)
	if err != nil {
		return nil, err
	}
	found := slices.DeleteFunc(all, func(d provision.Depth) bool {
		return b.index(d.Queue) < len(b.queues) || d.Parked+d.DeadLetters == 0
	})
	slices.SortFunc(found, func(x, y provision.Depth) int { return cmp.Compare(b.index(x.Queue), b.index(y.Queue)) })
	return found, nil
}

// index is the number of one of this primary's backlog queues, or -1 for any other queue.
func (b *backlog) index(queue string) int {
	number, ours := strings.CutPrefix(names.Key(queue), names.Key(names.BacklogPrefix(b.primaryName)))
	index, err := strconv.Atoi(number)
	if !ours || err != nil {
		return -1
	}
	return index
}

// oldest is zero if the queue has emptied.
func (b *backlog) oldest(ctx context.Context, queue string) (time.Time, error) {
	r, err := b.open(ctx, queue)
	if err != nil {
		return time.Time{}, err
	}
	defer r.Close()
	page, err := r.Peek(0, 1)
	if len(page) == 0 {
		return time.Time{}, err
	}
	return alias.ReadLabel(page[0]).Enqueued.UTC(), nil
}

func (r statusReport) print(asJSON bool) error {
	if asJSON {
		return printJSON(r)
	}
	t := newTable("QUEUE", "STATE", "PARKED", "DEAD LETTERS", "OLDEST")
	for _, queue := range r.Queues {
		age := ""
		if !queue.Oldest.IsZero() {
			age = max(time.Since(queue.Oldest), 0).Round(time.Second).String() + " ago"
		}
		t.add(queue.Queue, queue.State, fmt.Sprint(queue.Parked), fmt.Sprint(queue.DeadLetters), age)
	}
	t.add("total", "", fmt.Sprint(r.Parked), fmt.Sprint(r.DeadLetters), "")
	return t.flush()
}

func (r statusReport) warning(needed int) error {
	var stranded, missing int64
	for _, queue := range r.Queues {
		switch queue.State {
		case stateStranded:
			stranded += queue.Parked + queue.DeadLetters
		case stateMissing:
			missing++
		}
	}
	var warnings []string
	if stranded > 0 {
		warnings = append(warnings, fmt.Sprintf("%s stranded past the configured queues: use --backlog-queues %d", count(stranded, "message"), needed))
	}
	if missing > 0 {
		warnings = append(warnings, count(missing, "backlog queue")+" missing: run pairedns provision")
	}
	if warnings == nil {
		return nil
	}
	return attention(errors.New(strings.Join(warnings, "; ")))
}
