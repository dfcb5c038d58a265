package status

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/browse"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/names"
)

// peekBytes is what may be downloaded for each message of the limit. A peek brings the body, and
// this keeps the default limit to about 250 MB.
const peekBytes = 25 << 10

// A breakdown tells what is parked for whom.
type breakdown struct {
	Entities []entityStatus `json:"entities"`
	// NotPeeked is how many parked messages Entities does not account for.
	NotPeeked int64 `json:"notPeeked"`
}

type entityStatus struct {
	Entity string    `json:"entity"`
	Parked int64     `json:"parked"`
	Oldest time.Time `json:"oldest,omitzero"`
}

var errEnough = errors.New("enough has been peeked")

// countByEntity peeks at no more than limit messages. A sender keeps to one queue, so every queue gets
// its share; the shortest go first, and leave what they do not need to the rest.
func countByEntity(ctx context.Context, b *pair.Backlog, queues []queueStatus, limit int64) (*breakdown, error) {
	queues = slices.DeleteFunc(slices.Clone(queues), func(q queueStatus) bool { return q.Parked == 0 })
	slices.SortStableFunc(queues, func(x, y queueStatus) int { return cmp.Compare(x.Parked, y.Parked) })
	found, entities := &breakdown{}, map[string]entityStatus{}
	bytesLeft := max(limit, pair.DefaultPeekLimit) * peekBytes
	for i, queue := range queues {
		sharers := int64(len(queues) - i)
		share, bytesShare := min(queue.Parked, (limit+sharers-1)/sharers), bytesLeft/sharers
		var peeked, bytes int64
		err := browseQueue(ctx, b, queue.Queue, share, func(label alias.Label, encoded []byte) error {
			e, seen := entities[names.Key(label.Path)]
			if !seen || label.Enqueued.Before(e.Oldest) {
				e.Entity, e.Oldest = label.Path, label.Enqueued.UTC()
			}
			e.Parked++
			entities[names.Key(label.Path)] = e
			if peeked, bytes = peeked+1, bytes+int64(len(encoded)); bytes >= bytesShare {
				return errEnough
			}
			return nil
		})
		if err != nil && !errors.Is(err, errEnough) {
			return nil, fmt.Errorf("peeking at %s: %w", queue.Queue, err)
		}
		limit, bytesLeft = limit-peeked, bytesLeft-bytes
		found.NotPeeked += max(queue.Parked-peeked, 0)
	}
	found.Entities = slices.AppendSeq([]entityStatus{}, maps.Values(entities))
	slices.SortFunc(found.Entities, func(x, y entityStatus) int {
		return cmp.Or(cmp.Compare(y.Parked, x.Parked), cmp.Compare(x.Entity, y.Entity))
	})
	return found, nil
}

func browseQueue(ctx context.Context, b *pair.Backlog, queue string, limit int64, visit func(alias.Label, []byte) error) error {
	r := b.OpenReader(ctx, b.Secondary, queue)
	defer r.Close()
	return browse.Each(ctx, r, b.Pace, limit, visit)
}

func (d *breakdown) printEntities() error {
	t := output.NewTable("ENTITY", "PARKED", "OLDEST").Apart()
	for _, e := range d.Entities {
		t.Add(e.Entity, fmt.Sprint(e.Parked), output.Age(e.Oldest))
	}
	if d.NotPeeked > 0 {
		t.Add("(not peeked; see --peek-limit)", fmt.Sprint(d.NotPeeked), "")
	}
	return t.Flush()
}
