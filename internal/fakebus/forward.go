package fakebus

import (
	"html"
	"net/url"
	"strings"
)

// maxHops is how often a message may be forwarded.
const maxHops = 4

// forwardKey returns the key of the entity that a description names, by its
// path or its URL.
func forwardKey(target string) string { return parseAddress(html.UnescapeString(target)).entity }

// checkForwarding requires a target to exist, in this namespace.
func (ns *Namespace) checkForwarding(d description) *failure {
	for _, name := range [...]string{"ForwardTo", "ForwardDeadLetteredMessagesTo"} {
		target := d[name]
		if target == "" {
			continue
		}
		u, err := url.Parse(target)
		if err != nil || !ns.answersTo(u.Hostname()) || ns.entities[forwardKey(target)] == nil {
			return fail(condArgument, "%s names '%s', which is no entity of this namespace.", name, target)
		}
	}
	return nil
}

func (ns *Namespace) answersTo(host string) bool {
	return host == "" || host == "127.0.0.1" || host == "localhost" || strings.EqualFold(host, ns.Host())
}

// forwardsTo returns the key of the entity that gets the queue's messages, or "".
func (q *queue) forwardsTo() string {
	switch e := q.entity; q {
	case e.queue:
		return e.forwardTo
	case e.deadLetters:
		return e.forwardDeadLettersTo
	default:
		return ""
	}
}

// forward passes on the ready messages. One that the target cannot take goes to
// the transfer dead-letter queue.
func (q *queue) forward() {
	target := q.ns.entities[q.forwardsTo()]
	for m := q.ready.first(); m != nil; m = q.ready.first() {
		c, _ := parseContent(m.appendStamped(nil, false)) // the broker has just encoded it
		c.hops = m.hops + 1
		var f *failure
		switch {
		case c.hops > maxHops:
			f = fail(condOutOfRange, "The message was forwarded more than %d times.", maxHops)
		case target == nil:
			f = notFound(q.forwardsTo())
		default:
			f = target.check([]*content{c})
		}
		q.remove(m)
		if f != nil {
			m.modify(deadLetterProperties("ForwardingFailed", f.description))
			q.entity.unforwarded.add(m)
		} else if !target.isDuplicate(c) {
			target.store(c)
		}
	}
}
