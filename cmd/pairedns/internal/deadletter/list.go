// Package deadletter lists the dead letters of a backlog queue, and puts them back in it.
package deadletter

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/reader"
)

// A Queue is the dead letters of one backlog queue. If that does not exist, the methods return an
// error of kind Missing.
type Queue struct {
	Secondary *endpoint.Endpoint
	Name      string        // the backlog queue's
	Timeout   time.Duration // for one request
}

// A Filter picks dead letters, without regard to case. An empty list allows all.
type Filter struct{ Entities, Reasons []string }

func (f Filter) picks(label alias.Label) bool {
	return allows(f.Entities, label.Path) && allows(f.Reasons, label.Reason)
}

func allows(list []string, value string) bool {
	return len(list) == 0 || slices.ContainsFunc(list, func(allowed string) bool { return strings.EqualFold(allowed, value) })
}

// List visits the dead letters that the filter picks, without locking them.
func (q Queue) List(ctx context.Context, filter Filter, visit func(alias.Label) error) error {
	r, err := q.open(ctx)
	if err != nil {
		return err
	}
	defer r.Close()
	return peekAll(ctx, r, func(label alias.Label, _ []byte) error {
		if !filter.picks(label) {
			return nil
		}
		return visit(label)
	})
}

func (q Queue) open(life context.Context) (*reader.Reader, error) {
	return reader.Open(life, q.Secondary, reader.DeadLetterPath(q.Name), q.Timeout)
}

func peekAll(ctx context.Context, r *reader.Reader, visit func(label alias.Label, encoded []byte) error) error {
	for from := int64(0); ctx.Err() == nil; {
		page, err := r.Peek(from, reader.PageSize)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, encoded := range page {
			label := alias.ReadLabel(encoded)
			from = max(from, label.Sequence+1)
			if err := visit(label, encoded); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}
