package links

import (
	"cmp"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
)

// batchFormat is the service's message format for an envelope whose data sections are messages.
const batchFormat = 0x80013700

// Limits are the sizes that an entity takes, in bytes. Message is zero if it is not known.
type Limits struct{ Message, Batch uint64 }

func limitsOf(sender *conn.Sender) Limits {
	single, batch := sender.Limits()
	return Limits{Message: single, Batch: cmp.Or(batch, message.StandardSize)}
}

// Admit returns an error that gives the size and the limit, if m is known to be too large.
func (l Limits) Admit(m *message.Message) error {
	if size, _ := message.Size(m); size > l.Message && l.Message > 0 {
		return oversizeError{message.TooLarge("the message", size, l.Message)}
	}
	return nil
}

// An oversizeError is a refusal that never reached the service.
type oversizeError struct{ error }

func (e oversizeError) Unwrap() error { return e.error }

func packOne(t *conn.Transfer, m *message.Message) {
	t.Message, t.Size = message.ToAMQP(m), message.Weigh(m)
}

// packAll puts the messages in one batch.
func (l *SendLink) packAll(t *conn.Transfer, messages []*message.Message) error {
	n, err := l.pack(t, messages)
	if err == nil && n < len(messages) {
		size := message.EnvelopeSize(messages[0])
		for _, m := range messages {
			one, _ := message.Size(m) // it was checked when it was copied
			size += message.InBatch(one)
		}
		return oversizeError{message.TooLarge("the batch", size, l.limits.Batch)}
	}
	return err
}

// packSome packs as many of the first messages as fit, and always one. A single message goes
// without an envelope, as it may be larger than a batch.
func (l *SendLink) packSome(t *conn.Transfer, messages []*message.Message) (int, error) {
	if len(messages) > 1 {
		if n, err := l.pack(t, messages); err != nil {
			return len(messages), err
		} else if n > 1 {
			return n, nil
		}
	}
	packOne(t, messages[0])
	return 1, nil
}

// pack makes a batch of the first messages that fit. Its envelope has all but the body of the first.
func (l *SendLink) pack(t *conn.Transfer, messages []*message.Message) (n int, err error) {
	envelope, size := message.ToAMQP(messages[0]), message.EnvelopeSize(messages[0])
	envelope.Format, envelope.Data, envelope.Sequence, envelope.Value = batchFormat, nil, nil, nil
	for _, m := range messages[:min(len(messages), message.MaxBatchCount)] {
		encoded, err := message.Encode(m)
		if err != nil {
			return 0, &failure.Error{Kind: failure.Refused, Err: err}
		}
		grown := size + message.InBatch(uint64(len(encoded)))
		if grown > l.limits.Batch {
			break
		}
		envelope.Data, size = append(envelope.Data, encoded), grown
	}
	t.Message, t.Size = envelope, size
	return len(envelope.Data), nil
}
