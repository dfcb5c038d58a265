package reader

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/failure"
)

// An Outcome is what becomes of a locked message.
type Outcome struct {
	status              string // as $management spells it
	reason, description string
}

// The outcomes that need no reason.
var (
	Complete = Outcome{status: "completed"}
	Abandon  = Outcome{status: "abandoned"}
	Defer    = Outcome{status: "defered"} // the protocol's spelling
)

// DeadLetter is the outcome that moves a message to the dead-letter queue.
func DeadLetter(reason, description string) Outcome {
	return Outcome{status: "suspended", reason: reason, description: description}
}

// Settle gives all the locks the same outcome, in about one round trip. An error of kind
// LockLost means that nothing worse happened than that some had run out.
func (r *Reader) Settle(locks []Lock, outcome Outcome) error {
	results := make([]error, len(locks))
	err := r.bounded(func(ctx context.Context) error {
		var settling sync.WaitGroup
		for i, lock := range locks {
			if lock.link != nil {
				settling.Go(func() { results[i] = lock.settle(ctx, outcome) })
			}
		}
		settling.Wait()
		return r.life.Err()
	})
	var byToken []Lock
	throttled := false
	for i, lock := range locks {
		_, detached := errors.AsType[*amqp.LinkError](results[i])
		busy := failure.KindOf(results[i]) == failure.Throttled
		if detached || busy || lock.link == nil {
			byToken, throttled = append(byToken, lock), throttled || busy
		} else {
			err = worse(err, results[i])
		}
	}
	if throttled {
		r.pause()
	}
	arguments := map[string]any{"disposition-status": outcome.status}
	if outcome.reason != "" {
		arguments["deadletter-reason"], arguments["deadletter-description"] = outcome.reason, outcome.description
	}
	return worse(err, r.withTokens("update-disposition", arguments, byToken))
}

func (l Lock) settle(ctx context.Context, outcome Outcome) error {
	switch outcome {
	case Complete:
		return l.link.AcceptMessage(ctx, l.delivery)
	case Abandon, Defer:
		return l.link.ModifyMessage(ctx, l.delivery, &amqp.ModifyMessageOptions{UndeliverableHere: outcome == Defer})
	}
	return l.link.RejectMessage(ctx, l.delivery, &amqp.Error{
		Condition: "com.microsoft:dead-letter",
		Info:      map[string]any{"DeadLetterReason": outcome.reason, "DeadLetterErrorDescription": outcome.description},
	})
}

// The bounds of the time between renewals. The longer is a third of a backlog queue's usual lock.
const (
	MinRenewal = 100 * time.Millisecond
	MaxRenewal = 20 * time.Second
)

// RenewEvery is how often to renew a lock that had so long left when it came. An existing queue
// may have a shorter lock than usual. The two clocks may differ, so only a span that makes sense
// is believed.
func RenewEvery(left time.Duration) time.Duration {
	if left <= 0 {
		return MaxRenewal
	}
	return min(max(left/3, MinRenewal), MaxRenewal)
}

// Renew extends the locks. Its errors are those of Settle.
func (r *Reader) Renew(locks []Lock) error {
	return r.withTokens("renew-lock", map[string]any{}, locks)
}

func (r *Reader) withTokens(operation string, arguments map[string]any, locks []Lock) (err error) {
	for chunk := range slices.Chunk(locks, PageSize) {
		tokens := make([]amqp.UUID, len(chunk))
		for i, lock := range chunk {
			tokens[i] = lock.token
		}
		arguments["lock-tokens"] = tokens
		_, chunkErr := r.manage(operation, arguments)
		err = worse(err, chunkErr)
	}
	return r.explain(err)
}

func worse(a, b error) error {
	if a == nil || b != nil && failure.KindOf(a) == failure.LockLost {
		return b
	}
	return a
}
