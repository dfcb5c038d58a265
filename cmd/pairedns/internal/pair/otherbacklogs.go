package pair

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// OtherBacklogs print as a list for a sentence.
type OtherBacklogs []output.OtherBacklog

func (others OtherBacklogs) String() string {
	var each []string
	for _, o := range others {
		amount := fmt.Sprintf("%d parked", o.Parked)
		if o.DeadLetters > 0 {
			amount += ", " + output.Count(o.DeadLetters, "dead letter")
		}
		if o.AtLeast {
			amount = "at least " + amount
		}
		each = append(each, fmt.Sprintf("%s (%s, %s)", o.Name, output.Count(o.Queues, "queue"), amount))
	}
	return strings.Join(each, ", ")
}

func (others OtherBacklogs) nonEmpty() OtherBacklogs {
	return slices.DeleteFunc(slices.Clone(others), func(o output.OtherBacklog) bool { return o.Parked+o.DeadLetters == 0 })
}

// OthersFound are the other backlogs on both namespaces, as far as the rights show them.
type OthersFound struct {
	Secondary, Primary NamespaceListing
}

// A NamespaceListing is what the search found on one namespace.
type NamespaceListing struct {
	Others   OtherBacklogs
	listed   bool
	ListErr  error // why it was not listed, unless for lack of the right
	ordinary int   // how many of the listed queues are not a pair's
}

// withShortTimeout bounds a search that the command can do without: the primary may well be down.
func (b *Backlog) withShortTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(mgmt.WithoutRetries(ctx), b.Timeout/2)
}

// FindOtherBacklogs searches both namespaces the first time, and then returns what it found.
func (b *Backlog) FindOtherBacklogs(ctx context.Context) *OthersFound {
	if b.others != nil {
		return b.others
	}
	ctx, cancel := b.withShortTimeout(ctx)
	defer cancel()
	b.others = &OthersFound{}
	var likelyHere []string
	var sides sync.WaitGroup
	if b.Primary == nil && b.PrimaryGiven {
		b.Log.Warn("the primary is ignored, so swapped namespaces would go unnoticed", "cause", b.NoPrimary)
	}
	if b.Primary != nil {
		likelyHere = []string{b.Primary.Name()}
		sides.Go(func() {
			b.others.Primary = b.listOthers(ctx, "primary", b.Primary, "", b.Secondary.Name(), b.PrimaryName)
		})
	}
	b.others.Secondary = b.listOthers(ctx, "secondary", b.Secondary, b.PrimaryName, likelyHere...)
	sides.Wait()
	return b.others
}

// listOthers lists a namespace's backlogs, but for the one that is named own. Without the Manage
// right it peeks at those with the likely names.
func (b *Backlog) listOthers(ctx context.Context, side string, e *endpoint.Endpoint, own string, likely ...string) (h NamespaceListing) {
	all, err := b.listing, error(nil)
	if e != b.Secondary || all == nil {
		all, err = b.list(ctx, e)
	}
	h.listed = err == nil
	if !failure.LacksRight(err) {
		h.ListErr = err
	} else {
		for i, name := range likely {
			if !ContainsFold(append(likely[:i:i], own), name) {
				all = append(all, b.peekAt(ctx, e, name)...)
			}
		}
	}
	found := map[string]output.OtherBacklog{}
	for _, depth := range all {
		switch name, _ := SplitBacklogName(depth.Queue); {
		case isOrdinary(depth.Queue):
			h.ordinary++
		case name != "" && name != names.Key(own):
			other := cmp.Or(found[name], output.OtherBacklog{Side: side, Namespace: e.Host(), Name: name, AtLeast: !h.listed})
			other.Queues++
			other.Parked += depth.Parked
			other.DeadLetters += depth.DeadLetters
			found[name] = other
		}
	}
	h.Others = slices.SortedFunc(maps.Values(found), func(x, y output.OtherBacklog) int { return cmp.Compare(x.Name, y.Name) })
	return h
}

// peekAt goes through a backlog's queues until one is missing or cannot be read.
func (b *Backlog) peekAt(ctx context.Context, e *endpoint.Endpoint, name string) (found []mgmt.Depth) {
	for _, queue := range names.Backlog(name, names.MaxBacklogCount) {
		depth, err := b.PeekDepth(ctx, e, queue)
		if err != nil {
			break
		}
		found = append(found, depth)
	}
	return found
}

// OtherBacklogWarnings has a sentence for each namespace on which another backlog holds messages.
func (b *Backlog) OtherBacklogWarnings(ctx context.Context) (sentences []string) {
	found := b.FindOtherBacklogs(ctx)
	if here := found.Secondary.Others.nonEmpty(); len(here) > 0 {
		sentences = append(sentences, fmt.Sprintf("messages are parked under another name than %s, so check the name: %s has the backlog of %s",
			b.PrimaryName, b.Secondary.Host(), here))
	}
	if there := found.Primary.Others.nonEmpty(); len(there) > 0 {
		sentences = append(sentences, fmt.Sprintf("messages are parked on the primary, so the two namespaces may be swapped: %s has the backlog of %s",
			b.Primary.Host(), there))
	}
	return sentences
}

// WarnOfOtherBacklogs keeps a wrong name or swapped namespaces from passing for an empty backlog. Every
// command does so at its end, unless it has sooner. The exit code is left alone, since pairs may
// share a secondary, or be each other's.
func (b *Backlog) WarnOfOtherBacklogs(ctx context.Context) {
	if b.warnedOfOthers {
		return
	}
	b.warnedOfOthers = true
	for _, sentence := range b.OtherBacklogWarnings(ctx) {
		b.Log.Warn(sentence)
	}
	if ctx.Err() != nil { // a search that was cut short must not replace a whole one
		return
	}
	secondary, primary := b.others.Secondary, b.others.Primary
	if secondary.ListErr != nil {
		b.Log.Warn("cannot tell whether messages are parked under another name", "cause", secondary.ListErr)
	}
	if primary.ListErr != nil {
		b.Log.Info("cannot tell whether the two namespaces are swapped, as the primary did not list its queues", "cause", primary.ListErr)
	}
	b.Out.NoteOtherBacklogs(slices.Concat(secondary.Others, primary.Others).nonEmpty(), secondary.ListErr != nil)
}

// WarnOfOtherBacklogsAgain is for a command that has run so long that its first search is stale.
func (b *Backlog) WarnOfOtherBacklogsAgain(ctx context.Context) {
	b.others, b.warnedOfOthers = nil, false
	b.WarnOfOtherBacklogs(ctx)
}
