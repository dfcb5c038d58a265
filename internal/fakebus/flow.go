package fakebus

import (
	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

// senderCredit is topped up when half is spent, so that senders never wait for it.
const senderCredit = 10000

func (s *session) onFlow(f frame.Flow) {
	s.moveWindow(f.NextIncomingID, f.IncomingWindow)
	if !f.ForLink {
		if f.Echo {
			s.sendFlow(frame.Flow{})
		}
		return
	}
	l := s.link(f.Handle)
	if l == nil || l.state == detached {
		return
	}
	if l.request.Receiver {
		l.takeCredit(f)
	}
	if l.state != attached {
		return
	}
	drain := f.Drain && l.request.Receiver
	if drain && l.ns.manners.IgnoreDrains {
		return
	}
	if drain {
		l.deliveryCount += l.credit
		l.credit = 0
	}
	if drain || f.Echo {
		l.sendFlow(drain)
	}
}

// takeCredit notes a receiver's credit and spends what it can.
func (l *link) takeCredit(f frame.Flow) {
	// The client had not yet seen the deliveries that are on their way.
	onTheWay := int64(l.deliveryCount - f.DeliveryCount)
	credit := uint32(max(int64(f.LinkCredit)-onTheWay, 0))
	if l.kind == receiverLink && credit > l.credit {
		l.counts.ReceiveCalls++
	}
	l.credit, l.lastUsed = credit, l.ns.now
	switch {
	case l.state != attached:
	case l.kind == replyLink:
		l.sendReplies()
	default:
		l.queue.entity.touch()
		l.queue.dispatch()
	}
}

func (l *link) grantCredit() {
	l.credit = senderCredit
	if l.kind == senderLink && (l.ns.withheld[""] || l.ns.withheld[l.address.entity]) {
		l.credit = 0
	}
	l.sendFlow(false)
}

// spendCredit accounts for a delivery from the client.
func (l *link) spendCredit() {
	l.deliveryCount++
	l.credit -= min(l.credit, 1)
	if l.credit < senderCredit/2 {
		l.grantCredit()
	}
}

func (l *link) sendFlow(drain bool) {
	l.session.sendFlow(frame.Flow{
		ForLink: true, Handle: l.request.Handle, DeliveryCount: l.deliveryCount, LinkCredit: l.credit, Drain: drain,
	})
}

func (s *session) sendFlow(f frame.Flow) {
	f.NextIncomingID, f.NextOutgoingID = s.nextIncomingID, s.nextOutgoingID
	f.IncomingWindow, f.OutgoingWindow = sessionWindow, sessionWindow
	s.send(frame.CodeFlow, f.Fields())
}
