package reader

import (
	"errors"
	"fmt"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// PageSize is the most messages that the service gives in one reply.
const PageSize = 250

// conditionNoMessage is one of the service's two answers to a peek that has nothing to show. An
// entity that is gone has another condition, amqp:not-found.
const conditionNoMessage amqp.ErrCond = "com.microsoft:message-not-found"

// Peek returns up to n messages from a sequence number on, in any state, without locking them.
// A short page does not mark the end, and one empty page does not prove it: the service can give
// one although messages are there. A page with nothing but earlier messages is an error of kind
// Refused, so a caller that pages on cannot loop.
func (r *Reader) Peek(from int64, n int) (page [][]byte, err error) {
	deliveries, err := r.fetch("peek-message", map[string]any{"from-sequence-number": from, "message-count": int32(n)})
	if failure.Condition(err) == conditionNoMessage {
		return nil, nil
	}
	for _, d := range deliveries {
		if alias.ReadLabel(d.Encoded).Sequence >= from {
			page = append(page, d.Encoded)
		}
	}
	if len(page) == 0 && len(deliveries) > 0 {
		return nil, &failure.Error{Kind: failure.Refused, Err: fmt.Errorf(
			"a peek does not advance: asked to start at sequence number %d, the service gave only earlier messages", from)}
	}
	return page, err
}

// An empty page is asked for so many times in all, so far apart. An entity's end is met often, and
// someone is usually waiting, so this is brief. It outlasts bad luck, but not a peek that lags.
const emptyPageTries, emptyPagePause = 4, 10 * time.Millisecond

// PeekUntilSure is Peek for a caller that takes an empty page for the end. It returns one only when
// the service has given several in a row.
func (r *Reader) PeekUntilSure(from int64, n int) (page [][]byte, err error) {
	for tries := 1; ; tries++ {
		page, err = r.Peek(from, n)
		if len(page) > 0 || err != nil || tries == emptyPageTries {
			return page, err
		}
		failure.Wait(r.life, emptyPagePause) // if life ends, the next peek says so
	}
}

// Recall locks deferred messages. It fails with kind Missing if one is gone, or locked already.
func (r *Reader) Recall(sequenceNumbers []int64) ([]Delivery, error) {
	const peekLock = uint32(1)
	deliveries, err := r.fetch("receive-by-sequence-number", map[string]any{
		"sequence-numbers": sequenceNumbers, "receiver-settle-mode": peekLock,
	})
	for i, d := range deliveries {
		if d.Lock.token == (amqp.UUID{}) {
			deliveries[i].Lock.token = annotatedToken(d.Encoded)
		}
		if deliveries[i].Lock.token == (amqp.UUID{}) {
			return nil, &failure.Error{Kind: failure.Refused, Err: errors.New("a recalled message has no lock token, so it could not be settled")}
		}
	}
	return deliveries, err
}

// annotatedToken finds the lock token where the SDK looks for it.
func annotatedToken(encoded []byte) (token amqp.UUID) {
	for section, err := range message.Sections(encoded) {
		var m amqp.Message
		if err == nil && section.Code == wire.DeliveryAnnotations && message.Unmarshal(&m, section.Whole) == nil {
			token, _ = m.DeliveryAnnotations["x-opt-lock-token"].(amqp.UUID)
		}
	}
	return token
}

func (r *Reader) fetch(operation string, arguments map[string]any) ([]Delivery, error) {
	result, err := r.manage(r.life, operation, arguments)
	if err != nil {
		return nil, err
	}
	entries, _ := result["messages"].([]any)
	deliveries := make([]Delivery, len(entries))
	for i, entry := range entries {
		fields, _ := entry.(map[string]any)
		encoded, ok := fields["message"].([]byte)
		if !ok {
			return nil, errors.New("the reply to " + operation + " is malformed")
		}
		deliveries[i].Encoded = encoded
		deliveries[i].Lock.token, _ = fields["lock-token"].(amqp.UUID)
	}
	return deliveries, nil
}
