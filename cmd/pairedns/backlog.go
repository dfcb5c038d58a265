package main

import (
	"context"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/deadletter"
	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/reader"
)

// A backlog is one primary's queues on the secondary.
type backlog struct {
	secondary   *endpoint.Endpoint
	primaryName string
	queues      []string
	timeout     time.Duration
}

func (b *backlog) open(ctx context.Context, queue string) (*reader.Reader, error) {
	return reader.Open(ctx, b.secondary, queue, b.timeout)
}

func (b *backlog) deadLetters(queue string) deadletter.Queue {
	return deadletter.Queue{Secondary: b.secondary, Name: queue, Timeout: b.timeout}
}

// each visits the queues in turn. One that does not exist holds nothing, but if none does the
// name is likely wrong, and that must not look like an empty backlog.
func (b *backlog) each(visit func(queue string) error) error {
	missing := 0
	for _, queue := range b.queues {
		if err := visit(queue); failure.KindOf(err) == failure.Missing {
			missing++
		} else if err != nil {
			return fmt.Errorf("%s: %w", queue, err)
		}
	}
	if missing == len(b.queues) {
		return b.notFound()
	}
	return nil
}

func (b *backlog) notFound() error {
	return &failure.Error{Kind: failure.Missing, Err: fmt.Errorf(
		"%s has no backlog queue such as %s: check the primary's name, or run pairedns provision", b.secondary.Host(), b.queues[0])}
}
