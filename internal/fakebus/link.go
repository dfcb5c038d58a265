package fakebus

import (
	"iter"
	"maps"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

const idleLinkTimeout = 10 * time.Minute

// A linkKind says what the client does with a link.
type linkKind int

const (
	senderLink   linkKind = iota // sends messages to an entity
	receiverLink                 // receives messages from an entity
	requestLink                  // sends requests to $cbs or $management
	replyLink                    // receives their replies
)

type linkState int

const (
	unanswered linkState = iota // silenced, or waiting for a session
	attached
	detached // by the broker; the handle is in use until the client agrees
)

type link struct {
	ns      *Namespace
	session *session
	request frame.Attach
	kind    linkKind
	state   linkState
	address address
	queue   *queue  // nil for $cbs
	counts  *Counts // likewise
	group   *group  // the session that a receiver holds

	credit        uint32
	deliveryCount uint32
	incoming      *incomingTransfer // whose last frame is still to come
	replies       [][]byte          // waiting for credit

	lastUsed time.Time
	alarm    alarm
}

// links yields the links that are not detached.
func (ns *Namespace) links() iter.Seq[*link] {
	return func(yield func(*link) bool) {
		for c := range ns.conns {
			for l := range c.links() {
				if !yield(l) {
					return
				}
			}
		}
	}
}

func (c *conn) links() iter.Seq[*link] {
	return func(yield func(*link) bool) {
		for _, s := range c.sessions {
			for _, l := range s.links {
				if l.state != detached && !yield(l) {
					return
				}
			}
		}
	}
}

// keepInUse saves the link that a management request names from idling out.
func (c *conn) keepInUse(name string) {
	if name == "" {
		return
	}
	for l := range c.links() {
		if l.request.Name == name {
			l.lastUsed = c.ns.now
		}
	}
}

// linksOf yields the links of an entity, or with "" of every entity.
func (ns *Namespace) linksOf(key string) iter.Seq[*link] {
	return func(yield func(*link) bool) {
		for l := range ns.links() {
			if l.queue != nil && (key == "" || l.address.entity == key) && !yield(l) {
				return
			}
		}
	}
}

// wake detaches a link whose time is up, and otherwise sets when to look again.
// Using a link or renewing its token thus never has to touch the clock.
func (l *link) wake() {
	now := l.ns.now
	if l.kind == receiverLink && l.credit > 0 {
		l.lastUsed = now
	}
	idleAt, expiry := l.lastUsed.Add(idleLinkTimeout), l.session.conn.claims.on(l.address.path).expiry
	if l.outlivesToken() {
		expiry = idleAt.Add(idleLinkTimeout)
	}
	switch {
	case l.state == unanswered:
		l.detach(fail(condTimeout, "No session became available in time."))
	case !expiry.After(now):
		l.detach(expiredToken())
	case !idleAt.After(now):
		l.detach(fail(amqp.ErrCondDetachForced, "The link was idle for %v.", idleLinkTimeout))
	case expiry.Before(idleAt):
		l.ns.clock.set(&l.alarm, expiry, l)
	default:
		l.ns.clock.set(&l.alarm, idleAt, l)
	}
}

// detach ends a link from the broker's side.
func (l *link) detach(f *failure) { l.sendDetach(frame.Detach{Closed: true, Error: f.encode()}) }

func (s *session) onDetach(d frame.Detach) {
	// go-amqp can detach twice a link that it gave up on while attaching.
	if l := s.links[d.Handle]; l != nil {
		l.sendDetach(frame.Detach{Closed: d.Closed})
		delete(s.links, d.Handle)
	}
}

func (l *link) sendDetach(d frame.Detach) {
	if l.state == detached {
		return
	}
	if l.state == unanswered {
		// The standard refuses a link by attaching it without a terminus first.
		reply := l.reply()
		reply.Source, reply.Target = nil, nil
		l.session.send(frame.CodeAttach, reply.Fields())
	}
	d.Handle = l.request.Handle
	l.session.send(frame.CodeDetach, d.Fields())
	l.release()
}

// release forgets a link. Its messages stay locked, unless it held a session.
func (l *link) release() {
	if l.state == detached {
		return
	}
	l.session.conn.handles--
	if l.state == attached && l.queue != nil {
		l.session.conn.linkEnded()
	}
	l.state, l.incoming, l.replies = detached, nil, nil
	l.ns.clock.cancel(&l.alarm)
	if l.kind != receiverLink || l.queue == nil {
		return
	}
	l.queue.receivers, l.queue.seekers = without(l.queue.receivers, l), without(l.queue.seekers, l)
	maps.DeleteFunc(l.session.unsettled, func(_ uint32, u unsettled) bool { return u.link == l })
	if l.group != nil {
		l.group.release()
	}
}
