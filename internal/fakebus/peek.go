package fakebus

import (
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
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
	manners := &l.ns.manners
	if manners.spoilPeek(&manners.NotFoundPeeks, manners.NotFoundPeekRate) {
		return refusal(notFound(l.address.entity))
	}
	if manners.StuckPeeks {
		from = 0
	}
	partial := manners.PartialPeeks && l.queue.entity.partitioned

	var page []wire.Value
	size := 0
	for m := range l.queue.all.from(from) {
		if partial && m.seq%2 == 0 || frame.IsString(sessionID) && groupKey(identity(m.sessionID)) != groupKey(identity(sessionID)) {
			continue
		}
		if manners.PeekLag > 0 && m.state != scheduled && time.Since(m.enqueued) < manners.PeekLag {
			break
		}
		size += len(m.raw)
		if int64(len(page)) == min(count, maxPeekCount) || len(page) > 0 && size > maxPeekBytes {
			break
		}
		l.ns.scratch = m.appendPeeked(l.ns.scratch[:0])
		page = append(page, frame.Map(keyMessage, frame.Binary(l.ns.scratch)))
	}
	if len(page) > 0 && manners.spoilPeek(&manners.EmptyPeeks, manners.EmptyPeekRate) {
		page = nil
	}
	if f := l.ns.charge(l.counts, max(len(page), 1)); f != nil {
		return refusal(f)
	}
	l.counts.Peeked += len(page)
	if len(page) == 0 && manners.EmptyPeekGives404 {
		return refusal(fail(condMessageNotFound, "No message has sequence number %d or a later one.", from))
	}
	if len(page) == 0 {
		return response{status: http.StatusNoContent}
	}
	return result("messages", frame.List(page...))
}

// spoilPeek uses up one of the peeks that are left to spoil, or else draws the chance, and
// reports whether this peek is hit. Each draw leaves the seed of the next.
func (m *Manners) spoilPeek(left *int, chance float64) bool {
	if *left > 0 {
		*left--
		return true
	}
	if chance == 0 {
		return false
	}
	dice := rand.New(rand.NewPCG(m.PeekSeed, 1))
	m.PeekSeed = dice.Uint64()
	return dice.Float64() < chance
}
