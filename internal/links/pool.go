// Package links keeps a sending link for each entity of one namespace, and makes single attempts
// through them. An attempt goes on after its caller has left, so that its result still counts.
package links

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/conn"
	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
)

const (
	// DefaultTimeout is how long an attempt waits unless it is told.
	DefaultTimeout = conn.DefaultTimeout
	// maxIdle is when the service detaches a link that has carried nothing.
	maxIdle = 10 * time.Minute
)

// A Pool opens links on demand, and closes the least recently used beyond its capacity.
type Pool struct {
	dialer   *conn.Dialer
	capacity int
	life     context.Context
	tasks    sync.WaitGroup
	spare    sync.Pool // of *attempt

	mu       sync.Mutex
	links    map[string]*Link
	recent   list.List         // of *Link, the most recently used first
	standard bool              // the namespace has shown the one limit of Basic and Standard
	limits   map[string]Limits // Premium's, which are set for each entity
}

// A Link is an entity's sending link, from when it begins to open.
type Link struct {
	key    string
	close  context.CancelFunc
	opened chan struct{} // closed once sender and limits, or else failed, are set

	// Under the pool's lock.
	sender *conn.Sender
	limits Limits
	failed *failure.Error
	place  *list.Element // nil once it is no longer handed out
	users  int
	used   time.Time
	orphan func(error) // takes the result of the open for the last caller that left before it
}

// NewPool returns a pool that works until life ends, and gives each attempt timeout.
func NewPool(life context.Context, e *endpoint.Endpoint, timeout time.Duration, capacity int) *Pool {
	return &Pool{
		dialer: conn.NewDialer(life, e, timeout), capacity: capacity, life: life,
		links: map[string]*Link{}, limits: map[string]Limits{},
	}
}

// Endpoint is the namespace that the pool's links go to.
func (p *Pool) Endpoint() *endpoint.Endpoint { return p.dialer.Endpoint() }

// Wait returns once life has ended and every link is closed.
func (p *Pool) Wait() {
	<-p.life.Done()
	p.mu.Lock() // whoever saw life go on has now added its task
	clear(p.links)
	p.mu.Unlock()
	p.tasks.Wait()
	p.dialer.Close()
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
func (p *Pool) acquire(entity string) (l *Link, warm bool, failed *failure.Error) {
	key, now := names.Key(entity), time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		return nil, false, failure.Abandon(context.Cause(p.life))
	}
	// A link that the service has detached as idle may also have limits that are out of date.
	if l = p.links[key]; l != nil && l.sender != nil && (l.sender.Ended() || l.users == 0 && now.Sub(l.used) >= maxIdle) {
		p.discard(l)
		l = nil
	}
	if l == nil {
		p.evict()
		l = p.open(entity, key)
	}
	l.users++
	l.used = now
	p.recent.MoveToFront(l.place)
	return l, l.sender != nil, nil
}

// open adds a link, and opens it in the background.
func (p *Pool) open(entity, key string) *Link {
	life, cancel := context.WithCancel(p.life)
	l := &Link{key: key, close: cancel, opened: make(chan struct{})}
	p.links[key], l.place = l, p.recent.PushFront(l)
	p.tasks.Go(func() {
		sender, err := p.dialer.OpenSender(life, entity)
		p.mu.Lock()
		defer p.mu.Unlock()
		defer close(l.opened)
		if err != nil {
			l.failed = failure.Judge(err)
			l.setOrphan(nil, l.failed)
			p.discard(l)
			return
		}
		l.sender, l.limits = sender, limitsOf(sender)
		l.setOrphan(nil, errLeft)
		p.remember(key, l.limits)
	})
	return l
}

// setOrphan gives the present orphan its result. It is called under the pool's lock.
func (l *Link) setOrphan(next func(error), result error) {
	if l.orphan != nil {
		l.orphan(result)
	}
	l.orphan = next
}

func (p *Pool) evict() {
	for place := p.recent.Back(); place != nil && len(p.links) >= p.capacity; {
		l := place.Value.(*Link)
		place = place.Prev()
		if l.users == 0 {
			p.discard(l)
		}
	}
}

// release ends one use of l. Unless it is still sound, nobody else is given it.
func (p *Pool) release(l *Link, sound bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l.users--
	if !sound || l.place == nil {
		p.discard(l)
	}
}

// discard stops handing l out, and closes it once its users have finished.
func (p *Pool) discard(l *Link) {
	if l.place != nil {
		p.recent.Remove(l.place)
		delete(p.links, l.key)
		l.place = nil
	}
	if l.users == 0 {
		l.close()
	}
}

// Redial makes the entity's next call open a new link, on a connection dialled after since. It is
// for an entity whose name may have moved to another host. Calls in flight and other entities'
// links are left alone.
func (p *Pool) Redial(entity string, since time.Time) {
	p.dialer.Redial(since)
	p.mu.Lock()
	defer p.mu.Unlock()
	if l := p.links[names.Key(entity)]; l != nil && l.sender != nil && !l.sender.Dialled().After(since) {
		p.discard(l)
	}
}
