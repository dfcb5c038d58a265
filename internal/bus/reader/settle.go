package reader

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/Azure/go-amqp"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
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

const deadLettered = "suspended"

// DeadLetter is the outcome that moves a message to the dead-letter queue. Bytes that are not UTF-8
// are replaced, as go-amqp would end the connection over them.
func DeadLetter(reason, description string) Outcome {
	return Outcome{status: deadLettered, reason: strings.ToValidUTF8(reason, "\uFFFD"), description: strings.ToValidUTF8(description, "\uFFFD")}
}

// Settle gives all the locks the same outcome, in about one round trip. An error of kind
// LockLost means that nothing worse happened than that some had run out.
func (r *Reader) Settle(locks []Lock, outcome Outcome) error {
	return worst(r.SettleEach(locks, outcome))
}

// SettleEach is Settle with a result for each lock. Where the service applies part of a request
// that it fails, a message may be settled though its lock is reported lost; never a dead letter.
func (r *Reader) SettleEach(locks []Lock, outcome Outcome) []error {
	results := make([]error, len(locks))
	var settling sync.WaitGroup
	for i, lock := range locks {
		if lock.link != nil {
			settling.Go(func() { results[i] = lock.Settle(r.life, Disposition{Outcome: outcome}) })
		}
	}
	settling.Wait()
	var byToken []int
	var pause time.Duration
	for i, lock := range locks {
		busy := r.ThrottleRetries > 0 && failure.KindOf(results[i]) == failure.Throttled
		if busy {
			pause = failure.Pause(results[i])
		}
		if failure.Detached(results[i]) || busy || lock.link == nil {
			byToken = append(byToken, i)
		}
	}
	if pause > 0 {
		failure.Wait(r.life, pace.AtLeast(pause, nil))
	}
	request := tokenRequest{"update-disposition", Disposition{Outcome: outcome}.arguments(), locks, results}
	most := PageSize
	if outcome.status == deadLettered {
		most = 1
	}
	r.inChunks(request, byToken, most)
	return results
}

// A Disposition is an outcome, with the properties to set on the message.
type Disposition struct {
	Outcome    Outcome
	Properties map[string]any
}

// Settle settles a message on the link that brought it. Call it once at most: after any answer,
// even a refusal, go-amqp takes the delivery for settled and reports success.
func (l Lock) Settle(ctx context.Context, d Disposition) error {
	return l.link.Settle(ctx, func(ctx context.Context, link *amqp.Receiver) error { return d.apply(ctx, link, l.delivery) })
}

func (d Disposition) apply(ctx context.Context, link *amqp.Receiver, delivery *amqp.Message) error {
	switch d.Outcome {
	case Complete:
		return link.AcceptMessage(ctx, delivery)
	case Abandon, Defer:
		options := &amqp.ModifyMessageOptions{UndeliverableHere: d.Outcome == Defer}
		if len(d.Properties) > 0 {
			options.Annotations = amqp.Annotations{}
		}
		for name, value := range d.Properties {
			options.Annotations[name] = value
		}
		return link.ModifyMessage(ctx, delivery, options)
	}
	info := map[string]any{"DeadLetterReason": d.Outcome.reason, "DeadLetterErrorDescription": d.Outcome.description}
	maps.Copy(info, d.Properties)
	return link.RejectMessage(ctx, delivery, &amqp.Error{Condition: "com.microsoft:dead-letter", Info: info})
}

// arguments are those of the request that settles by token, but for the tokens.
func (d Disposition) arguments() map[string]any {
	arguments := map[string]any{"disposition-status": d.Outcome.status}
	if d.Outcome.status == deadLettered {
		arguments["deadletter-reason"], arguments["deadletter-description"] = d.Outcome.reason, d.Outcome.description
	}
	if len(d.Properties) > 0 {
		arguments["properties-to-modify"] = d.Properties
	}
	return arguments
}

// Renew extends the locks. Its errors are those of Settle.
func (r *Reader) Renew(locks []Lock) error { return worst(r.RenewEach(locks)) }

// RenewEach is Renew with a result for each lock.
func (r *Reader) RenewEach(locks []Lock) []error {
	all := make([]int, len(locks))
	for i := range all {
		all[i] = i
	}
	request := tokenRequest{"renew-lock", map[string]any{}, locks, make([]error, len(locks))}
	r.inChunks(request, all, PageSize)
	return request.results
}

// A tokenRequest is an operation on locks, and each one's result.
type tokenRequest struct {
	operation string
	arguments map[string]any
	locks     []Lock
	results   []error
}

// inChunks makes the request for the chosen locks, so many at a time. One lost lock may fail a
// whole request, so one that fails that way is made again for each lock alone.
func (r *Reader) inChunks(request tokenRequest, chosen []int, size int) {
	var requests errgroup.Group
	requests.SetLimit(PageSize)
	for chunk := range slices.Chunk(chosen, size) {
		requests.Go(func() error {
			tokens := make([]amqp.UUID, len(chunk))
			for at, i := range chunk {
				tokens[at] = request.locks[i].token
			}
			arguments := maps.Clone(request.arguments)
			arguments["lock-tokens"] = tokens
			_, err := r.manage(r.life, request.operation, arguments)
			if failure.KindOf(err) == failure.LockLost && len(chunk) > 1 {
				r.inChunks(request, chunk, 1)
				return nil
			}
			for _, i := range chunk {
				request.results[i] = err
			}
			return nil
		})
	}
	_ = requests.Wait() // the errors are in the results
}

// worst prefers any other error to a lost lock.
func worst(results []error) (err error) {
	for _, result := range results {
		mayBeWorse := result != nil && failure.KindOf(err) == failure.LockLost
		if err == nil || mayBeWorse {
			err = result
		}
	}
	return err
}
