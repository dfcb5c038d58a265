package fakebus

import (
	"net/http"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// recall receives deferred messages by sequence number: all of them, or none.
func (l *link) recall(r *request) response {
	numbers, f := r.sequenceNumbers()
	if f != nil {
		return refusal(f)
	}
	if f := l.ns.charge(l.counts, len(numbers)); f != nil {
		return refusal(f)
	}
	q := l.queue
	asked := make(map[int64]bool, len(numbers))
	for _, seq := range numbers {
		m := q.all.get(seq)
		available := m != nil && m.state == deferred && !m.locked() && !asked[seq]
		if available && m.expired(l.ns.now) {
			// A deferred message expires only when it is asked for.
			q.expire(m)
			available = false
		}
		if !available {
			resp := refusal(fail(condMessageNotFound, "No unlocked, deferred message has sequence number %d.", seq))
			if l.ns.manners.RecallGives500 {
				resp.status = http.StatusInternalServerError
			}
			return resp
		}
		asked[seq] = true
	}

	mode, _ := frame.Integer(r.arguments.Get("receiver-settle-mode"))
	peekLock := mode == 1
	withToken := peekLock && !l.ns.manners.RecallWithoutToken
	entries := make([]wire.Value, len(numbers))
	for i, seq := range numbers {
		m := q.all.get(seq)
		q.take(m, peekLock)
		l.ns.scratch = m.appendStamped(l.ns.scratch[:0], withToken)
		entry := frame.Pairs{keyMessage, frame.Binary(l.ns.scratch)}
		if withToken {
			entry = append(entry, frame.String("lock-token"), frame.UUID(m.token))
		}
		entries[i] = frame.Map(entry...)
	}
	return result("messages", frame.List(entries...))
}
