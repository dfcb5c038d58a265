package forward

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/spoolplan"
)

// ErrBehind is an [Attempt]'s error for messages that must be parked, behind earlier ones.
var ErrBehind = errors.New("earlier messages of the entity are parked")

// An Attempt is one try at a namespace, and how it ended.
type Attempt struct {
	Count int    // how many of the first messages were tried
	Err   error  // nil if they were accepted
	Queue string // the entity on the secondary that has them, if one has
}

// transfer sends a lane's first messages, and takes out of it those that are done with.
func (f *Forwarder) transfer(ctx context.Context, t *spoolplan.Transfer) (spoolplan.Result, error) {
	records, err := f.store.Read(t.Lane.LaneID, t.Count, t.Bytes)
	if err != nil {
		return spoolplan.Result{Outcome: spoolplan.Unreadable}, fmt.Errorf("reading the spool: %w", err)
	} else if len(records) == 0 {
		return spoolplan.Result{Outcome: spoolplan.Skipped}, nil
	}
	messages, err := decode(records)
	if err != nil {
		f.setAside(records[0], "", fmt.Errorf("it cannot be decoded: %w", err))
		return spoolplan.Result{Outcome: spoolplan.Skipped}, nil
	}

	deliver := f.namespaces.Deliver
	if t.ByKey {
		deliver = f.deliverByKey
	}
	d := deliver(ctx, t, records, messages)
	result := resultOf(d)
	result.Unbatchable = len(Batch(messages)) < len(messages)
	switch {
	case result.Outcome == spoolplan.Accepted:
		f.remove(records[:d.Count], d.Queue)
	case result.Outcome != spoolplan.Refused:
	case d.Count > 1: // smaller transfers will show which of them is at fault
	case t.To == spoolplan.Primary:
		if err := f.store.Refuse(records[0]); err != nil {
			f.setAside(records[0], idOf(messages[0]), fmt.Errorf("%w; and it could not be kept for the backlog: %w", d.Err, err))
		}
	case t.Lane.Refused:
		f.setAside(records[0], idOf(messages[0]), fmt.Errorf("the primary has refused it, and so has the backlog: %w", d.Err))
	default:
		result.Outcome = spoolplan.Failed // the primary may yet take it
	}
	return result, d.Err
}

func (f *Forwarder) remove(records []spool.Record, queue string) {
	f.store.Remove(records, queue)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range records {
		delete(f.ahead, r.Number)
	}
}

func (f *Forwarder) setAside(r spool.Record, messageID string, cause error) {
	file := f.store.SetAside(r)
	f.report.SetAside(r.Entity, messageID, fmt.Errorf("the message is kept in %s: %w", file, cause))
}

func idOf(m *message.Message) string {
	id, _ := m.Properties.MessageID.(string)
	return id
}

func resultOf(d Attempt) spoolplan.Result {
	result := spoolplan.Result{Outcome: outcomeOf(d.Err), Count: d.Count}
	if result.Outcome == spoolplan.Throttled {
		result.Pause = failure.Pause(d.Err)
	}
	return result
}

func outcomeOf(err error) spoolplan.Outcome {
	switch kind := failure.KindOf(err); {
	case err == nil:
		return spoolplan.Accepted
	case errors.Is(err, ErrBehind):
		return spoolplan.Behind
	case failure.BadMessage(err):
		return spoolplan.Refused
	case kind == failure.Throttled:
		return spoolplan.Throttled
	case kind == failure.Unreachable:
		return spoolplan.Unreachable
	}
	return spoolplan.Failed
}

// decode decodes the records, up to one that cannot be. It fails only for the first.
func decode(records []spool.Record) (messages []*message.Message, _ error) {
	for i, r := range records {
		m, err := message.Decode(r.Message)
		if err != nil && i == 0 {
			return nil, err
		} else if err != nil {
			break
		}
		messages = append(messages, m)
	}
	return messages, nil
}

// Batch returns as many of the first messages as may share a batch, unless they are parked.
func Batch(messages []*message.Message) []*message.Message {
	for i := 1; i < len(messages); i++ {
		if !canLead(messages[0], messages[i]) {
			return messages[:i]
		}
	}
	return messages
}

// canLead reports whether next may be in a batch that first starts. The envelope is a copy of the
// first message, and the service may give its TimeToLive and schedule to the rest.
func canLead(first, next *message.Message) bool {
	ttl := func(m *message.Message) time.Duration {
		if m.Header == nil {
			return 0
		}
		return m.Header.TTL
	}
	due, scheduled := first.MessageAnnotations[message.ScheduledTime].(time.Time)
	nextDue, _ := next.MessageAnnotations[message.ScheduledTime].(time.Time)
	return (ttl(first) == 0 || ttl(first) == ttl(next)) && (!scheduled || due.Equal(nextDue))
}
