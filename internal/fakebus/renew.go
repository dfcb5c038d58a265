package fakebus

import (
	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// renewLocks renews every lock that is still held, and fails if any is not.
func (l *link) renewLocks(r *request) response {
	l.counts.Renewals++
	tokens, f := l.lockTokens(r)
	if f != nil {
		return refusal(f)
	}
	var expirations []wire.Value
	for _, token := range tokens {
		if m := l.queue.locks[token]; m != nil {
			expirations = append(expirations, frame.Timestamp(l.queue.renew(m)))
		}
	}
	if len(expirations) < len(tokens) {
		return refusal(lockLost())
	}
	return result("expirations", frame.Array(expirations...))
}
