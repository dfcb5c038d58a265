package links

import (
	"cmp"
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/endpoint"
)

// A connection is an SDK client that may dial once.
type connection struct {
	client *azservicebus.Client
	tokens *endpoint.Tokens
	cut    context.CancelFunc
	born   time.Time
	dialed atomic.Bool
	socket atomic.Pointer[endpoint.Socket]

	// gate admits one opening link at a time. The SDK would queue them too, but on a mutex,
	// from which they could not leave for another connection.
	gate    chan struct{}
	entered time.Time // when the gate was last taken; under the pool's lock
	refs    int       // under the pool's lock
}

func (p *Pool) newConnection() (*connection, error) {
	life, cut := context.WithCancel(p.life)
	c := &connection{tokens: p.endpoint.Tokens(life), cut: cut, born: time.Now(), gate: make(chan struct{}, 1), entered: time.Now()}
	dial := func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
		if c.dialed.Swap(true) {
			return nil, spentError{}
		}
		socket, err := p.endpoint.Dial(ctx, life)
		if err != nil {
			return nil, err
		}
		c.socket.Store(socket)
		return socket.Coalesce(), nil
	}
	var err error
	if c.client, err = p.endpoint.NewClient(c.tokens, dial, &azservicebus.RetryOptions{MaxRetries: -1}); err != nil {
		cut()
		return nil, err
	}
	return c, nil
}

// spentError refuses the SDK a second dial. Being NonRetriable, it also stops the SDK's token
// refresher, which with retries off would redial without a pause.
type spentError struct{}

func (spentError) Error() string { return "the connection was lost" }
func (spentError) NonRetriable() {}

func (c *connection) unref() {
	if c.refs--; c.refs == 0 {
		c.cut()
	}
}

func (c *connection) closed() bool {
	socket := c.socket.Load()
	return socket != nil && socket.Closed()
}

func (c *connection) quiet() (since time.Duration, ever bool) {
	if socket := c.socket.Load(); socket != nil {
		return socket.Quiet()
	}
	return 0, false
}

// enter gives l a connection and holds its gate. Links share one connection, but one that is
// stuck opening does not hold up the rest: they move to a new one together and, if that sticks
// too, each to its own.
func (p *Pool) enter(l *Link) (*connection, error) {
	for stalls := 0; ; {
		c, patience, err := p.choose(stalls >= 2)
		if err != nil {
			return nil, err
		}
		entered, signedIn := false, false
		select {
		case c.gate <- struct{}{}:
			entered = true
		case <-time.After(patience):
			signedIn, err = c.tokens.Await(l.ctx) // another connection would wait for the same token
		case <-l.ctx.Done():
		}

		p.mu.Lock()
		if entered && l.ctx.Err() == nil && (p.current == c || !c.dialed.Load()) && !c.closed() {
			c.entered, l.conn = time.Now(), c
			p.mu.Unlock()
			return c, nil
		}
		switch {
		case entered:
			<-c.gate
		case signedIn:
			c.entered = time.Now()
		case time.Since(c.entered) >= p.patience():
			stalls++
			p.leave(c)
		}
		c.unref()
		p.mu.Unlock()
		if err := cmp.Or(context.Cause(l.ctx), err); err != nil {
			return nil, err
		}
	}
}

// choose returns a connection with a reference taken, and how long to wait at its gate.
func (p *Pool) choose(private bool) (c *connection, wait time.Duration, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current != nil && p.current.closed() {
		p.condemn(p.current)
	}
	if c = p.current; c == nil || private {
		if c, err = p.newConnection(); err != nil {
			return nil, 0, err
		}
		if p.current == nil {
			p.current, c.refs = c, 1
		}
	}
	c.refs++
	if len(c.gate) == 0 {
		c.entered = time.Now() // so that a gate about to be taken does not look stuck
	}
	return c, p.patience() - time.Since(c.entered), nil
}

// patience is how long an open may take before it counts as stuck.
func (p *Pool) patience() time.Duration {
	return min(max(p.timeout/10, 2*p.openTime), p.timeout/4)
}
