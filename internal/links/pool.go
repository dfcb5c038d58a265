// Package links keeps the SDK senders of one namespace and makes single attempts through them.
//
// The SDK's retries hide the errors that must be judged, and without them it never reconnects.
// So a client here lives for one connection and a sender for one link, with retries off, and the
// pool replaces whichever fails.
package links

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
)

// DefaultTimeout is how long an attempt waits unless it is told.
const DefaultTimeout = 10 * time.Second

// A Pool opens links on demand, and closes the least recently used beyond its capacity.
type Pool struct {
	endpoint *endpoint.Endpoint
	timeout  time.Duration
	capacity int
	life     context.Context
	owners   sync.WaitGroup
	workers  workers
	buffers  buffers
	spare    sync.Pool // of *attempt

	mu       sync.Mutex
	links    map[string]*Link
	recent   list.List   // of *Link, the most recently used first
	current  *connection // where new links go; nil if there is none
	progress time.Time   // when an open last ended of itself
	openTime time.Duration
	standard bool              // the namespace has shown the one limit of Basic and Standard
	limits   map[string]Limits // Premium's, which are set for each entity
}

// NewPool returns a pool that works until life ends, and gives each attempt timeout.
func NewPool(life context.Context, e *endpoint.Endpoint, timeout time.Duration, capacity int) *Pool {
	return &Pool{
		endpoint: e, timeout: timeout, capacity: capacity, life: life,
		links: map[string]*Link{}, limits: map[string]Limits{},
	}
}

// Endpoint is the namespace that the pool's links go to.
func (p *Pool) Endpoint() *endpoint.Endpoint { return p.endpoint }

// Wait returns once life has ended and every link is closed.
func (p *Pool) Wait() {
	<-p.life.Done()
	p.mu.Lock() // an acquire that saw life go on has now added its owner
	p.current = nil
	p.mu.Unlock()
	p.owners.Wait()
	p.workers.stop()
}

// Limits returns an entity's size limits as last seen. If they have not been, Batch is the least
// of any tier's.
func (p *Pool) Limits(entity string) (limits Limits, known bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.standard {
		return Limits{Message: message.StandardSize, Batch: message.StandardSize}, true
	}
	if limits, known = p.limits[names.Key(entity)]; !known {
		limits.Batch = message.StandardSize
	}
	return limits, known
}

func (p *Pool) remember(key string, limits Limits) {
	const most = 1 << 14
	p.standard = limits.Message == message.StandardSize
	if p.standard || len(p.limits) >= most {
		clear(p.limits)
	}
	if !p.standard && limits.Message > 0 {
		p.limits[key] = limits
	}
}

// acquire returns the entity's link, which may still be opening, for one use.
func (p *Pool) acquire(entity string) (l *Link, warm bool, err error) {
	key := names.Key(entity)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		return nil, false, failure.Abandon(context.Cause(p.life))
	}
	if l = p.links[key]; l != nil && l.sender != nil && (l.conn.closed() || l.idle()) {
		p.retire(l)
		l = nil
	}
	if l == nil {
		p.evict()
		l = newLink(p, entity, key)
		p.links[key], l.place = l, p.recent.PushFront(l)
		p.owners.Go(l.own)
	}
	l.users++
	p.recent.MoveToFront(l.place)
	return l, l.sender != nil, nil
}

func (p *Pool) evict() {
	for place := p.recent.Back(); place != nil && len(p.links) >= p.capacity; {
		l := place.Value.(*Link)
		place = place.Prev()
		// Cutting the SDK off while it opens a link can leave its connection unusable.
		if l.users == 0 && (l.sender != nil || l.conn == nil) {
			p.retire(l)
		}
	}
}

// release ends one use of l. With discard, nobody else is given the link.
func (p *Pool) release(l *Link, discard bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l.users--
	if discard || l.place == nil {
		p.retire(l)
	}
}

var errRetired = failure.Abandon(errors.New("the link was closed"))

// retire stops handing l out, and ends it once its users have finished.
func (p *Pool) retire(l *Link) {
	if l.place != nil {
		p.recent.Remove(l.place)
		delete(p.links, l.key)
		l.place = nil
	}
	if l.users == 0 {
		l.end(errRetired)
		l.markUnused()
	}
}

// fail ends l at once, for all its users.
func (p *Pool) fail(l *Link, cause *failure.Error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A connection that still carries other traffic is sound, and only this entity is stuck.
	if l.ctx.Err() == nil && l.conn != nil && cause.Kind == failure.TimedOut && p.silent(l.conn) {
		// Connections tend to go half dead together, and each would cost a timeout to find out.
		defer p.condemnEach(p.silent)
	}
	l.end(cause)
	p.retire(l)
}

func (p *Pool) silent(c *connection) bool {
	quiet, _ := c.quiet()
	return quiet >= p.timeout/4
}

// condemn retires all of a connection's links. Sends in flight on it are left to finish.
func (p *Pool) condemn(c *connection) {
	p.condemnEach(func(other *connection) bool { return other == c })
}

func (p *Pool) condemnEach(bad func(*connection) bool) {
	if p.current != nil && bad(p.current) {
		p.leave(p.current)
	}
	for _, l := range p.links {
		if l.sender != nil && bad(l.conn) {
			p.retire(l)
		}
	}
}

// Redial makes the entity's next call open a new link, on a connection dialled after since. It is
// for an entity that keeps failing: its name may have moved to another host, while the old one
// goes on answering errors. Calls in flight and other entities' links are left alone.
func (p *Pool) Redial(entity string, since time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c := p.current; c != nil && !c.born.After(since) {
		p.leave(c)
	}
	if l := p.links[names.Key(entity)]; l != nil && l.sender != nil && !l.conn.born.After(since) {
		p.retire(l)
	}
}

// avoid keeps new links off the connection of l.
func (p *Pool) avoid(l *Link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l.conn != nil {
		p.leave(l.conn)
	}
}

// leave sends new links elsewhere than c, which closes with the last of its own.
func (p *Pool) leave(c *connection) {
	if p.current == c {
		p.current = nil
		c.unref()
	}
}
