// Package links keeps a sending link for each entity of one namespace, and makes single attempts
// through them. An attempt goes on after its caller has left, so that its result still counts.
package links

import (
	"cmp"
	"container/list"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
)

const (
	// DefaultTimeout is how long an attempt waits unless it is told.
	DefaultTimeout = conn.DefaultTimeout
	// maxIdle is when the service detaches a link that has carried nothing.
	maxIdle = 10 * time.Minute
	// maxRetired is how many retired connections may stay open for a few links each. With two, one
	// outage and the fail-back after it move no link.
	maxRetired = 2
	// maxRemembered bounds the entities whose limits or refusals are kept. It is over the 10,000 that a
	// Standard namespace can have, so that only a stream of made-up names reaches it.
	maxRemembered = 1 << 14
)

// A Pool opens links on demand. It closes those that are idle, and the least recently used beyond its capacity.
type Pool struct {
	dialer   *conn.Dialer
	capacity int
	life     context.Context
	tasks    sync.WaitGroup

	mu       sync.Mutex
	links    map[string]*SendLink
	recent   list.List         // of *SendLink, the most recently used first
	dialled  time.Time         // when the newest connection that has had a link was
	standard bool              // the namespace has shown the one limit of Basic and Standard
	limits   map[string]Limits // Premium's, which are set for each entity
	refusals map[string]refusal
	served   *SendLink // the last on which an entity served a call, while it is handed out
	servedAt time.Time
}

// A SendLink is an entity's sending link, from when it begins to open. It is in the pool's links and recent
// exactly while element is set, and the pool closes it only when it is in neither and has no users.
type SendLink struct {
	key    string
	close  context.CancelFunc
	opened chan struct{} // closed once sender and limits, or else failed, are set

	// Under the pool's lock.
	sender     *conn.Sender
	limits     Limits
	failed     *failure.Error
	element    *list.Element // nil once it is no longer handed out
	users      int
	used       time.Time
	moving     bool        // it is to close as soon as it has no users
	lateCaller func(error) // takes the result of the open for the last caller that left before it
}

// NewPool returns a pool that works until life ends, and gives each attempt timeout.
func NewPool(life context.Context, e *endpoint.Endpoint, timeout time.Duration, capacity int) *Pool {
	return &Pool{
		dialer: conn.NewDialer(life, e, timeout), capacity: capacity, life: life,
		links: map[string]*SendLink{}, limits: map[string]Limits{}, refusals: map[string]refusal{},
	}
}

// Endpoint is the namespace that the pool's links go to.
func (p *Pool) Endpoint() *endpoint.Endpoint { return p.dialer.Endpoint() }

// Dialer opens other kinds of link on the connections of the pool.
func (p *Pool) Dialer() *conn.Dialer { return p.dialer }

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
	p.standard = limits.Message == message.StandardSize
	if p.standard || len(p.limits) >= maxRemembered {
		clear(p.limits)
	}
	if !p.standard && limits.Message > 0 {
		p.limits[key] = limits
	}
}

// acquire returns the entity's link, which may still be opening, for one use.
func (p *Pool) acquire(entity string, pacing Pacing) (l *SendLink, wasOpen bool, failed *failure.Error) {
	key := names.Key(entity)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		return nil, false, failure.Abandon(context.Cause(p.life))
	}
	if l = p.links[key]; l != nil && l.sender != nil && l.expired() {
		p.discard(l)
		l = nil
	}
	if l == nil {
		if r := p.refusals[key]; pacing == PaceDialsAndAttaches && r.Active() {
			return nil, false, r.cause
		}
		if pacing == Unpaced {
			p.dialer.AllowDial()
		}
		p.evict()
		l = p.open(entity, key)
	}
	l.users++
	l.used = time.Now()
	p.recent.MoveToFront(l.element)
	return l, l.sender != nil, nil
}

// open adds a link, and opens it in the background.
func (p *Pool) open(entity, key string) *SendLink {
	life, cancel := context.WithCancel(p.life)
	l := &SendLink{key: key, close: cancel, opened: make(chan struct{})}
	p.links[key], l.element = l, p.recent.PushFront(l)
	p.tasks.Go(func() {
		begun := time.Now()
		sender, err := p.dialer.OpenSender(life, entity)
		p.noteOpened(l, sender, err, begun)
		if err == nil {
			p.discardWhenExpired(l)
		}
	})
	return l
}

func (p *Pool) noteOpened(l *SendLink, sender *conn.Sender, err error, begun time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	defer close(l.opened)
	if err != nil {
		l.failed = failure.Judge(err)
		l.replaceLateCaller(nil, l.failed)
		p.noteRefusal(l, l.failed, begun)
		p.discard(l)
		return
	}
	l.sender, l.limits = sender, limitsOf(sender)
	l.replaceLateCaller(nil, errLeft)
	p.remember(l.key, l.limits)
	if sender.Dialled().After(p.dialled) {
		p.dialled = sender.Dialled()
		p.consolidate()
	}
}

// expired reports whether an open link has ended, or has been idle for so long that the service has
// detached it. Its limits may then be out of date too.
func (l *SendLink) expired() bool {
	longIdle := l.users == 0 && time.Since(l.used) >= maxIdle
	return l.sender.Ended() || longIdle
}

// discardWhenExpired does not leave that to the entity's next call, which may never come: until then
// the link would renew its token, and hold its whole connection open or in memory.
func (p *Pool) discardWhenExpired(l *SendLink) {
	for expired := false; !expired; {
		select {
		case <-l.sender.Done():
		case <-time.After(maxIdle):
		}
		p.mu.Lock()
		if expired = l.expired(); expired {
			p.discard(l)
		}
		p.mu.Unlock()
	}
}

// consolidate follows each new connection. Links stay on one that is retired, so a process whose
// entities fail back one by one would end up with a connection for each, of the 5,000 that a
// namespace takes. Those that have the fewest links give them up, each between two uses, so that no
// transfer overtakes another.
func (p *Pool) consolidate() {
	retired := map[time.Time][]*SendLink{} // by when their connection was dialled
	for _, l := range p.links {
		if l.sender != nil && l.sender.Retired() {
			retired[l.sender.Dialled()] = append(retired[l.sender.Dialled()], l)
		}
	}
	fullestFirst := slices.SortedFunc(maps.Keys(retired), func(a, b time.Time) int {
		return cmp.Or(len(retired[b])-len(retired[a]), b.Compare(a))
	})
	kept := min(len(retired), maxRetired+len(p.links)/conn.MaxEntities)
	for _, dialled := range fullestFirst[kept:] {
		for _, l := range retired[dialled] {
			l.moving = true
			if l.users == 0 {
				p.discard(l)
			}
		}
	}
}

// replaceLateCaller gives the present late caller its result. It is called under the pool's lock.
func (l *SendLink) replaceLateCaller(next func(error), result error) {
	if l.lateCaller != nil {
		l.lateCaller(result)
	}
	l.lateCaller = next
}

func (p *Pool) evict() {
	for element := p.recent.Back(); element != nil && len(p.links) >= p.capacity; {
		l := element.Value.(*SendLink)
		element = element.Prev()
		if l.users == 0 {
			p.discard(l)
		}
	}
}

// release ends one use of l. failed is nil only if the entity has served a call on it.
func (p *Pool) release(l *SendLink, failed *failure.Error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	l.users--
	if failed == nil {
		delete(p.refusals, l.key)
		p.served, p.servedAt = l, l.used
	} else {
		p.noteRefusal(l, failed, time.Now())
	}
	broken := failed != nil && !leavesLinkUsable(failed)
	freeToMove := l.moving && l.users == 0
	if broken || freeToMove || l.element == nil {
		p.discard(l)
	}
}

// discard stops handing l out, and closes it once its users have finished.
func (p *Pool) discard(l *SendLink) {
	if l.element != nil {
		p.recent.Remove(l.element)
		delete(p.links, l.key)
		l.element = nil
	}
	if p.served == l {
		p.served = nil
	}
	if l.users == 0 {
		l.close()
	}
}

// ServedSince returns an open link on which an entity has served a call since t, or nil.
func (p *Pool) ServedSince(t time.Time) *conn.Sender {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.served == nil || p.servedAt.Before(t) {
		return nil
	}
	return p.served.sender
}

// Redial makes the entity's next call open a new link, on a connection dialled after since. It is
// for an entity whose name may have moved to another host. Calls in flight and other entities'
// links are left alone.
func (p *Pool) Redial(entity string, since time.Time) {
	p.dialer.Redial(since)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dialer.AllowDial()
	delete(p.refusals, names.Key(entity))
	if l := p.links[names.Key(entity)]; l != nil && l.sender != nil && !l.sender.Dialled().After(since) {
		p.discard(l)
	}
}
