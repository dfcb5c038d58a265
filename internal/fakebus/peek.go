package fakebus

import (
	"net/http"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/wire"
)

// The limits of one page.
const (
	maxPeekCount = 250
	maxPeekBytes = 1 << 20
)

var keyMessage = frame.String("message")

func (l *link) peek(r *request) response {
	l.counts.Peeks++
	from, hasFrom := frame.Integer(r.arguments.Get("from-sequence-number"))
	count, _ := frame.Integer(r.arguments.Get("message-count"))
	if !hasFrom || count <= 0 {
		return refusal(fail(condArgument, "A peek needs a sequence number and a positive count."))
	}
	sessionID := r.arguments.Get("session-id")
	if l.ns.manners.StuckPeeks {
		from = 0
	}
	partial := l.ns.manners.PartialPeeks && l.queue.entity.partitioned

	var page []wire.Value
	size := 0
	for m := range l.queue.all.from(from) {
		if partial && m.seq%2 == 0 || frame.IsString(sessionID) && identity(m.sessionID) != identity(sessionID) {
			continue
		}
		size += len(m.raw)
		if int64(len(page)) == min(count, maxPeekCount) || len(page) > 0 && size > maxPeekBytes {
			break
		}
		l.ns.scratch = m.appendPeeked(l.ns.scratch[:0])
		page = append(page, frame.Map(keyMessage, frame.Binary(l.ns.scratch)))
	}
	if f := l.ns.charge(l.counts, max(len(page), 1)); f != nil {
		return refusal(f)
	}
	l.counts.Peeked += len(page)
	if len(page) == 0 {
		return response{status: http.StatusNoContent}
	}
	return result("messages", frame.List(page...))
}
