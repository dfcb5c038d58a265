package fakebus

import "github.com/pairedns/pairedns/internal/fakebus/frame"

// unsettled is a delivery that the client has yet to settle on its link. It
// names the lock, not the message, which may have been locked again since.
type unsettled struct {
	link  *link
	token lockToken
}

// deliver sends a ready message to a receiver that has credit.
func (l *link) deliver(m *message) {
	peekLock := l.request.SenderSettleMode != frame.SenderSettled
	l.queue.take(m, peekLock)
	l.ns.scratch = m.appendStamped(l.ns.scratch[:0], true)
	id := l.transmit(m.token.deliveryTag(), l.ns.scratch, !peekLock)
	if peekLock {
		l.session.unsettled[id] = unsettled{l, m.token}
	}
}

// take locks or removes a message for a client.
func (q *queue) take(m *message, peekLock bool) {
	q.entity.counts.Delivered++
	if peekLock {
		q.lock(m)
	} else {
		q.remove(m)
	}
}

// transmit spends one of the client's credits, and returns the delivery's ID.
func (l *link) transmit(tag, payload []byte, settled bool) uint32 {
	l.credit--
	l.deliveryCount++
	l.lastUsed = l.ns.now
	return l.session.sendMessage(frame.Transfer{Handle: l.request.Handle, Tag: tag, Settled: settled}, payload)
}
