package deadletters

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
)

// plans are one job's, for each backlog queue.
type plans []*deadletter.Plan

func planJob(ctx context.Context, b *pair.Backlog, job deadletter.Job) (all plans, err error) {
	err = b.EachQueue(ctx, func(queue string) error {
		plan, err := deadLetterQueue(b, queue).Plan(ctx, job)
		if err == nil {
			all = append(all, plan)
		}
		return err
	})
	return all, err
}

func (all plans) dryRun() (total deadletter.Result) {
	for _, plan := range all {
		total.Add(plan.DryRun())
	}
	return total
}

// run's result holds even with an error.
func (all plans) run(ctx context.Context, dryRun bool) (total deadletter.Result, err error) {
	if dryRun {
		return all.dryRun(), nil
	}
	for _, plan := range all {
		result, err := plan.Run(ctx)
		total.Add(result)
		if err != nil {
			return total, fmt.Errorf("%s: %w", plan.Name, err)
		}
	}
	return total, nil
}

// leftovers are the dead letters that a job did not move.
type leftovers struct {
	Skipped int           `json:"skipped"`
	Stuck   []stuckLetter `json:"stuck"`
}

type stuckLetter struct {
	deadLetter
	Error string `json:"error"`
}

func leftoversOf(result deadletter.Result) leftovers {
	left := leftovers{Skipped: result.Skipped, Stuck: []stuckLetter{}}
	for _, stuck := range result.Stuck {
		left.Stuck = append(left.Stuck, stuckLetter{describe(stuck.Queue, stuck.Label), stuck.Cause.Error()})
	}
	return left
}

// printAfter writes the leftovers as text, after what the job did to how many.
func (l leftovers) printAfter(verb string, n int) error {
	if _, err := fmt.Printf("%s %s; %d skipped, %d stuck.\n", verb, output.Count(n, "dead letter"), l.Skipped, len(l.Stuck)); err != nil {
		return err
	}
	t := output.NewTable("QUEUE", "SEQUENCE", "ENTITY", "MESSAGE ID", "STUCK BECAUSE")
	for _, letter := range l.Stuck {
		t.Add(letter.Queue, fmt.Sprint(letter.Sequence), letter.Entity, letter.MessageID, letter.Error)
	}
	return t.Flush()
}

func (l leftovers) warning(participle string) error {
	if len(l.Stuck) == 0 {
		return nil
	}
	return exit.Attention(fmt.Errorf("%s cannot be %s", output.Count(len(l.Stuck), "dead letter"), participle))
}

func deadLetterQueue(b *pair.Backlog, queue string) deadletter.Queue {
	return deadletter.Queue{Secondary: b.Dialer(b.Secondary), Name: queue, Pace: b.Pace, Log: b.Log}
}
