package fakebus

import (
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// requestFraming is the room that a request about scheduled messages has beyond a batch's.
const requestFraming = 4 << 10

// tooLargeToAnswer reports whether a request is one that users have seen time out: it schedules more
// than a batch holds, even where the entity takes larger messages. Cancelling is held to the same size.
func (l *link) tooLargeToAnswer(r *request, size int) bool {
	scheduling := l.queue != nil && (r.operation == opSchedule || r.operation == opCancelScheduled)
	return scheduling && size > min(l.queue.entity.maxMessageSize, premiumBatchSize)+requestFraming
}

// messages returns the messages that a request asks to schedule, if any.
func (r *request) messages() ([]*content, error) {
	var binaries []wire.Value
	for _, entry := range frame.FieldsOf(r.arguments.Get("messages")) {
		binaries = append(binaries, frame.PairsOf(entry).Get("message"))
	}
	return parseEnclosed(binaries)
}

func (l *link) schedule(r *request) response {
	e := l.queue.entity
	if e.kind == subscriptionEntity || l.queue.isDead() {
		return refusal(fail(amqp.ErrCondNotAllowed, "Messages cannot be sent to '%s'.", l.address.path))
	}
	messages, err := r.messages()
	if err != nil {
		return refusal(malformed(err))
	}
	numbers, f := e.admit(messages)
	if f != nil {
		return refusal(f)
	}
	encoded := make([]wire.Value, len(numbers))
	for i, seq := range numbers {
		encoded[i] = frame.Long(seq)
	}
	return result("sequence-numbers", frame.Array(encoded...))
}

// cancelScheduled cancels all of the messages, or none.
func (l *link) cancelScheduled(r *request) response {
	numbers, f := r.sequenceNumbers()
	if f != nil {
		return refusal(f)
	}
	for _, seq := range numbers {
		if m := l.queue.all.get(seq); m == nil || m.state != scheduled {
			return refusal(fail(condMessageNotFound, "No scheduled message has sequence number %d.", seq))
		}
	}
	for _, seq := range numbers {
		if m := l.queue.all.get(seq); m != nil {
			l.queue.remove(m)
		}
	}
	return success()
}
