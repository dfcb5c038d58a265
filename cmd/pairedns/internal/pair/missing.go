package pair

import (
	"context"
	"fmt"
	"strings"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
)

// NotFound is the error for a backlog that does not exist, with what may have been meant.
func (b *Backlog) NotFound(ctx context.Context) error {
	return &failure.Error{Kind: failure.Missing, Err: fmt.Errorf(
		"%s has no backlog queue such as %s: check the primary's name, or for a new pair run pairedns provision. %s",
		b.Secondary.Host(), b.Queues[0], b.SuggestBacklogs(ctx))}
}

// SuggestBacklogs names the backlogs that may have been meant by one that does not exist. It may be empty.
func (b *Backlog) SuggestBacklogs(ctx context.Context) string {
	if here := b.FindOtherBacklogs(ctx).Secondary.Others; len(here) > 0 {
		return strings.TrimSpace(fmt.Sprintf("It has the backlog of %s. %s", here, b.SwapEvidence(ctx)))
	}
	return b.SwapEvidence(ctx)
}

// SwapEvidence gives the reason to think that the two namespaces are, if the backlog does not exist.
// It is empty if there is none.
func (b *Backlog) SwapEvidence(ctx context.Context) string {
	const question = ": are the two namespaces swapped?"
	namedAfter := func(e *endpoint.Endpoint) bool { return e != nil && strings.EqualFold(b.PrimaryName, e.Name()) }
	switch found := b.FindOtherBacklogs(ctx); {
	case len(found.Primary.Others) > 0:
		return fmt.Sprintf("The primary, %s, has the backlog of %s", b.Primary.Host(), found.Primary.Others) + question
	case namedAfter(b.Secondary) && !namedAfter(b.Primary):
		return fmt.Sprintf("The primary's name, %s, is that of the secondary, %s", b.PrimaryName, b.Secondary.Host()) + question
	case found.Primary.listed && !b.inUse(ctx, b.Primary, found.Primary) && b.inUse(ctx, b.Secondary, found.Secondary):
		return fmt.Sprintf("The primary, %s, has no queues or topics, and the secondary has some", b.Primary.Host()) + question
	}
	return ""
}

// inUse reports whether a namespace was seen to have a topic, or a queue that is not a pair's.
func (b *Backlog) inUse(ctx context.Context, e *endpoint.Endpoint, h NamespaceListing) bool {
	if h.ordinary > 0 {
		return true
	}
	p, done, err := b.Management(e)
	if err != nil {
		return false
	}
	defer done()
	ctx, cancel := b.withShortTimeout(ctx)
	defer cancel()
	has, _ := entities.HasTopics(ctx, p) // only a warning rests on it
	return has
}
