package pair

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// Contents are what lies in a backlog, past the configured queues too: with too few of them, it
// could look empty.
type Contents struct {
	Exists      bool         // one of the configured queues does
	Parked      int64        // in the configured queues
	DeadLetters int64        // likewise
	Stranded    []mgmt.Depth // the queues past the count that hold anything, in order
	// Peeked is set if nothing could be counted. Then Stranded has 1 for "some", and the
	// counts are zero.
	Peeked bool
}

// Measure lists the secondary's queues. If it cannot, as without the Manage right, it peeks at the
// likely ones.
func (b *Backlog) Measure(ctx context.Context) (Contents, error) {
	if s, err := b.MeasureByListing(ctx); err == nil {
		return s, nil
	}
	return b.measureByPeeking(ctx)
}

// MeasureByListing needs the Manage right. It keeps the listing, so later searches need no call.
func (b *Backlog) MeasureByListing(ctx context.Context) (Contents, error) {
	all, err := b.list(ctx, b.Secondary)
	if err != nil {
		b.listing = nil
		return Contents{}, fmt.Errorf("listing the queues of %s: %w", b.Secondary.Host(), err)
	}
	b.listing = all
	var s Contents
	for _, depth := range all {
		switch primary, index := SplitBacklogName(depth.Queue); {
		case primary != names.Key(b.PrimaryName):
		case index < len(b.Queues):
			s.Exists, s.Parked, s.DeadLetters = true, s.Parked+depth.Parked, s.DeadLetters+depth.DeadLetters
		case depth.Parked+depth.DeadLetters > 0:
			s.Stranded = append(s.Stranded, depth)
		}
	}
	slices.SortFunc(s.Stranded, func(x, y mgmt.Depth) int { return cmp.Compare(countFor(x.Queue), countFor(y.Queue)) })
	return s, nil
}

// measureByPeeking goes on past the count until a queue is missing, but tries all that a sender
// has by default.
func (b *Backlog) measureByPeeking(ctx context.Context) (Contents, error) {
	s := Contents{Peeked: true}
	for index, queue := range names.Backlog(b.PrimaryName, names.MaxBacklogCount) {
		configured := index < len(b.Queues)
		if configured && s.Exists {
			continue
		}
		depth, err := b.PeekDepth(ctx, b.Secondary, queue)
		kind := failure.KindOf(err)
		outsideRole := kind == failure.Denied && !configured // a role may cover just the queues in use
		triedAllLikely := !configured && index >= names.DefaultBacklogCount-1
		switch {
		case kind == failure.Missing, outsideRole:
			if triedAllLikely {
				return s, nil
			}
		case err != nil:
			return s, fmt.Errorf("%s: %w", queue, err)
		case configured:
			s.Exists = true
		case AnythingIn(depth) > 0:
			s.Stranded = append(s.Stranded, depth)
		}
	}
	return s, nil
}

// ParkedIn measures what a syphon works on.
func ParkedIn(d mgmt.Depth) int64 { return d.Parked }

// DeadLettersIn measures what the verbs for dead letters work on.
func DeadLettersIn(d mgmt.Depth) int64 { return d.DeadLetters }

// AnythingIn measures parked messages and dead letters together.
func AnythingIn(d mgmt.Depth) int64 { return d.Parked + d.DeadLetters }

// StrandedError returns an error if the queues past the count hold any of what measure counts.
func (s Contents) StrandedError(noun string, measure func(mgmt.Depth) int64) error {
	var total int64
	var last string
	for _, depth := range s.Stranded {
		if n := measure(depth); n > 0 {
			total, last = total+n, depth.Queue
		}
	}
	if total == 0 {
		return nil
	}
	amount := output.Count(total, noun)
	if s.Peeked {
		amount = noun + "s"
	}
	return fmt.Errorf("%s stranded past the configured queues: use --backlog-queues %d", amount, countFor(last))
}

// CheckStranded ends a command that has worked through the configured queues. It asks for attention
// if others hold the same work.
func (b *Backlog) CheckStranded(ctx context.Context, noun string, measure func(mgmt.Depth) int64) error {
	s, err := b.Measure(ctx)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		b.Log.Warn("cannot tell whether anything lies past the configured queues", "cause", err)
		return nil
	}
	return exit.Attention(s.StrandedError(noun, measure))
}
