package conn

import (
	"context"
	"sync"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// minRefresh is the shortest pause between tries to renew a token. Halving what is left of its life
	// would otherwise end in a burst of tries.
	minRefresh = 30 * time.Second
	// slowOpenShare divides the timeout to give the time after which an open is slow: by default 250 ms,
	// which is two round trips to a distant region.
	slowOpenShare = 40
)

// A baseLink is what senders, receivers and nodes have in common. Each has an AMQP session to itself:
// ending that is the only way to take back an attach that gets no answer, and go-amqp ends a session
// over a late answer for a link that has gone.
type baseLink struct {
	conn   *conn
	entity string // empty for $cbs
	name   string
	life   context.Context // ends with the reason why the link did
	end    context.CancelCauseFunc
	closed chan struct{} // the peer has been told of the end, or cannot be

	roundTrip time.Duration
}

// An opening tells how to open a link.
type opening struct {
	audience string        // the path that needs a token; empty if none does
	wait     time.Duration // how long the peer may hold the attach back
	// mayBeWrong is set where amqp:not-allowed can mean the wrong kind of link for the entity.
	mayBeWrong bool
	// attach returns what detaches the link, or nil if ending its session is enough.
	attach func(*amqp.Session) (detach func(context.Context) error, err error)
}

func (c *conn) newLink(entity string) *baseLink {
	l := &baseLink{conn: c, entity: entity, closed: make(chan struct{})}
	l.life, l.end = context.WithCancelCause(c.life)
	return l
}

// newLink returns a link that ends with life, and then releases c, which the caller has got from use.
func (d *Dialer) newLink(life context.Context, c *conn, entity string) *baseLink {
	l := c.newLink(entity)
	stop := context.AfterFunc(life, func() { l.end(failure.Abandon(context.Cause(life))) })
	d.spawn(func() {
		select {
		case <-l.closed:
		case <-c.life.Done():
		}
		stop()
		c.release()
	})
	return l
}

// open takes two round trips on a connection that is up: the token and the session's begin go
// together, and the attach follows. After an error the link has ended.
func (l *baseLink) open(o opening) *failure.Error {
	opened := make(chan error, 1)
	l.conn.dialer.spawn(func() { l.run(o, opened) })
	var err error
	select {
	case err = <-opened:
	case <-l.life.Done():
		err = causeOf(l.life)
	}
	if err == nil {
		return nil
	}
	failed := l.conn.explainOpen(err, l.entity)
	if failure.Condition(failed) == amqp.ErrCondNotAllowed && !o.mayBeWrong { // then something is closing
		failed.Kind = failure.Dropped
	}
	l.end(failed)
	return failed
}

// run is the link's whole life.
func (l *baseLink) run(o opening, opened chan<- error) {
	c := l.conn
	markClosed := sync.OnceFunc(func() { close(l.closed) })
	defer markClosed()
	done, err := l.awaitSlot(o)
	if err != nil {
		opened <- err
		return
	}
	var session *amqp.Session
	var notBegun error
	begun := make(chan struct{})
	c.dialer.spawn(func() {
		asked := time.Now()
		session, notBegun = c.amqp.NewSession(context.Background(), nil)
		l.roundTrip = time.Since(asked)
		close(begun)
	})

	var expires time.Time
	var detach func(context.Context) error
	if o.audience != "" {
		expires, err = c.putToken(l.life, o.audience)
	}
	if err == nil {
		err = c.await(l.life, 0, func() error {
			<-begun
			return notBegun
		})
	}
	if err == nil {
		err = c.await(l.life, o.wait, func() (err error) {
			detach, err = o.attach(session)
			return err
		})
	}
	done()
	opened <- err
	if err == nil {
		l.stayAuthorized(o.audience, expires)
	}
	<-l.life.Done()

	if c.life.Err() != nil {
		return
	}
	if err == nil && detach != nil {
		_ = c.await(c.life, 0, func() error { return detach(context.Background()) }) // the session's end follows
		markClosed()
	}
	err = c.await(c.life, 0, func() error {
		<-begun
		if notBegun == nil {
			_ = session.Close(context.Background()) // it reports why the session had ended
		}
		return nil
	})
	if err != nil { // only the connection's end now frees go-amqp's goroutines
		_ = c.retireIfSuspect(failure.Judge(err)) // nobody waits for this error
	}
}

// awaitSlot waits for the connection, and for a place among the links that are opening. A link that
// is slow to open gives its place up, so that stuck entities do not hold up the others.
func (l *baseLink) awaitSlot(o opening) (done func(), err error) {
	d := l.conn.dialer
	if err := l.conn.awaitReady(l.life); err != nil || o.audience == "" { // the others wait for $cbs
		return func() {}, err
	}
	select {
	case d.opening <- struct{}{}:
	case <-l.life.Done():
		return nil, causeOf(l.life)
	}
	leave := func() { <-d.opening }
	slow := time.AfterFunc(min(d.timeout, DefaultTimeout)/slowOpenShare, leave)
	return func() {
		if slow.Stop() {
			leave()
		}
	}, nil
}

// putToken lets links attach to path, and tells until when. That is zero for a token that cannot be renewed.
func (c *conn) putToken(ctx context.Context, path string) (expires time.Time, err error) {
	claim, err := c.dialer.endpoint.Claim(ctx, path)
	if ctx.Err() != nil {
		return expires, causeOf(ctx)
	} else if err != nil {
		return expires, err
	}
	_, err = c.request(ctx, claimsAddress, "", claim.Request(), 0)
	return claim.Expires, err
}

// stayAuthorized renews the token at half its life, until the link ends. If it cannot, the service
// detaches the link when the token runs out, and that is the error that the link's user sees.
func (l *baseLink) stayAuthorized(audience string, expires time.Time) {
	for time.Now().Before(expires) && failure.Wait(l.life, max(time.Until(expires)/2, minRefresh)) {
		if renewed, err := l.conn.putToken(l.life, audience); err == nil {
			expires = renewed
		}
	}
}

// explain judges an error of the link's. One that only follows from the link's end gives way to the
// reason for that.
func (l *baseLink) explain(err error) *failure.Error {
	if l.life.Err() != nil {
		return causeOf(l.life)
	}
	return l.conn.explain(err, l.entity)
}

func (c *conn) explain(err error, entity string) *failure.Error {
	return c.retireIfSuspect(c.judge(err, entity))
}

func (c *conn) explainOpen(err error, entity string) *failure.Error {
	failed := c.judge(err, entity)
	failed.Opening = true
	return failed
}

func (c *conn) judge(err error, entity string) *failure.Error {
	if failure.LostConnection(err) { // at once, or the next try could be given this connection
		c.fail(err)
	}
	if c.life.Err() != nil {
		err = causeOf(c.life)
	}
	return c.dialer.endpoint.Explain(err, entity)
}

// timeOut ends a link that has been silent.
func (l *baseLink) timeOut() { l.end(l.conn.retireIfSuspect(l.conn.timedOut())) }

// Close ends the link. It returns once the peer has been told, or ctx has ended.
func (l *baseLink) Close(ctx context.Context) error {
	l.end(errStopped)
	select {
	case <-l.closed:
	case <-l.conn.life.Done():
	case <-ctx.Done():
		return causeOf(ctx)
	}
	return nil
}

// Ended reports whether the link is known to have ended.
func (l *baseLink) Ended() bool { return l.life.Err() != nil }

// Done is closed when Ended becomes true.
func (l *baseLink) Done() <-chan struct{} { return l.life.Done() }

// Lost reports whether the link's connection has ended.
func (l *baseLink) Lost() bool { return l.conn.life.Err() != nil || l.conn.amqp.Err() != nil }

// Retired reports whether new links avoid this one's connection.
func (l *baseLink) Retired() bool {
	l.conn.dialer.mu.Lock()
	defer l.conn.dialer.mu.Unlock()
	return l.conn.retired
}

// Dialled is when the link's connection was.
func (l *baseLink) Dialled() time.Time { return l.conn.dialled }

// RoundTrip is how long the peer took to answer when the link was opened, before any wait for its entity.
func (l *baseLink) RoundTrip() time.Duration { return l.roundTrip }

// Heard is when anything but a heartbeat last came on the link's connection.
func (l *baseLink) Heard() time.Time { return l.conn.when(&l.conn.heard) }

// AwaitManagement opens the links that Manage needs, and returns once a request would leave at once.
func (l *baseLink) AwaitManagement(ctx context.Context) error {
	if err := l.conn.ensureNode(managementAddress(l.entity), l.entity).awaitOpen(ctx); err != nil {
		return l.conn.explain(err, l.entity)
	}
	return nil
}

// Manage makes a request of the entity's management node, on the link's own connection, as requests
// about a Service Bus session must be. Naming the link keeps the service from taking it for idle.
func (l *baseLink) Manage(ctx context.Context, r Request) (map[string]any, error) {
	l.conn.retain()
	defer l.conn.release()
	return l.conn.manage(ctx, l.entity, l.name, r)
}
