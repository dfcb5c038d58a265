package pairedns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/route"
)

// An EntitySender sends to one queue or topic, with the methods of *azservicebus.Sender. Its sends
// behave as [Sender.Send] does. After it or its pair is closed, its methods return [ErrClosed].
type EntitySender struct {
	pair    *Sender
	path    string
	backlog failover.Choice
	closed  atomic.Bool
}

// Entity returns a sender for one queue or topic, named as for [Sender.Send]. It does no I/O. All
// senders for an entity share its health and its link.
func (s *Sender) Entity(queueOrTopic string) (*EntitySender, error) {
	path, err := s.entityPath(queueOrTopic)
	if err != nil {
		return nil, err
	}
	if err := s.primary.Err(); err != nil {
		return nil, err
	}
	return &EntitySender{pair: s, path: path}, nil
}

// SendMessage sends a message, or parks it.
func (e *EntitySender) SendMessage(ctx context.Context, message *azservicebus.Message, _ *azservicebus.SendMessageOptions) error {
	return e.send(ctx, e.pair.copyOf(ctx, e.path, message))
}

// SendAMQPAnnotatedMessage sends a message, or parks it. Its DeliveryTag is not used.
func (e *EntitySender) SendAMQPAnnotatedMessage(ctx context.Context, m *azservicebus.AMQPAnnotatedMessage, _ *azservicebus.SendAMQPAnnotatedMessageOptions) error {
	return e.send(ctx, route.Copy(ctx, e.pair.router, e.path, m, message.Bound.FromAnnotated))
}

// SendMessageBatch sends a batch, or parks it. The primary takes a batch whole or not at all. So does
// a standby, unless the batch is too large for it. The backlog may take it in parts, and the syphon
// delivers its messages in other batches.
//
// After an error, some of the messages may still arrive. Send the same batch again: it has the same
// MessageIDs, so duplicate detection can drop the repeats.
func (e *EntitySender) SendMessageBatch(ctx context.Context, batch *MessageBatch, _ *azservicebus.SendMessageBatchOptions) error {
	return e.send(ctx, batch.payload())
}

func (e *EntitySender) send(ctx context.Context, payload route.Payload) error {
	if e.closed.Load() {
		return errSenderClosed
	}
	return e.pair.send(ctx, e.path, &e.backlog, payload)
}

// ScheduleMessages schedules messages on the primary, and returns their sequence numbers. It never
// parks them. To schedule a message through an outage, set its ScheduledEnqueueTime and use
// [EntitySender.SendMessage].
//
// Messages that do not fit in one batch, or on Standard number more than 1,000, go in several requests.
// If a later request fails, the error comes with the sequence numbers of the first messages, which stay
// scheduled. A single message may be as large as a batch: 256 KB, or 1 MB on Premium.
//
// It keeps trying each request until ctx's deadline, or for a minute if there is none, even if the
// entity has failed over. It then returns an error that matches [ErrPrimaryUnavailable]. After
// [Sender.FailOver], it returns that error at once. If the primary asks for a pause that outlasts the
// deadline, the error matches [ErrThrottled].
func (e *EntitySender) ScheduleMessages(ctx context.Context, messages []*azservicebus.Message, scheduledEnqueueTime time.Time, _ *azservicebus.ScheduleMessagesOptions) ([]int64, error) {
	return schedule(ctx, e, messages, message.Bound.FromPlain, scheduledEnqueueTime)
}

// ScheduleAMQPAnnotatedMessages is [EntitySender.ScheduleMessages] for annotated messages.
func (e *EntitySender) ScheduleAMQPAnnotatedMessages(ctx context.Context, messages []*azservicebus.AMQPAnnotatedMessage, scheduledEnqueueTime time.Time, _ *azservicebus.ScheduleAMQPAnnotatedMessagesOptions) ([]int64, error) {
	return schedule(ctx, e, messages, message.Bound.FromAnnotated, scheduledEnqueueTime)
}

func schedule[M azservicebus.Message | message.Message](ctx context.Context, e *EntitySender, messages []*M, copyOf func(message.Bound, *M) (*message.Message, error), at time.Time) (_ []int64, err error) {
	copies, err := copiesToSchedule(ctx, e, messages, copyOf, at)
	ctx, done := beginSend(ctx, e.pair.options.Hooks.Schedule, e.path, slices.Clone(copies))
	defer func() {
		e.pair.reporter.failedSends.Note(e.path, err)
		done(RoutePrimary, err)
	}()
	if err != nil {
		return nil, err
	}
	for i, m := range copies {
		copies[i] = e.pair.router.AddProperties(ctx, e.path, route.Single(m)).Messages[0]
	}
	return e.scheduleAll(ctx, copies)
}

func copiesToSchedule[M any](ctx context.Context, e *EntitySender, messages []*M, copyOf func(message.Bound, *M) (*message.Message, error), at time.Time) ([]*message.Message, error) {
	if len(messages) == 0 {
		return nil, errors.New("pairedns: cannot schedule 0 messages")
	}
	copies := make([]*message.Message, len(messages))
	for i, m := range messages {
		payload := route.Copy(ctx, e.pair.router, e.path, m, copyOf)
		if payload.Invalid != nil {
			return nil, route.InvalidMessage(fmt.Errorf("at index %d: %w", i, payload.Invalid))
		}
		copies[i] = payload.Messages[0]
		message.Schedule(copies[i], at)
	}
	return copies, nil
}

// scheduleAll makes as many requests as the messages need, and returns the numbers of those scheduled.
func (e *EntitySender) scheduleAll(ctx context.Context, messages []*message.Message) (numbers []int64, err error) {
	for len(numbers) < len(messages) {
		more, err := e.scheduleSome(ctx, messages[len(numbers):])
		if err != nil && len(numbers) > 0 {
			err = fmt.Errorf("%w; the first %d of %d messages are scheduled", err, len(numbers), len(messages))
		}
		if err != nil {
			return numbers, err
		}
		numbers = append(numbers, more...)
	}
	return numbers, nil
}

func (e *EntitySender) scheduleSome(ctx context.Context, messages []*message.Message) ([]int64, error) {
	var numbers atomic.Pointer[[]int64] // an attempt that timed out may still be running
	err := e.request(ctx, (*failover.Entity).Record, func(ctx context.Context, link *links.SendLink) error {
		scheduled, err := link.ScheduleSome(ctx, messages)
		if err == nil {
			numbers.Store(&scheduled)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return *numbers.Load(), nil
}

// CancelScheduledMessages cancels messages that were scheduled on the primary. It retries as
// [EntitySender.ScheduleMessages] does. Its success does not fail the entity back, since an entity
// that takes no messages may still cancel them. More than 4,500 numbers go in several requests, and
// the first that fails ends the call.
func (e *EntitySender) CancelScheduledMessages(ctx context.Context, sequenceNumbers []int64, _ *azservicebus.CancelScheduledMessagesOptions) error {
	for cancelled := 0; ; {
		some := slices.Clone(sequenceNumbers[cancelled:min(cancelled+message.MaxBatchCount, len(sequenceNumbers))])
		err := e.request(ctx, (*failover.Entity).RecordFailure, func(ctx context.Context, link *links.SendLink) error {
			return link.Cancel(ctx, some)
		})
		if err != nil && cancelled > 0 {
			return fmt.Errorf("%w; the first %d of %d messages are cancelled", err, cancelled, len(sequenceNumbers))
		}
		if cancelled += len(some); err != nil || cancelled == len(sequenceNumbers) {
			return err
		}
	}
}

func (e *EntitySender) request(ctx context.Context, record failover.RecordFunc, run func(context.Context, *links.SendLink) error) error {
	if e.closed.Load() {
		return errSenderClosed
	}
	return e.pair.router.Request(ctx, e.path, record, run)
}

// Close closes only this sender, and leaves the pair open. Calls that are in flight go on.
func (e *EntitySender) Close(context.Context) error {
	e.closed.Store(true)
	return nil
}
