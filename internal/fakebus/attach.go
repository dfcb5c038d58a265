package fakebus

import (
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

func (s *session) onAttach(a frame.Attach) {
	if old := s.links[a.Handle]; old != nil && old.state != detached {
		s.conn.close(fail(amqp.ErrCondHandleInUse, "Handle %d is in use.", a.Handle))
		return
	}
	l := newLink(s, a)
	s.links[a.Handle] = l
	s.conn.handles++
	if s.conn.handles > maxHandles {
		l.detach(tooManyHandles())
		return
	}
	if l.address.path == cbsNode {
		l.open(l.reply())
		return
	}

	ns := l.ns
	l.counts = ns.countsOf(l.address.entity)
	if !l.address.management {
		l.counts.Attaches++
	}
	if !s.conn.claims.on(l.address.path).expiry.After(ns.now) {
		l.detach(unauthorized("Unauthorized access. No token was put for this entity."))
		return
	}
	if fault := ns.attachFault(l.address.entity); fault != nil {
		if !fault.leaveUnanswered(l) {
			l.detach(fault.failure())
		}
		return
	}
	l.queue = ns.queueAt(l.address)
	switch {
	case l.queue == nil:
		l.detach(notFound(l.address.entity))
	case l.kind == senderLink:
		l.attachSender()
	case l.kind == receiverLink:
		l.attachReceiver()
	default:
		l.open(l.reply())
	}
}

func newLink(s *session, a frame.Attach) *link {
	l := &link{ns: s.conn.ns, session: s, request: a}
	if a.Receiver {
		l.kind, l.address = receiverLink, parseAddress(frame.Address(a.Source))
	} else {
		l.kind, l.address = senderLink, parseAddress(frame.Address(a.Target))
		l.deliveryCount = a.InitialDeliveryCount
	}
	if l.address.management || l.address.path == cbsNode {
		l.kind = requestLink
		if a.Receiver {
			l.kind = replyLink
		}
	}
	return l
}

func (l *link) attachSender() {
	switch e, f := l.queue.entity, l.require(Send); {
	case f != nil:
		l.detach(f)
	case e.kind == subscriptionEntity || l.queue.isDead():
		l.detach(fail(amqp.ErrCondNotAllowed, "Messages cannot be sent to '%s'.", l.address.path))
	case !e.canSend():
		l.detach(e.disabled())
	default:
		reply := l.reply()
		reply.MaxMessageSize = uint64(e.maxMessageSize)
		if l.ns.options.Tier == Premium {
			reply.Properties = frame.Map(
				frame.Symbol("com.microsoft:max-message-batch-size"), frame.Ulong(uint64(l.sizeLimit(batchFormat))))
		}
		l.open(reply)
	}
}

func (l *link) attachReceiver() {
	filter := frame.Filters(l.request.Source).Get(sessionFilter)
	switch e, f := l.queue.entity, l.require(Listen); {
	case f != nil:
		l.detach(f)
	case l.queue.forwardsTo() != "":
		l.detach(fail(amqp.ErrCondNotAllowed, "Messages cannot be received from an entity that forwards them."))
	case e.kind == topicEntity:
		l.detach(fail(amqp.ErrCondNotAllowed, "Messages cannot be received from a topic."))
	case !e.canReceive():
		l.detach(e.disabled())
	case filter != nil:
		l.attachToGroup(filter)
	case l.queue.requiresSession():
		l.detach(fail(amqp.ErrCondNotAllowed, "It is not possible for an entity that requires sessions to create a non-sessionful message receiver."))
	default:
		l.open(l.reply())
	}
}

// reply returns the attach that agrees to all that the client asked for.
func (l *link) reply() frame.Attach {
	a := l.request
	a.Receiver = !a.Receiver
	a.InitialDeliveryCount, a.MaxMessageSize, a.Properties = 0, 0, nil
	return a
}

func (l *link) open(reply frame.Attach) {
	l.state, l.lastUsed = attached, l.ns.now
	l.session.send(frame.CodeAttach, reply.Fields())
	switch l.kind {
	case senderLink, requestLink:
		l.grantCredit()
	case receiverLink:
		l.queue.receivers = append(l.queue.receivers, l)
	}
	if l.queue != nil {
		l.session.conn.linkOpened()
		l.ns.clock.set(&l.alarm, l.ns.now, l) // wake works out the real time
	}
}
