package fakebus

import (
	"time"

	"github.com/Azure/go-amqp"
)

// What the service allows a connection, and a namespace.
const (
	maxTokens      = 1000 // closing a link is not known to free its token, so none is ever freed
	maxHandles     = 4999
	maxConnections = 5000

	tokenWait     = 20 * time.Second // from the open to the first token
	firstLinkWait = time.Minute
	nextLinkWait  = 5 * time.Minute // from when the last link ended; those of $cbs do not count
)

func tooManyTokens() *failure {
	return fail(amqp.ErrCondResourceLimitExceeded, "The maximum number of '%d' tokens per connection has been reached.", maxTokens)
}

func tooManyHandles() *failure {
	return fail(amqp.ErrCondResourceLimitExceeded, "Cannot allocate more handles. The maximum number of handles is %d.", maxHandles)
}

func tooManyConnections() *failure {
	return fail(amqp.ErrCondResourceLimitExceeded, "ConnectionsQuotaExceeded for the namespace.")
}

func (c *conn) linkOpened() {
	c.entityLinks++
	c.hadLink = true
	c.ns.clock.cancel(&c.alarm)
}

func (c *conn) linkEnded() {
	if c.entityLinks--; c.entityLinks == 0 {
		c.ns.clock.set(&c.alarm, c.ns.now.Add(nextLinkWait), c)
	}
}

// wake closes a connection that is not being used.
func (c *conn) wake() {
	switch firstLinkDue := c.openedAt.Add(firstLinkWait); {
	case !c.hadToken:
		c.close(fail(amqp.ErrCondConnectionForced, "No token was put within %v.", tokenWait))
	case !c.hadLink && firstLinkDue.After(c.ns.now):
		c.ns.clock.set(&c.alarm, firstLinkDue, c)
	default:
		c.close(fail(amqp.ErrCondConnectionForced, "The connection had no active links for longer than is allowed."))
	}
}
