package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
)

// notFound is the error for a backlog that does not exist, with what may have been meant.
func (b *backlog) notFound(ctx context.Context) error {
	return &failure.Error{Kind: failure.Missing, Err: fmt.Errorf(
		"%s has no backlog queue such as %s: check the primary's name, or for a new pair run pairedns provision. %s",
		b.secondary.Host(), b.queues[0], b.meant(ctx))}
}

// meant names the backlogs that may have been meant by one that does not exist. It may be empty.
func (b *backlog) meant(ctx context.Context) string {
	if here := b.surroundings(ctx).secondary.others; len(here) > 0 {
		return strings.TrimSpace(fmt.Sprintf("It has the backlog of %s. %s", here, b.swapped(ctx)))
	}
	return b.swapped(ctx)
}

// swapped gives the reason to think that the two namespaces are, if the backlog does not exist.
// It is empty if there is none.
func (b *backlog) swapped(ctx context.Context) string {
	const question = ": are the two namespaces swapped?"
	namedAfter := func(e *endpoint.Endpoint) bool { return e != nil && strings.EqualFold(b.primaryName, e.Name()) }
	switch around := b.surroundings(ctx); {
	case len(around.primary.others) > 0:
		return fmt.Sprintf("The primary, %s, has the backlog of %s", b.primary.Host(), around.primary.others) + question
	case namedAfter(b.secondary) && !namedAfter(b.primary):
		return fmt.Sprintf("The primary's name, %s, is that of the secondary, %s", b.primaryName, b.secondary.Host()) + question
	case around.primary.listed && !b.inUse(ctx, b.primary, around.primary) && b.inUse(ctx, b.secondary, around.secondary):
		return fmt.Sprintf("The primary, %s, has no queues or topics, and the secondary has some", b.primary.Host()) + question
	}
	return ""
}

// inUse reports whether a namespace was seen to have a topic, or a queue that is not a pair's.
func (b *backlog) inUse(ctx context.Context, e *endpoint.Endpoint, h holdings) bool {
	if h.ordinary > 0 {
		return true
	}
	p, done, err := b.management(e)
	if err != nil {
		return false
	}
	defer done()
	ctx, cancel := b.briefly(ctx)
	defer cancel()
	has, _ := entities.HasTopics(ctx, p) // only a warning rests on it
	return has
}
