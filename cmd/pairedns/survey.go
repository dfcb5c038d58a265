package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/provision"
	"github.com/pairedns/pairedns/internal/reader"
)

// A survey is what lies in and around a backlog. It shows the mistakes that would otherwise look
// like an empty one: a wrong name, swapped namespaces, too few queues.
type survey struct {
	exists   bool              // one of the configured queues does
	parked   int64             // in the configured queues
	stranded []provision.Depth // the queues past the count that hold anything, in order
	others   backlogs
	// peeked is set if nothing could be counted. Then stranded has 1 for "some", and parked
	// and others are empty.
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
		return survey{}, fmt.Errorf("listing the queues of %s: %w", b.secondary.Host(), err)
	}
	s := survey{others: backlogsAmong(all)}
	delete(s.others, names.Key(b.primaryName))
	for _, depth := range all {
		switch primary, index := splitBacklogName(depth.Queue); {
		case primary != names.Key(b.primaryName):
		case index < len(b.queues):
			s.exists, s.parked = true, s.parked+depth.Parked
		case depth.Parked+depth.DeadLetters > 0:
			s.stranded = append(s.stranded, depth)
		}
	}
	slices.SortFunc(s.stranded, func(x, y provision.Depth) int { return cmp.Compare(countFor(x.Queue), countFor(y.Queue)) })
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
		parked, err := b.first(ctx, queue)
		var dead []byte
		if err == nil && !configured {
			dead, err = b.first(ctx, reader.DeadLetterPath(queue))
		}
		switch kind := failure.KindOf(err); {
		case kind == failure.Missing, kind == failure.Denied && !configured: // a role may cover just the queues in use
			if !configured && index >= names.DefaultBacklogCount-1 {
				return s, nil
			}
		case err != nil:
			return s, fmt.Errorf("%s: %w", queue, err)
		case configured:
			s.exists = true
		case parked != nil || dead != nil:
			s.stranded = append(s.stranded, provision.Depth{Queue: queue, Parked: min(int64(len(parked)), 1), DeadLetters: min(int64(len(dead)), 1)})
		}
	}
	return s, nil
}

// What a command may have left behind in a queue that it did not read.
func parkedIn(d provision.Depth) int64      { return d.Parked }
func deadLettersIn(d provision.Depth) int64 { return d.DeadLetters }
func anythingIn(d provision.Depth) int64    { return d.Parked + d.DeadLetters }

// strands returns an error if the queues past the count hold any of what measure counts.
func (s survey) strands(noun string, measure func(provision.Depth) int64) error {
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
func (b *backlog) leftBehind(ctx context.Context, noun string, measure func(provision.Depth) int64) error {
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

// doubtName warns of an empty backlog beside a full one: a run with a mistyped name may once have
// created its queues.
func (b *backlog) doubtName(s survey) {
	full := maps.Clone(s.others)
	maps.DeleteFunc(full, func(_ string, other backlogTotal) bool { return other.parked == 0 })
	if s.parked == 0 && len(full) > 0 {
		b.log.Warn("nothing is parked for this primary, but messages are for another: check the name", "name", b.primaryName, "others", full.String())
	}
}

// elsewhere names the backlogs that may have been meant, as far as the rights allow. It is empty
// if it finds none.
func (b *backlog) elsewhere(ctx context.Context) string {
	ctx, cancel := context.WithTimeout(ctx, b.timeout)
	defer cancel()
	var found []string
	all, _ := b.list(ctx, b.secondary) // with no list there is no hint
	if here := backlogsAmong(all); len(here) > 0 {
		found = append(found, fmt.Sprintf("It has the backlog of %s.", here))
	}
	if b.primary != nil && b.primary.Host() != b.secondary.Host() {
		all, _ = b.list(ctx, b.primary)
		there := backlogsAmong(all)
		maps.DeleteFunc(there, func(name string, _ backlogTotal) bool {
			return name != names.Key(b.primaryName) && name != b.secondary.Name()
		})
		if len(there) > 0 {
			found = append(found, fmt.Sprintf("The primary, %s, has the backlog of %s: are the two namespaces swapped?", b.primary.Host(), there))
		}
	}
	return strings.Join(found, " ")
}

func (b *backlog) notFound(ctx context.Context) error {
	return &failure.Error{Kind: failure.Missing, Err: fmt.Errorf(
		"%s has no backlog queue such as %s: check the primary's name, or for a new pair run pairedns provision. %s",
		b.secondary.Host(), b.queues[0], b.elsewhere(ctx))}
}

// backlogs are those of one namespace, by their primary's name in lower case.
type backlogs map[string]backlogTotal

type backlogTotal struct {
	queues int
	parked int64
}

func backlogsAmong(all []provision.Depth) backlogs {
	found := backlogs{}
	for _, depth := range all {
		if primary, _ := splitBacklogName(depth.Queue); primary != "" {
			found[primary] = backlogTotal{found[primary].queues + 1, found[primary].parked + depth.Parked}
		}
	}
	return found
}

func (found backlogs) String() string {
	var each []string
	for _, primary := range slices.Sorted(maps.Keys(found)) {
		each = append(each, fmt.Sprintf("%s (%s, %d parked)", primary, count(found[primary].queues, "queue"), found[primary].parked))
	}
	return strings.Join(each, ", ")
}

// splitBacklogName returns the primary's name in lower case, and the number of a backlog queue.
// For any other queue, such as the lease, the name is empty.
func splitBacklogName(queue string) (primary string, index int) {
	primary, number, _ := strings.Cut(names.Key(queue), names.BacklogPrefix(""))
	index, err := strconv.Atoi(number)
	if err != nil || index < 0 || strconv.Itoa(index) != number {
		return "", 0
	}
	return primary, index
}

// countFor is the least number of backlog queues that includes this one.
func countFor(queue string) int {
	_, index := splitBacklogName(queue)
	return index + 1
}
