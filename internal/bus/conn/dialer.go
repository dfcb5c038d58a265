package conn

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/gate"
)

const (
	// DefaultTimeout is how much silence ends a wait, unless the application says otherwise. It is
	// many round trips, and leaves most of a minute for the other namespace.
	DefaultTimeout = 10 * time.Second
	// MaxEntities keeps a connection under the service's 1,000 tokens, which it may never free. An
	// entity takes one, and its management node another.
	MaxEntities = 450
	// maxUsers keeps it under the service's 4,999 links, with room for each management node's two.
	maxUsers = 4000
	// maxOpening is how many links may be opening at once. It spares the service a burst of
	// thousands of tokens, and still opens 1,000 links in 16 round trips.
	maxOpening = 128
	// RefusalRedial is how old a connection must be for a refused link to retire it. The cause is
	// nearly always the entity, so a new connection is seldom worth its dial.
	RefusalRedial = 10 * time.Minute
)

// A Dialer opens links to one namespace, and shares connections among them. Work that must not wait
// behind other work, as a send must not behind a download, has a Dialer of its own.
type Dialer struct {
	// WatchIdle has even an idle connection tested, so that a link which only waits for messages
	// ends within the timeout of its going half dead. Set it before the first use.
	WatchIdle bool

	endpoint    *endpoint.Endpoint
	timeout     time.Duration
	life        context.Context
	cut         context.CancelFunc
	running     *gate.Gate // counts goroutines
	opening     chan struct{}
	uploadGrace atomic.Pointer[uploadGrace]

	mu     sync.Mutex
	conns  []*conn
	owners int
	// refused is the latest connection that failed to open. It is not nil while holdOff is active.
	refused *conn
	holdOff HoldOff
	// connected is closed when the next dial succeeds. It is nil unless that is awaited.
	connected chan struct{}
	waiting   atomic.Int64 // how many are in AwaitRetry while dials are refused
}

// NewDialer does no I/O. Its connections are cut when life ends, or at Close.
func NewDialer(life context.Context, e *endpoint.Endpoint, timeout time.Duration) *Dialer {
	d := &Dialer{endpoint: e, timeout: timeout, running: gate.New(), opening: make(chan struct{}, maxOpening)}
	d.life, d.cut = context.WithCancel(life)
	return d
}

// Endpoint is the namespace.
func (d *Dialer) Endpoint() *endpoint.Endpoint { return d.endpoint }

// Timeout is how much silence ends a wait.
func (d *Dialer) Timeout() time.Duration { return d.timeout }

// Close cuts every connection, and waits for their goroutines.
func (d *Dialer) Close() {
	d.cut()
	d.running.Shut(errClosed)
	<-d.running.Empty()
}

// spawn runs f in the background. After Close it reports false instead, as everything has ended with life.
func (d *Dialer) spawn(f func()) bool {
	if d.running.Enter() != nil {
		return false
	}
	go func() {
		defer d.running.Leave()
		f()
	}()
	return true
}

// Connect returns once there is a connection that has put a token for the entity. With no entity it
// only connects. Nothing else needs it to be called first.
func (d *Dialer) Connect(ctx context.Context, entity string) error {
	c := d.use(entity)
	defer c.release()
	err := c.awaitReady(ctx)
	if err == nil && entity != "" {
		_, err = c.putToken(ctx, entity)
	}
	if err != nil {
		return c.retireIfSuspect(c.explainOpen(err, entity))
	}
	return nil
}

// use returns a connection for an entity, which may still be dialling, and which stays open until
// release. It prefers one that has the entity's tokens. When it is too soon to dial again, it returns
// the one that was refused, on which everything fails at once.
func (d *Dialer) use(entity string) *conn {
	key := names.Key(entity)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.removeEnded()
	i := slices.IndexFunc(d.conns, func(c *conn) bool {
		_, known := c.entities[key]
		return known && !c.retired && c.users < maxUsers
	})
	if i < 0 {
		i = slices.IndexFunc(d.conns, (*conn).hasRoom)
	}
	var c *conn
	switch {
	case i >= 0:
		c = d.conns[i]
	case d.holdOff.Active():
		c = d.refused
	default:
		c = newConn(d)
		d.conns = append(d.conns, c)
	}
	c.entities[key] = struct{}{}
	c.users++
	return c
}

// useBeside is use, but returns c if that has room, even if it is retired.
func (c *conn) useBeside(entity string) *conn {
	d, key := c.dialer, names.Key(entity)
	d.mu.Lock()
	_, known := c.entities[key]
	fits := c.users < maxUsers && (known || len(c.entities) < MaxEntities)
	if fits {
		c.entities[key] = struct{}{}
		c.users++
	}
	d.mu.Unlock()
	if fits {
		return c
	}
	return d.use(entity)
}

// removeEnded is called under the lock. It notes the refusals among the connections that it removes.
func (d *Dialer) removeEnded() {
	open := d.conns[:0]
	for _, c := range d.conns {
		switch {
		case c.life.Err() == nil:
			open = append(open, c)
		case c.refused():
			d.refused = c
			d.holdOff.NoteRefused(c.dialled)
		}
	}
	clear(d.conns[len(open):])
	d.conns = open
}

func (d *Dialer) noteConnected() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refused, d.holdOff = nil, HoldOff{}
	if d.connected != nil {
		close(d.connected)
		d.connected = nil
	}
}

// AwaitRetry is the pause of one who keeps a link open, and has failed to. If dials are being refused,
// it lasts until another is allowed, but ends as soon as anybody's succeeds. Those who wait together
// then divide the pause by their number: they share each dial, so it costs little to notice the end soon.
func (d *Dialer) AwaitRetry(ctx context.Context, pause time.Duration) {
	d.mu.Lock()
	d.removeEnded()
	if d.refused != nil {
		if d.connected == nil {
			d.connected = make(chan struct{})
		}
		pause /= time.Duration(d.waiting.Add(1))
		defer d.waiting.Add(-1)
	}
	connected, pause := d.connected, max(pause, time.Until(d.holdOff.until))
	d.mu.Unlock()
	select {
	case <-time.After(pause):
	case <-connected:
	case <-ctx.Done():
	}
}

// AllowDial lets the next link dial, even if a dial has just been refused.
func (d *Dialer) AllowDial() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.removeEnded()
	d.holdOff.Lift()
}

func (c *conn) hasRoom() bool {
	return !c.retired && len(c.entities) < MaxEntities && c.users < maxUsers
}

func (c *conn) retain() {
	c.dialer.mu.Lock()
	defer c.dialer.mu.Unlock()
	c.users++
}

func (c *conn) release() {
	c.dialer.mu.Lock()
	defer c.dialer.mu.Unlock()
	c.users--
	c.closeIfUnused()
}

func (c *conn) closeIfUnused() {
	if c.users == 0 && !c.hasRoom() {
		c.end(errClosed)
	}
}

// retireIfSuspect is the rule for reconnecting, and sees every failure on the connection.
//
// A connection that has ended is replaced at its next use, unless dials are being refused: see
// [HoldOff]. One that is up may still lead to a host that is closing down, or that the namespace's
// name has left, and only its errors show that. So those retire it: its links go on, and new ones go
// to a new connection. Its age bounds the dials.
func (c *conn) retireIfSuspect(failed *failure.Error) *failure.Error {
	kind := failed.Kind
	hostClosing := kind == failure.Dropped && failure.Condition(failed) == amqp.ErrCondNotAllowed
	hostInTrouble := kind == failure.Failed || kind == failure.TimedOut || kind == failure.Dropped && failed.Opening
	linkRefused := failed.Opening && (kind == failure.Missing || kind == failure.Denied || kind == failure.Blocked)
	var age time.Duration
	switch {
	case hostClosing:
	case hostInTrouble:
		age = c.dialer.timeout
	case linkRefused:
		age = RefusalRedial
	default:
		return failed
	}
	if time.Since(c.dialled) >= age {
		c.dialer.retire(func(other *conn) bool { return other == c })
	}
	return failed
}

// Redial sends new links to connections that are dialled after since.
func (d *Dialer) Redial(since time.Time) {
	d.retire(func(c *conn) bool { return !c.dialled.After(since) })
}

// Share notes one of several owners, who must call leave. The last to leave cuts the connections,
// and the next to come dials again.
func (d *Dialer) Share() (leave func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.owners++
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.owners--; d.owners == 0 {
			for _, c := range d.conns {
				c.end(errClosed)
			}
		}
	}
}

func (d *Dialer) retire(chosen func(*conn) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range d.conns {
		if chosen(c) {
			c.retired = true
			c.closeIfUnused()
		}
	}
}

// closeQuiet follows the loss of a connection to silence. Connections tend to go half dead together,
// and each that is idle would cost its next user a timeout to find out.
func (d *Dialer) closeQuiet() {
	d.mu.Lock()
	all := slices.Clone(d.conns)
	d.mu.Unlock()
	for _, c := range all {
		if c.idle() && time.Since(c.when(&c.heard)) >= d.timeout {
			c.end(errClosed)
		}
	}
}
