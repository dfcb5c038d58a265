package deadletter

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/reader"
)

// A Result is what became of a queue's dead letters, or on a dry run what would.
type Result struct {
	Redriven int
	Skipped  int // not picked by the filter
	Stuck    []Stuck
}

// A Stuck dead letter was picked, and could not be put back.
type Stuck struct {
	alias.Label
	Cause error
}

// A plan is fixed before anything moves. A message that is put back gets a new sequence number,
// so it is no part of the plan if a syphon dead-letters it again.
type plan struct {
	Result
	wanted   map[int64]struct{} // by sequence number
	deferred []int64            // those of the wanted that no link will bring
	last     int64              // the highest sequence number seen
	largest  int                // in bytes
}

// DryRun tells what Redrive would do. It only peeks.
func (q Queue) DryRun(ctx context.Context, filter Filter) (Result, error) {
	r, err := q.open(ctx)
	if err != nil {
		return Result{}, err
	}
	defer r.Close()
	p, err := makePlan(ctx, r, filter)
	p.Redriven = len(p.wanted)
	return p.Result, err
}

func makePlan(ctx context.Context, r *reader.Reader, filter Filter) (*plan, error) {
	p := &plan{wanted: map[int64]struct{}{}}
	return p, peekAll(ctx, r, func(label alias.Label, encoded []byte) error {
		p.last, p.largest = max(p.last, label.Sequence), max(p.largest, len(encoded))
		if !filter.picks(label) {
			p.Skipped++
			return nil
		}
		if _, err := asParked(encoded); err != nil {
			p.giveUp(label, err)
			return nil
		}
		p.wanted[label.Sequence] = struct{}{}
		if label.Deferred {
			p.deferred = append(p.deferred, label.Sequence)
		}
		return nil
	})
}

func (p *plan) wants(sequence int64) bool {
	_, wanted := p.wanted[sequence]
	return wanted
}

func (p *plan) giveUp(label alias.Label, cause error) {
	delete(p.wanted, label.Sequence)
	p.Stuck = append(p.Stuck, Stuck{label, cause})
}

// asParked returns a dead letter as it was before the secondary stamped it.
func asParked(encoded []byte) (*message.Message, error) {
	m, err := message.Decode(encoded)
	if err != nil {
		return nil, fmt.Errorf("it cannot be decoded: %w", err)
	}
	alias.Unstamp(m)
	if _, err := message.Measure(m); err != nil {
		return nil, fmt.Errorf("it cannot be sent: %w", err)
	}
	return m, nil
}
