package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// A survey is what lies in a backlog, past the configured queues too: with too few of them, it
// could look empty.
type survey struct {
	exists      bool         // one of the configured queues does
	parked      int64        // in the configured queues
	deadLetters int64        // likewise
	stranded    []mgmt.Depth // the queues past the count that hold anything, in order
	// peeked is set if nothing could be counted. Then stranded has 1 for "some", and the
	// counts are zero.
	peeked bool
}

// survey lists the secondary's queues. If it cannot, as without the Manage right, it peeks at the
// likely ones.
func (b *backlog) survey(ctx context.Context) (survey, error) {
	if s, err := b.surveyByListing(ctx); err == nil {
		return s, nil
	}
	return b.surveyByPeeking(ctx)
}

func (b *backlog) surveyByListing(ctx context.Context) (survey, error) {
	all, err := b.list(ctx, b.secondary)
	if err != nil {
		b.listing = nil
		return survey{}, fmt.Errorf("listing the queues of %s: %w", b.secondary.Host(), err)
	}
	b.listing = all
	var s survey
	for _, depth := range all {
		switch primary, index := splitBacklogName(depth.Queue); {
		case primary != names.Key(b.primaryName):
		case index < len(b.queues):
			s.exists, s.parked, s.deadLetters = true, s.parked+depth.Parked, s.deadLetters+depth.DeadLetters
		case depth.Parked+depth.DeadLetters > 0:
			s.stranded = append(s.stranded, depth)
		}
	}
	slices.SortFunc(s.stranded, func(x, y mgmt.Depth) int { return cmp.Compare(countFor(x.Queue), countFor(y.Queue)) })
	return s, nil
}

// surveyByPeeking goes on past the count until a queue is missing, but tries all that a sender
// has by default.
func (b *backlog) surveyByPeeking(ctx context.Context) (survey, error) {
	s := survey{peeked: true}
	for index, queue := range names.Backlog(b.primaryName, names.MaxBacklogCount) {
		configured := index < len(b.queues)
		if configured && s.exists {
			continue
		}
		depth, err := b.peekDepth(ctx, b.secondary, queue)
		switch kind := failure.KindOf(err); {
		case kind == failure.Missing, kind == failure.Denied && !configured: // a role may cover just the queues in use
			if !configured && index >= names.DefaultBacklogCount-1 {
				return s, nil
			}
		case err != nil:
			return s, fmt.Errorf("%s: %w", queue, err)
		case configured:
			s.exists = true
		case anythingIn(depth) > 0:
			s.stranded = append(s.stranded, depth)
		}
	}
	return s, nil
}

// What a command may have left behind in a queue that it did not read.
func parkedIn(d mgmt.Depth) int64      { return d.Parked }
func deadLettersIn(d mgmt.Depth) int64 { return d.DeadLetters }
func anythingIn(d mgmt.Depth) int64    { return d.Parked + d.DeadLetters }

// strands returns an error if the queues past the count hold any of what measure counts.
func (s survey) strands(noun string, measure func(mgmt.Depth) int64) error {
	var total int64
	var last string
	for _, depth := range s.stranded {
		if n := measure(depth); n > 0 {
			total, last = total+n, depth.Queue
		}
	}
	if total == 0 {
		return nil
	}
	amount := count(total, noun)
	if s.peeked {
		amount = noun + "s"
	}
	return fmt.Errorf("%s stranded past the configured queues: use --backlog-queues %d", amount, countFor(last))
}

// leftBehind ends a command that has worked through the configured queues. It asks for attention
// if others hold the same work.
func (b *backlog) leftBehind(ctx context.Context, noun string, measure func(mgmt.Depth) int64) error {
	s, err := b.survey(ctx)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		b.log.Warn("cannot tell whether anything lies past the configured queues", "cause", err)
		return nil
	}
	return attention(s.strands(noun, measure))
}
