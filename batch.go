package pairedns

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/route"
)

// A MessageBatch holds messages that are sent together. [EntitySender.NewMessageBatch] makes one. It
// has the methods of the SDK's batch, which cannot be read back and so could not be parked.
type MessageBatch struct {
	maxBytes uint64
	spare    uint64 // kept free for each message, and for the envelope

	mu       sync.Mutex
	messages []*message.Message
	size     uint64
}

// NewMessageBatch returns an empty batch, and works during an outage too. The batch's size limit is
// options.MaxBytes if that is set, and otherwise the entity's own. If this process has not learnt the
// entity's limit yet, it is 256 KB, which every tier accepts. options may be nil.
func (e *EntitySender) NewMessageBatch(ctx context.Context, options *azservicebus.MessageBatchOptions) (*MessageBatch, error) {
	if e.closed.Load() {
		return nil, errSenderClosed
	}
	maxBytes, err := e.pair.router.BatchLimit(ctx, e.path, orZero(options).MaxBytes)
	if err != nil {
		return nil, err
	}
	batch := &MessageBatch{maxBytes: maxBytes}
	if e.pair.options.Hooks.Properties != nil {
		batch.spare = propertyRoom
	}
	return batch, nil
}

// AddMessage adds a copy of a message, which gets a MessageID if it has none. If the batch has no
// room for it, it returns [ErrMessageTooLarge] and stays as it was.
func (b *MessageBatch) AddMessage(m *azservicebus.Message, _ *azservicebus.AddMessageOptions) error {
	if m != nil && uint64(len(m.Body)) > b.maxBytes { // not worth a copy
		return ErrMessageTooLarge
	}
	return b.add(message.FromPlain(m))
}

// AddAMQPAnnotatedMessage is [MessageBatch.AddMessage] for an annotated message.
func (b *MessageBatch) AddAMQPAnnotatedMessage(m *azservicebus.AMQPAnnotatedMessage, _ *azservicebus.AddAMQPAnnotatedMessageOptions) error {
	if m != nil && message.Weigh(m) > b.maxBytes {
		return ErrMessageTooLarge
	}
	return b.add(message.FromAnnotated(m))
}

func (b *MessageBatch) add(m *message.Message, err error) error {
	var size uint64
	if err == nil {
		size, err = message.Size(m)
	}
	if err != nil {
		return route.InvalidMessage(err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	size = b.size + message.InBatch(size)
	var spare uint64 // the first message is not turned away for it
	if len(b.messages) == 0 {
		size += message.EnvelopeSize(m)
	} else {
		spare = uint64(len(b.messages)+2) * b.spare
	}
	if size+spare > b.maxBytes || len(b.messages) == message.MaxBatchCount {
		return ErrMessageTooLarge // bare, as callers of the SDK compare it with ==
	}
	b.messages, b.size = append(b.messages, m), size
	return nil
}

// NumBytes is the size of the batch on the wire.
func (b *MessageBatch) NumBytes() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.size
}

// NumMessages is how many messages the batch holds.
func (b *MessageBatch) NumMessages() int32 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return int32(len(b.messages))
}

func (b *MessageBatch) payload() route.Payload {
	if b == nil {
		return route.Payload{Invalid: errors.New("the batch is nil")}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.messages) == 0 {
		return route.Payload{Invalid: errors.New("the batch is empty")}
	}
	return route.Batch(slices.Clip(b.messages), b.size, b.maxBytes)
}
