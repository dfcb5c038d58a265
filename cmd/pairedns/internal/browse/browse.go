// Package browse peeks through a queue, at a pace that leaves the namespace's credits to others.
package browse

import (
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/pace"
)

// DefaultRate leaves most of the Standard tier's 1,000 credits a second to senders and the syphon.
const DefaultRate = 400

// A Pace spreads out the messages that one goroutine peeks, receives or sends.
type Pace struct {
	Rate   int // messages a second
	bucket pace.Bucket
}

// Batch is how many messages to handle at once: a tenth of a second's worth.
func (p *Pace) Batch() int { return min(max(p.Rate/10, 1), reader.PageSize) }

// Spend counts n messages. Idle time earns no more than one batch, so there are no bursts.
func (p *Pace) Spend(n int) {
	oneBatch := time.Duration(p.Batch()) * time.Second / time.Duration(p.Rate)
	p.bucket.Spend(time.Now(), pace.Rate{PerSecond: float64(p.Rate), Burst: oneBatch}, float64(n))
}

// Wait returns when what was spent has been earned, or ctx has ended.
func (p *Pace) Wait(ctx context.Context) error {
	failure.Wait(ctx, time.Until(p.bucket.ReadyAt()))
	return ctx.Err()
}

// All is the limit of a walk that has none.
const All = 1<<63 - 1

// Each visits a queue's first messages, up to the limit, in any state and without locking them.
func Each(ctx context.Context, r *reader.Reader, pace *Pace, limit int64, visit func(label alias.Label, encoded []byte) error) error {
	for from := int64(0); limit > 0; {
		if err := pace.Wait(ctx); err != nil {
			return err
		}
		page, err := r.PeekUntilSure(from, int(min(int64(pace.Batch()), limit)))
		if err != nil || len(page) == 0 {
			return err
		}
		pace.Spend(len(page))
		limit -= int64(len(page))
		for _, encoded := range page {
			label := alias.ReadLabel(encoded)
			from = max(from, label.Sequence+1)
			if err := visit(label, encoded); err != nil {
				return err
			}
		}
	}
	return nil
}
