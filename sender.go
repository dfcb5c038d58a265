package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/observe"
	"github.com/pairedns/pairedns/internal/syphon"
)

// The backoff between tries on the primary while an entity's timer runs.
const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 5 * time.Second
)

// A Sender serves every entity of a pair, with a failover timer for each. [PairNamespace] makes one.
type Sender struct {
	primary  *Factory
	options  SendAvailabilityOptions
	links    *links.Pool // the primary's
	entities *failover.Table
	backlog  *backlog
	syphon   *syphon.Syphon // nil unless enabled
	reporter *reporter
	hooks    observe.Hooks

	coordinator sync.WaitGroup
	closing     atomic.Bool
}

// Send sends a message to a queue or topic, or parks it. The message is copied and never
// modified; the copy gets a MessageID if it has none.
//
// An error that is the caller's to fix (credentials, a bad message, an entity that has never been
// found) comes back at once. Otherwise Send returns nil, the context's error, or an error that Is
// [ErrThrottled], [ErrBacklogUnavailable], [ErrClosed] or [ErrFaulted].
func (s *Sender) Send(ctx context.Context, queueOrTopic string, message *azservicebus.Message) error {
	if err := checkEntity(queueOrTopic); err != nil {
		return err
	}
	return s.send(ctx, queueOrTopic, nil, plain(message))
}

func checkEntity(queueOrTopic string) error {
	if err := names.Check(queueOrTopic); err != nil {
		return fmt.Errorf("pairedns: invalid queue or topic: %w", err)
	}
	return nil
}

// A load is what one call sends.
type load struct {
	messages  []*message.Message
	batchSize uint64 // zero for a single message
	invalid   error
}

func plain(m *azservicebus.Message) load { return single(message.FromPlain(m)) }

func single(m *message.Message, err error) load {
	return load{messages: []*message.Message{m}, invalid: err}
}

func (l load) send(ctx context.Context, link *links.Link) error {
	if l.batchSize > 0 {
		return link.SendBatch(ctx, l.messages, l.batchSize)
	}
	return link.Send(ctx, l.messages[0])
}

// send is the way in for every message. A nil choice of backlog queue means the entity's own.
func (s *Sender) send(ctx context.Context, entity string, choice *failover.Choice, l load) (err error) {
	parked := false
	if s.hooks.Sent != nil {
		defer func(begun time.Time) {
			s.hooks.Sent(ctx, observe.Send{Entity: entity, Messages: len(l.messages), Parked: parked, Duration: time.Since(begun), Err: err})
		}(time.Now())
	}
	return s.with(entity, func(e *failover.Entity) error {
		if l.invalid != nil {
			return invalidMessage(l.invalid)
		}
		parked, err = s.route(ctx, e, entity, cmp.Or(choice, &e.Backlog), l)
		return err
	})
}

// with runs use while keeping the primary open and the entity remembered.
func (s *Sender) with(entity string, use func(*failover.Entity) error) error {
	if err := s.primary.gate.Enter(); err != nil {
		return err
	}
	defer s.primary.gate.Leave()
	e := s.entities.Acquire(entity)
	defer s.entities.Put(e)
	return use(e)
}

// route tries the primary, and parks what that does not take.
func (s *Sender) route(ctx context.Context, e *failover.Entity, path string, choice *failover.Choice, l load) (parked bool, err error) {
	try := primaryTry{Sender: s, entity: e, run: l.send, patience: s.options.ParkAfter}
	for {
		unavailable, err := try.do(ctx)
		if unavailable == nil {
			return false, err
		}
		if err := s.fitsPrimary(path, l); err != nil {
			return false, err
		}
		if err = s.park(ctx, choice, path, l); err == nil {
			return true, nil
		}
		// With ParkAfter the primary gets another chance, and more while it is only throttling.
		if s.options.ParkAfter == 0 || try.lastResort && !errors.Is(unavailable, ErrThrottled) || ctx.Err() != nil {
			return true, s.notParked(ctx, path, unavailable, err)
		}
		try.lastResort, try.patience = true, 0
	}
}

// fitsPrimary keeps out of the backlog what the primary is known to refuse.
func (s *Sender) fitsPrimary(path string, l load) error {
	limits, known := s.links.Limits(path)
	if !known {
		return nil
	}
	if l.batchSize > limits.Batch {
		return invalidMessage(message.TooLarge("the batch", l.batchSize, limits.Batch))
	}
	if l.batchSize == 0 {
		if err := limits.Admit(l.messages[0]); err != nil {
			return invalidMessage(err)
		}
	}
	return nil
}

// A primaryTry is a call's dealings with the primary.
type primaryTry struct {
	*Sender
	entity *failover.Entity
	run    func(context.Context, *links.Link) error
	// patience, if set, is how long the primary has to accept.
	patience time.Duration
	// lastResort tries even an entity that is failed over, and does not wait for it to recover.
	lastResort bool
}

// do retries while the entity's timer runs, and waits out throttling. It returns either the
// call's result or, as unavailable, why the primary will not do.
func (t *primaryTry) do(ctx context.Context) (unavailable, err error) {
	window := ctx
	if t.patience > 0 {
		var cancel context.CancelFunc
		window, cancel = context.WithTimeout(ctx, t.patience)
		defer cancel()
	}
	var last error
	for backoff := firstBackoff; ; backoff = min(2*backoff, maxBackoff) {
		if err := t.interrupted(ctx, last); err != nil {
			return nil, err
		}
		if window.Err() != nil {
			return cmp.Or(last, errNotInTime), nil
		}
		ticket, view, admitted := t.entity.Begin(t.lastResort)
		if !admitted {
			if view.Held || view.Phase == failover.FailedOver && !t.lastResort {
				return cmp.Or(view.Cause, errNotInTime), nil
			}
			last = fmt.Errorf("%w %s: %w", ErrThrottled, t.entity.Name, cmp.Or(view.Cause, last, errNotInTime))
			deadline, set := window.Deadline()
			outlasts := set && deadline.Before(view.ThrottledUntil)
			switch {
			case t.lastResort:
				t.sleep(ctx, min(time.Until(view.ThrottledUntil), time.Second), nil)
				return last, nil
			case outlasts && t.patience > 0:
				return last, nil
			case outlasts:
				return nil, last
			}
			t.sleep(window, time.Until(view.ThrottledUntil), view.FailsOver)
			continue
		}

		err := t.attempt(window, ticket, view.FailsOver)
		if err == nil {
			return nil, nil
		}
		switch kind, now := failure.KindOf(err), t.entity.View(); {
		case kind == failure.Abandoned, kind == failure.Throttled:
		case !now.Qualifies(err):
			return nil, fmt.Errorf("pairedns: sending to %s: %w", t.entity.Name, err)
		case t.lastResort && kind == failure.TimedOut && last == nil:
			last = err // it may have been an old connection that is half dead
		case t.lastResort, now.Phase == failover.FailedOver:
			return err, nil
		default:
			last = err
			t.sleep(window, backoff/2+rand.N(backoff/2), now.FailsOver)
		}
	}
}

func (t *primaryTry) attempt(ctx context.Context, ticket failover.Ticket, failsOver <-chan struct{}) error {
	e := t.entity
	return t.links.Do(ctx, links.Call{
		Entity: e.Name, Run: t.run, GiveUp: failsOver,
		Record: func(err error) { e.Record(ticket, err) },
	})
}

func (s *Sender) sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) {
	select {
	case <-time.After(d):
	case <-wake:
	case <-ctx.Done():
	case <-s.primary.life.Done():
	}
}

// interrupted returns why a call must end now, if it must, with the last trouble it met.
func (s *Sender) interrupted(ctx context.Context, last error) error {
	err := ctx.Err()
	if err == nil && s.primary.life.Err() != nil {
		err = s.primary.Err()
	}
	if err == nil || last == nil {
		return err
	}
	return fmt.Errorf("%w, after: %w", err, last)
}

// notParked is the error of a message that neither namespace took.
func (s *Sender) notParked(ctx context.Context, path string, primary, secondary error) error {
	if failure.BadMessage(secondary) {
		return fmt.Errorf("pairedns: parking for %s: %w", path, secondary)
	}
	err := fmt.Errorf("%w for %s: primary %s: %w; secondary %s: %w",
		ErrBacklogUnavailable, path, s.primary.name, primary, s.options.Secondary.name, secondary)
	return cmp.Or(s.interrupted(ctx, err), err)
}
