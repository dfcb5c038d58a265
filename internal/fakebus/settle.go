package fakebus

import (
	"cmp"
	"slices"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// A verdict is what a client wants done with a locked message. The values are
// those of update-disposition, which has none for a release.
type verdict string

const (
	complete   verdict = "completed"
	abandon    verdict = "abandoned"
	release    verdict = "released"
	postpone   verdict = "defered" // the service's spelling
	deadLetter verdict = "suspended"
)

// settle ends the lock with the given token, first setting the given properties.
func (q *queue) settle(token lockToken, v verdict, properties frame.Pairs) *failure {
	m := q.locks[token]
	if m == nil {
		return lockLost()
	}
	if v == deadLetter && q.isDead() {
		return fail(amqp.ErrCondNotAllowed, "A dead letter cannot be dead-lettered.")
	}
	m.modify(properties)
	switch counts := q.entity.counts; v {
	case complete:
		counts.Completed++
		q.remove(m)
	case abandon, release:
		counts.Abandoned++
		q.giveBack(m, v == abandon)
	case postpone:
		counts.Deferred++
		q.setAside(m)
	case deadLetter:
		q.moveToDeadLetters(m)
	}
	return nil
}

func (s *session) onDisposition(d frame.Disposition) {
	if !d.Receiver {
		return // the broker settles what it is sent at once
	}
	v, properties := verdictOf(d.State)
	if v == "" && !d.Settled {
		return
	}
	for _, id := range s.unsettledIn(d.First, d.Last) {
		u := s.unsettled[id]
		u.link.lastUsed = s.conn.ns.now
		var f *failure
		switch {
		case v == "":
			delete(s.unsettled, id) // the lock runs its course
		case s.conn.ns.manners.ThrottleSettlements:
			f = throttled(u.link.counts)
		default:
			delete(s.unsettled, id)
			f = u.link.queue.settle(u.token, v, properties)
		}
		if d.Settled {
			continue
		}
		// Clients take any rejection for a failure, even in answer to their own.
		s.send(frame.CodeDisposition, frame.Disposition{First: id, Last: id, Settled: true, State: f.deliveryState()}.Fields())
	}
}

// unsettledIn returns the unsettled IDs in a range, which may wrap or be huge.
func (s *session) unsettledIn(first, last uint32) []uint32 {
	var ids []uint32
	if span := last - first; int64(span) < int64(len(s.unsettled)) {
		for i := range span + 1 {
			if _, ok := s.unsettled[first+i]; ok {
				ids = append(ids, first+i)
			}
		}
		return ids
	}
	for id := range s.unsettled {
		if id-first <= last-first {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, func(a, b uint32) int { return cmp.Compare(a-first, b-first) })
	return ids
}

// verdictOf reads a delivery state. The verdict is empty if it is no outcome.
func verdictOf(state wire.Value) (verdict, frame.Pairs) {
	switch code, fields := frame.CompositeOf(state); code {
	case frame.CodeAccepted:
		return complete, nil
	case frame.CodeReleased:
		return release, nil
	case frame.CodeModified:
		undeliverableHere, annotations := fields.Bool(1), frame.PairsOf(fields.At(2))
		if undeliverableHere {
			return postpone, annotations
		}
		return abandon, annotations
	case frame.CodeRejected:
		// The error's info holds the reason and the description, as properties.
		_, amqpError := frame.CompositeOf(fields.At(0))
		return deadLetter, withoutNulls(frame.PairsOf(amqpError.At(2)))
	default:
		return "", nil
	}
}

// withoutNulls drops the entries that clients send for what the caller left out.
func withoutNulls(pairs frame.Pairs) frame.Pairs {
	var kept frame.Pairs
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != nil && !pair[1].IsNull() {
			kept = append(kept, pair...)
		}
	}
	return kept
}

func (l *link) updateDisposition(r *request) response {
	v := verdict(frame.Text(r.arguments.Get("disposition-status")))
	if v != complete && v != abandon && v != postpone && v != deadLetter {
		return refusal(fail(condArgument, "The disposition status %q is unknown.", v))
	}
	if l.ns.manners.ThrottleSettlements {
		return refusal(throttled(l.counts))
	}
	tokens, f := l.lockTokens(r)
	if f != nil {
		return refusal(f)
	}
	properties := frame.PairsOf(r.arguments.Get("properties-to-modify"))
	if v == deadLetter {
		properties = overlay(nil, properties, withoutNulls(frame.Pairs{
			keyDeadLetterReason, r.arguments.Get("deadletter-reason"),
			keyDeadLetterDescription, r.arguments.Get("deadletter-description"),
		}))
	}
	for _, token := range tokens {
		f = cmp.Or(l.queue.settle(token, v, properties), f)
	}
	if f != nil {
		return refusal(f)
	}
	return success()
}
