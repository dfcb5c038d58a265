package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

type otherBacklogs []otherBacklog

func (others otherBacklogs) String() string {
	var each []string
	for _, o := range others {
		amount := fmt.Sprintf("%d parked", o.Parked)
		if o.DeadLetters > 0 {
			amount += ", " + count(o.DeadLetters, "dead letter")
		}
		if o.AtLeast {
			amount = "at least " + amount
		}
		each = append(each, fmt.Sprintf("%s (%s, %s)", o.Name, count(o.Queues, "queue"), amount))
	}
	return strings.Join(each, ", ")
}

func (others otherBacklogs) holding() otherBacklogs {
	return slices.DeleteFunc(slices.Clone(others), func(o otherBacklog) bool { return o.Parked+o.DeadLetters == 0 })
}

// surroundings are the other backlogs on both namespaces, as far as the rights show them.
type surroundings struct {
	secondary, primary holdings
}

// holdings are one namespace's.
type holdings struct {
	others   otherBacklogs
	listed   bool
	unknown  error // why it was not listed, unless for lack of the right
	ordinary int   // how many of the listed queues are not a pair's
}

// briefly bounds a look that the command can do without: the primary may well be down.
func (b *backlog) briefly(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(mgmt.WithoutRetries(ctx), b.timeout/2)
}

// surroundings looks once.
func (b *backlog) surroundings(ctx context.Context) *surroundings {
	if b.around != nil {
		return b.around
	}
	ctx, cancel := b.briefly(ctx)
	defer cancel()
	b.around = &surroundings{}
	var likelyHere []string
	var sides sync.WaitGroup
	if b.primary == nil && b.primaryGiven {
		b.log.Warn("the primary is ignored, so swapped namespaces would go unnoticed", "cause", b.noPrimary)
	}
	if b.primary != nil {
		likelyHere = []string{b.primary.Name()}
		sides.Go(func() {
			b.around.primary = b.holdingsOf(ctx, "primary", b.primary, "", b.secondary.Name(), b.primaryName)
		})
	}
	b.around.secondary = b.holdingsOf(ctx, "secondary", b.secondary, b.primaryName, likelyHere...)
	sides.Wait()
	return b.around
}

// holdingsOf lists a namespace's backlogs, but for the one that is named own. Without the Manage
// right it peeks at those with the likely names.
func (b *backlog) holdingsOf(ctx context.Context, side string, e *endpoint.Endpoint, own string, likely ...string) (h holdings) {
	all, err := b.listing, error(nil)
	if e != b.secondary || all == nil {
		all, err = b.list(ctx, e)
	}
	h.listed = err == nil
	if !failure.LacksRight(err) {
		h.unknown = err
	} else {
		for i, name := range likely {
			if !containsFold(append(likely[:i:i], own), name) {
				all = append(all, b.peekAt(ctx, e, name)...)
			}
		}
	}
	found := map[string]otherBacklog{}
	for _, depth := range all {
		switch name, _ := splitBacklogName(depth.Queue); {
		case name == "" && !strings.HasSuffix(names.Key(depth.Queue), names.Lease("")):
			h.ordinary++
		case name != "" && name != names.Key(own):
			other := cmp.Or(found[name], otherBacklog{Side: side, Namespace: e.Host(), Name: name, AtLeast: !h.listed})
			other.Queues++
			other.Parked += depth.Parked
			other.DeadLetters += depth.DeadLetters
			found[name] = other
		}
	}
	h.others = slices.SortedFunc(maps.Values(found), func(x, y otherBacklog) int { return cmp.Compare(x.Name, y.Name) })
	return h
}

// peekAt goes through a backlog's queues until one is missing or cannot be read.
func (b *backlog) peekAt(ctx context.Context, e *endpoint.Endpoint, name string) (found []mgmt.Depth) {
	for _, queue := range names.Backlog(name, names.MaxBacklogCount) {
		depth, err := b.peekDepth(ctx, e, queue)
		if err != nil {
			break
		}
		found = append(found, depth)
	}
	return found
}

// elsewhere has a sentence for each namespace on which another backlog holds messages.
func (b *backlog) elsewhere(ctx context.Context) (sentences []string) {
	around := b.surroundings(ctx)
	if here := around.secondary.others.holding(); len(here) > 0 {
		sentences = append(sentences, fmt.Sprintf("messages are parked under another name than %s, so check the name: %s has the backlog of %s",
			b.primaryName, b.secondary.Host(), here))
	}
	if there := around.primary.others.holding(); len(there) > 0 {
		sentences = append(sentences, fmt.Sprintf("messages are parked on the primary, so the two namespaces may be swapped: %s has the backlog of %s",
			b.primary.Host(), there))
	}
	return sentences
}

// tellOfElsewhere keeps a wrong name or swapped namespaces from passing for an empty backlog. Every
// command does so at its end, unless it has sooner. The exit code is left alone, since pairs may
// share a secondary, or be each other's.
func (b *backlog) tellOfElsewhere(ctx context.Context) {
	if b.toldOfElsewhere {
		return
	}
	b.toldOfElsewhere = true
	for _, sentence := range b.elsewhere(ctx) {
		b.log.Warn(sentence)
	}
	if ctx.Err() != nil { // a look that was cut short must not replace a whole one
		return
	}
	secondary, primary := b.around.secondary, b.around.primary
	if secondary.unknown != nil {
		b.log.Warn("cannot tell whether messages are parked under another name", "cause", secondary.unknown)
	}
	if primary.unknown != nil {
		b.log.Info("cannot tell whether the two namespaces are swapped, as the primary did not list its queues", "cause", primary.unknown)
	}
	b.out.noteElsewhere(slices.Concat(secondary.others, primary.others).holding(), secondary.unknown != nil)
}

// tellOfElsewhereAfresh is for a command that has run so long that its first look is stale.
func (b *backlog) tellOfElsewhereAfresh(ctx context.Context) {
	b.around, b.toldOfElsewhere = nil, false
	b.tellOfElsewhere(ctx)
}
