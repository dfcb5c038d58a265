package links

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/message"
)

// Limits are the sizes that an entity takes, in bytes. Message is zero if it is not known.
type Limits struct{ Message, Batch uint64 }

// Admit returns an error that gives the size and the limit, if m is known to be too large.
func (l Limits) Admit(m *message.Message) error {
	if size, _ := message.Size(m); size > l.Message && l.Message > 0 {
		return oversizeError{message.TooLarge("the message", size, l.Message)}
	}
	return nil
}

// readLimits looks inside the SDK, which learns both limits when a link attaches and tells
// neither. A release of it that moves them costs only the early refusal of an oversize message.
func readLimits(sender *azservicebus.Sender, batch *azservicebus.MessageBatch) Limits {
	limits := Limits{
		Message: dig(reflect.ValueOf(sender), "links", "Sender", "Inner", "l", "maxMessageSize"),
		Batch:   dig(reflect.ValueOf(batch), "maxBytes"),
	}
	if limits.Batch == 0 {
		limits.Batch = message.StandardSize
	}
	return limits
}

func dig(v reflect.Value, fields ...string) uint64 {
	for _, field := range fields {
		for v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
			v = v.Elem()
		}
		if v.Kind() != reflect.Struct {
			return 0
		}
		v = v.FieldByName(field)
	}
	if v.Kind() != reflect.Uint64 {
		return 0
	}
	return v.Uint()
}

// An oversizeError is a refusal that never reached the link.
type oversizeError struct{ error }

func (e oversizeError) Unwrap() error { return e.error }

// Send sends one message.
func (l *Link) Send(ctx context.Context, m *message.Message) error {
	err := l.carry(message.Weigh(m), func() error { return l.sender.SendAMQPAnnotatedMessage(ctx, m, nil) })
	if errors.Is(err, azservicebus.ErrMessageTooLarge) {
		return cmp.Or(l.limits.Admit(m), err)
	}
	return err
}

// SendBatch sends all the messages as one batch, of the given size.
func (l *Link) SendBatch(ctx context.Context, messages []*message.Message, size uint64) error {
	batch, err := l.fill(ctx, messages)
	if err != nil {
		return err
	}
	if int(batch.NumMessages()) < len(messages) {
		return oversizeError{message.TooLarge("the batch", size, l.limits.Batch)}
	}
	return l.sendFilled(ctx, batch)
}

// SendSome makes a call that sends as many of the first messages as fit in one transfer, and tells
// how many it tried.
func (p *Pool) SendSome(ctx context.Context, call Call, messages []*message.Message) (tried int, err error) {
	var attempted, accepted atomic.Int64 // an attempt that has timed out may still be running
	attempted.Store(int64(len(messages)))
	call.Run = func(ctx context.Context, l *Link) error {
		n, err := l.sendSome(ctx, messages)
		if attempted.Store(int64(n)); err == nil {
			accepted.Store(int64(n))
		}
		return err
	}
	if err := p.Do(ctx, call); err != nil {
		return int(attempted.Load()), err
	}
	return int(accepted.Load()), nil
}

func (l *Link) sendSome(ctx context.Context, messages []*message.Message) (n int, err error) {
	if len(messages) > 1 {
		batch, err := l.fill(ctx, messages)
		if err != nil {
			return len(messages), err
		}
		if n = int(batch.NumMessages()); n > 1 {
			return n, l.sendFilled(ctx, batch)
		}
	}
	return 1, l.Send(ctx, messages[0])
}

func (l *Link) sendFilled(ctx context.Context, batch *azservicebus.MessageBatch) error {
	return l.carry(batch.NumBytes(), func() error { return l.sender.SendMessageBatch(ctx, batch, nil) })
}

func (l *Link) fill(ctx context.Context, messages []*message.Message) (*azservicebus.MessageBatch, error) {
	batch, err := l.sender.NewMessageBatch(ctx, &azservicebus.MessageBatchOptions{MaxBytes: l.limits.Batch})
	if err != nil {
		return nil, err
	}
	for _, m := range messages[:min(len(messages), message.MaxBatchCount)] {
		if err := batch.AddAMQPAnnotatedMessage(m, nil); errors.Is(err, azservicebus.ErrMessageTooLarge) {
			break
		} else if err != nil {
			return nil, err
		}
	}
	return batch, nil
}

// Schedule schedules the messages, and returns their sequence numbers.
func (l *Link) Schedule(ctx context.Context, messages []*message.Message, at time.Time) (numbers []int64, err error) {
	var size uint64
	// The service refuses an oversize request with a status that also means a full entity.
	for _, m := range messages {
		if err := l.limits.Admit(m); err != nil {
			return nil, err
		}
		size += message.Weigh(m)
	}
	err = l.carry(size, func() (err error) {
		numbers, err = l.sender.ScheduleAMQPAnnotatedMessages(ctx, messages, at, nil)
		return err
	})
	return numbers, err
}

// Cancel cancels scheduled messages.
func (l *Link) Cancel(ctx context.Context, sequenceNumbers []int64) error {
	err := l.sender.CancelScheduledMessages(ctx, sequenceNumbers, nil)
	if failure.KindOf(err) == failure.Missing && !failure.Detached(err) {
		return &failure.Error{Kind: failure.Refused, Err: err} // it is a message that is not found
	}
	return err
}
