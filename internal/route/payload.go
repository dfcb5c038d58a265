package route

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
)

// A Payload is what one call sends: a message, a batch, or the reason why it is neither.
type Payload struct {
	Messages []*message.Message // copies, which nothing modifies
	Invalid  error

	isBatch             bool // even of one message
	batchSize, maxBytes uint64
	// held is how long the call has been held so far. It counts against the limits on later waits.
	held time.Duration
}

// Single is the payload of one message that has been copied already.
func Single(m *message.Message) Payload { return Payload{Messages: []*message.Message{m}} }

// Batch is the payload of a batch that is size bytes on the wire, and may grow to maxBytes.
func Batch(messages []*message.Message, size, maxBytes uint64) Payload {
	return Payload{Messages: messages, isBatch: true, batchSize: size, maxBytes: maxBytes}
}

// Copy makes a payload of a copy of a message, which is invalid if it is over the entity's limit. A
// message that is too large for Standard may be held, to learn that limit.
func Copy[M any](ctx context.Context, r *Router, path string, m *M, copyOf func(message.Bound, *M) (*message.Message, error)) Payload {
	copyWithin := func(limit uint64) (_ Payload, tooLarge bool) {
		copied, err := copyOf(message.Bound(limit), m)
		if err != nil {
			return Payload{Invalid: err}, errors.Is(err, azservicebus.ErrMessageTooLarge)
		}
		return Single(copied), false
	}
	if payload, tooLarge := copyWithin(message.StandardSize); !tooLarge { // which every tier accepts
		return payload
	}
	if limits, _ := r.PrimaryLinks.Limits(path); limits.Message > message.StandardSize {
		if payload, tooLarge := copyWithin(limits.Message); !tooLarge {
			return payload
		}
		// A Premium entity's limit can be raised, and only a new link tells.
		r.PrimaryLinks.Redial(path, time.Now().Add(-r.AttemptTimeout))
	}
	begun := time.Now()
	_ = r.WithEntity(path, func(e *failover.Entity) error { return r.learnLimits(ctx, e) }) // the send meets the same error
	held := time.Since(begun)
	limits, _ := r.PrimaryLinks.Limits(path)
	payload, _ := copyWithin(limits.Message)
	payload.held = held
	return payload
}

// BatchLimit is the size that a new batch may grow to: requested unless that is zero, or else the
// entity's limit, as far as that can be learnt quickly.
func (r *Router) BatchLimit(ctx context.Context, path string, requested uint64) (limit uint64, err error) {
	err = r.WithEntity(path, func(e *failover.Entity) error {
		if limit = requested; limit != 0 {
			return nil
		}
		err := r.learnLimits(ctx, e)
		limits, _ := r.PrimaryLinks.Limits(path)
		limit = limits.Batch
		return err
	})
	return limit, err
}

// learnLimits opens a healthy entity's link if that is quick, and returns only such errors as a
// send would return at once.
func (r *Router) learnLimits(ctx context.Context, e *failover.Entity) error {
	if e.View().Phase != failover.Healthy {
		return nil
	}
	wait := r.AttemptTimeout / 10 // many round trips to a namespace that works
	if r.ParkAfter > 0 {
		wait = min(wait, r.ParkAfter)
	}
	if end, set := ctx.Deadline(); set {
		wait = min(wait, time.Until(end)/4) // the send has yet to fit in
	}
	brief, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	if opened := r.primaryAnswer(e, "opening", r.PrimaryLinks.Do(brief, links.Call{Entity: e.Name})); opened.outcome == failed {
		return opened.err
	}
	return r.interruption(ctx, nil)
}

// tooLargeForPrimary tells why the primary is known to refuse the payload, if it is. Such a payload is
// kept from the other places, since it could never be delivered from there.
func (s *send) tooLargeForPrimary() error {
	limits, known := s.PrimaryLinks.Limits(s.path)
	switch {
	case !known:
	case !s.isBatch:
		if err := limits.Admit(s.Messages[0]); err != nil {
			return InvalidMessage(err)
		}
	case s.batchSize > limits.Batch:
		return InvalidMessage(message.TooLarge("the batch", s.batchSize, limits.Batch))
	}
	return nil
}
