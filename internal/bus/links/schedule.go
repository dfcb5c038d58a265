package links

import (
	"context"
	"errors"
	"fmt"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
)

// entryFraming is a little more than the names and lengths in one entry of a request to schedule.
const entryFraming = 128

// standardMostScheduled is a second's credits on Standard, which might never admit a request that costs more.
const standardMostScheduled = 1000

// ScheduleSome schedules as many of the first messages as one request holds, and returns their sequence
// numbers. The messages have their ScheduledEnqueueTime. If any is too large, it schedules none.
//
// A request holds what a batch does. The service does not refuse a larger one but lets it time out,
// which would pass for an outage.
func (l *SendLink) ScheduleSome(ctx context.Context, messages []*message.Message) ([]int64, error) {
	for _, m := range messages {
		if err := l.limits.admitScheduled(m); err != nil {
			return nil, err
		}
	}
	most := message.MaxBatchCount
	if premium := l.limits.Message > message.StandardSize; !premium {
		most = standardMostScheduled
	}
	var entries []any
	var size uint64
	for _, m := range messages[:min(len(messages), most)] {
		entry, entrySize, err := scheduleEntry(m)
		if err != nil {
			return nil, &failure.Error{Kind: failure.Refused, Err: err}
		}
		if len(entries) > 0 && size+entrySize > l.limits.Batch {
			break
		}
		entries, size = append(entries, entry), size+entrySize
	}
	result, err := l.sender.Manage(ctx, conn.Request{Operation: "schedule-message", Arguments: map[string]any{"messages": entries}, Size: size})
	if err != nil {
		return nil, err
	}
	numbers, _ := result["sequence-numbers"].([]int64)
	if len(numbers) != len(entries) {
		return nil, &failure.Error{Kind: failure.Failed, Err: errors.New("the answer to a schedule lacks a sequence number for each message")}
	}
	return numbers, nil
}

// admitScheduled is [Limits.Admit] for a message that must fit in a request.
func (l Limits) admitScheduled(m *message.Message) error {
	if err := l.Admit(m); err != nil {
		return err
	}
	if err := (Limits{Message: l.Batch}).Admit(m); err != nil {
		return fmt.Errorf("%w; to schedule a larger message, set its ScheduledEnqueueTime and send it", err)
	}
	return nil
}

// scheduleEntry returns a message as a request holds it, and at least the bytes that it takes there.
func scheduleEntry(m *message.Message) (entry map[string]any, size uint64, err error) {
	encoded, err := message.Encode(m)
	if err != nil {
		return nil, 0, err
	}
	entry = map[string]any{"message-id": m.Properties.MessageID, "message": encoded}
	if session := m.Properties.GroupID; session != nil {
		entry["session-id"] = *session
	}
	for _, name := range [...]string{"partition-key", "via-partition-key"} {
		if key, set := m.MessageAnnotations["x-opt-"+name]; set {
			entry[name] = key
		}
	}
	size = entryFraming
	for _, value := range entry {
		size += message.ValueSize(value)
	}
	return entry, size, nil
}

// Cancel cancels scheduled messages.
func (l *SendLink) Cancel(ctx context.Context, sequenceNumbers []int64) error {
	_, err := l.sender.Manage(ctx, conn.Request{Operation: "cancel-scheduled-message", Arguments: map[string]any{"sequence-numbers": sequenceNumbers}})
	if failure.KindOf(err) == failure.Missing && !failure.Detached(err) && !failure.Opening(err) {
		return &failure.Error{Kind: failure.Refused, Err: err} // it is a message that is not found
	}
	return err
}
