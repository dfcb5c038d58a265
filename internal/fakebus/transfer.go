package fakebus

import (
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

const (
	// batchFormat marks a message whose data sections are messages.
	batchFormat = 0x80013700
	// requestAllowance is the room that a request has beyond one message.
	requestAllowance = 1 << 20
)

// An incomingTransfer is what a client sends in one or more transfer frames.
type incomingTransfer struct {
	id      uint32
	format  uint32
	settled bool
	size    int
	payload []byte // cut short once size is over the limit
}

func (s *session) onTransfer(t frame.Transfer, payload []byte) {
	s.nextIncomingID++
	l := s.link(t.Handle)
	if l == nil || l.state != attached {
		return
	}
	d := l.incoming
	if l.request.Receiver || d == nil && !t.HasDeliveryID || d != nil && t.HasDeliveryID && t.DeliveryID != d.id {
		l.detach(fail(amqp.ErrCondIllegalState, "The transfer neither starts nor continues a delivery."))
		return
	}
	if d == nil {
		d = &incomingTransfer{id: t.DeliveryID, format: t.Format}
	}
	d.settled = d.settled || t.Settled
	if d.size += len(payload); d.size <= l.sizeLimit(d.format) {
		d.payload = append(withRoom(d.payload, len(payload)), payload...)
	}
	l.incoming, l.lastUsed = d, l.ns.now
	if t.More && !t.Aborted {
		return
	}

	l.incoming = nil
	l.spendCredit()
	switch {
	case t.Aborted:
	case l.kind == requestLink:
		l.onRequest(d)
	default:
		l.onSend(d)
	}
}

func (l *link) sizeLimit(format uint32) int {
	if l.queue == nil {
		return requestAllowance
	}
	switch limit := l.queue.entity.maxMessageSize; {
	case l.kind == requestLink:
		return limit + requestAllowance
	case format == batchFormat && l.ns.options.Tier == Premium:
		return min(limit, premiumBatchSize)
	default:
		return limit
	}
}

// parse returns the message that d carries.
func (l *link) parse(d *incomingTransfer) (*content, *failure) {
	if limit := l.sizeLimit(d.format); d.size > limit {
		return nil, tooLarge(d.size, limit)
	}
	c, err := parseContent(d.payload)
	return c, malformed(err)
}

func malformed(err error) *failure {
	if err == nil {
		return nil
	}
	return fail(amqp.ErrCondDecodeError, "The message is malformed: %v.", err)
}

// unpack returns the message that d carries, or those of its batch.
func (l *link) unpack(d *incomingTransfer) ([]*content, *failure) {
	c, f := l.parse(d)
	switch {
	case f != nil:
		return nil, f
	case d.format == batchFormat:
		messages, err := parseEnclosed(c.body(wire.Data))
		if l.ns.manners.EnvelopeApplies {
			for _, m := range messages {
				m.inherit(c)
			}
		}
		return messages, malformed(err)
	default:
		return []*content{c}, nil
	}
}

func (l *link) onSend(d *incomingTransfer) {
	l.counts.Transfers++
	messages, f := l.unpack(d)
	for _, c := range messages {
		if c.ping {
			l.counts.Pings++
		}
	}
	fault := l.ns.sendFault(l, messages)
	switch {
	case l.state != attached || fault.leaveUnanswered(l):
		return
	case fault != nil && fault.Outcome != 0:
		l.answer(d, fault.Outcome.encode())
		return
	case fault != nil && fault.Error != "":
		f = fault.failure()
	case f == nil && fault == nil && l.queue.entity.routeUnkeyed(messages):
		r := &reroute{link: l, delivery: d, messages: messages}
		l.ns.clock.set(&r.alarm, l.ns.now.Add(rerouteTime), r)
		return
	case f == nil:
		_, f = l.queue.entity.admit(messages)
	}
	if fault == nil || !fault.LoseAck {
		l.acknowledge(d, f)
	}
}

func (l *link) acknowledge(d *incomingTransfer, f *failure) { l.answer(d, f.deliveryState()) }

func (l *link) answer(d *incomingTransfer, state wire.Value) {
	if !d.settled {
		l.session.send(frame.CodeDisposition,
			frame.Disposition{Receiver: true, First: d.id, Last: d.id, Settled: true, State: state}.Fields())
	}
}
