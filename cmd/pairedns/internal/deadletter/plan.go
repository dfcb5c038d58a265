package deadletter

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
)

// A Job is what to do with which dead letters.
type Job struct {
	Picks   func(alias.Label) bool
	Discard bool   // remove them, and put no copy back
	To      string // the destination of the copies, if not each one's own
}

// A Result is what became of dead letters, or on a dry run what would.
type Result struct {
	Copied  int // are in the backlog queue again
	Removed int
	Skipped int // not picked
	Stuck   []Stuck
}

// Add counts another result in.
func (r *Result) Add(other Result) {
	r.Copied += other.Copied
	r.Removed += other.Removed
	r.Skipped += other.Skipped
	r.Stuck = append(r.Stuck, other.Stuck...)
}

// A Stuck dead letter was picked, and is still there.
type Stuck struct {
	Queue string
	alias.Label
	Cause error
}

// A Plan is fixed before anything moves, so what is dead-lettered later is no part of it. That
// holds for a message that it has put back too, which gets a new sequence number.
type Plan struct {
	Queue
	job      Job
	result   Result
	wanted   map[int64]struct{} // by sequence number
	deferred []int64            // those of the wanted that no link will bring
	last     int64              // the highest sequence number seen
	largest  int                // in bytes
}

// Plan finds the dead letters that a job picks. It only peeks.
func (q Queue) Plan(ctx context.Context, job Job) (*Plan, error) {
	p := &Plan{Queue: q, job: job, wanted: map[int64]struct{}{}}
	return p, q.List(ctx, func(label alias.Label, encoded []byte) error {
		p.last, p.largest = max(p.last, label.Sequence), max(p.largest, len(encoded))
		if !job.Picks(label) {
			p.result.Skipped++
			return nil
		}
		if !job.Discard {
			if _, err := job.copyOf(encoded); err != nil {
				p.giveUp(label, err)
				return nil
			}
		}
		p.wanted[label.Sequence] = struct{}{}
		if label.Deferred {
			p.deferred = append(p.deferred, label.Sequence)
		}
		return nil
	})
}

// DryRun tells what Run would do.
func (p *Plan) DryRun() Result {
	result := p.result
	if result.Removed = len(p.wanted); !p.job.Discard {
		result.Copied = len(p.wanted)
	}
	return result
}

func (p *Plan) wants(sequence int64) bool {
	_, wanted := p.wanted[sequence]
	return wanted
}

func (p *Plan) giveUp(label alias.Label, cause error) {
	delete(p.wanted, label.Sequence)
	p.result.Stuck = append(p.result.Stuck, Stuck{p.Name, label, cause})
}

// copyOf returns a dead letter as it was before the secondary stamped it.
func (j Job) copyOf(encoded []byte) (*message.Message, error) {
	m, err := message.Decode(encoded)
	if err != nil {
		return nil, fmt.Errorf("it cannot be decoded: %w", err)
	}
	alias.Unstamp(m)
	if j.To != "" {
		alias.Readdress(m, j.To)
	}
	if _, err := message.Measure(m); err != nil {
		return nil, fmt.Errorf("it cannot be sent: %w", err)
	}
	return m, nil
}
