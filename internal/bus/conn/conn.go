// Package conn is the one way in which pairedns speaks AMQP to a namespace. Sends, pings, checks,
// the syphon, the Receiver and the command all open their links through a [Dialer].
//
//   - dialer.go decides which connection a link goes on, and when to dial a new one. holdoff.go
//     keeps it from repeating a dial that has just been refused.
//   - silence.go decides when waiting for an answer ends.
//   - link.go opens a link, keeps its token fresh and closes it; sender.go, receiver.go and node.go
//     are the three kinds.
//   - read.go and write.go stand between go-amqp and the socket.
//
// No caller's context reaches a go-amqp call that writes. It would make the deadline that of the
// shared socket, could leave half a message on a link, and can block for good if it ends together
// with the connection. Such calls run on goroutines of their own, and end with their link.
//
// Every error from this package is a *failure.Error.
package conn

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/failure"
)

var (
	errClosed  = &failure.Error{Kind: failure.Dropped, Err: errors.New("the connection was closed")}
	errStopped = failure.Abandon(errors.New("the link was closed"))
)

// A conn is one AMQP connection. It is dialled once, and its life ends with the reason for that.
// Once it is full or retired, it ends with its last user.
type conn struct {
	dialer  *Dialer
	dialled time.Time
	life    context.Context
	end     context.CancelCauseFunc

	ready chan struct{} // closed once amqp is set
	amqp  *amqp.Conn

	traffic
	silence

	nodesMu sync.Mutex
	nodes   map[string]*node // by address

	// Under the dialer's lock.
	entities map[string]struct{} // those that have been given tokens
	users    int
	retired  bool
}

func newConn(d *Dialer) *conn {
	c := &conn{
		dialer: d, dialled: time.Now(), ready: make(chan struct{}),
		nodes: map[string]*node{}, entities: map[string]struct{}{},
	}
	c.life, c.end = context.WithCancelCause(d.life)
	c.traffic.dialled, c.waits = c.dialled, map[*wait]struct{}{}
	d.spawn(c.run)
	return c
}

func (c *conn) run() {
	defer c.stopReviews()
	if err := c.open(); err != nil {
		c.fail(err)
		return
	}
	c.dialer.noteConnected()
	c.dialer.endpoint.Connections.NoteOpened()
	close(c.ready)
	c.ensureNode(claimsAddress, "") // every link will need it
	<-c.amqp.Done()                 // the end of life cuts the socket
	c.fail(cmp.Or[error](c.amqp.Err(), errClosed))
}

func (c *conn) open() error {
	e := c.dialer.endpoint
	// The service drops a connection that puts no token within 20 s, and a credential may take longer.
	if _, err := e.Claim(c.life, ""); err != nil {
		return err
	}
	c.beginTest(time.Now().Add(e.DialTime())) // the handshake is the first
	socket, err := e.Dial(c.life, c.life)
	if err != nil {
		return err
	}
	c.beginTest(time.Now())
	c.amqp, err = amqp.NewConn(context.Background(), newPayloadWrapper(newCoalescer(socket, &c.traffic), &c.traffic), &amqp.ConnOptions{
		SASLType: amqp.SASLTypeAnonymous(), HostName: e.Host(), MaxFrameSize: maxFrameSize, MaxSessions: 65535,
		Properties: e.Properties(),
	})
	if err == nil {
		c.endTest(c.dialled)
	}
	return err
}

// fail ends the connection, and everything on it, unless it has ended.
func (c *conn) fail(err error) {
	failed := c.dialer.endpoint.Explain(err, "")
	if c.heard.Load() == 0 && failed.Kind != failure.Denied {
		failed.Kind = failure.Unreachable
	}
	c.end(failed)
}

func (c *conn) isReady() bool {
	select {
	case <-c.ready:
		return true
	default:
		return false
	}
}

// refused reports whether a connection that has ended failed to open, and was not given up.
func (c *conn) refused() bool { return !c.isReady() && causeOf(c.life) != errClosed }

// awaitReady returns once links can be opened.
func (c *conn) awaitReady(ctx context.Context) error {
	if c.isReady() {
		return nil
	}
	select {
	case <-c.ready:
		return nil
	case <-c.life.Done():
		return causeOf(c.life)
	case <-ctx.Done():
		return causeOf(ctx)
	}
}

// causeOf tells why ctx has ended: with a failure, or because nobody wants the result any more.
func causeOf(ctx context.Context) *failure.Error {
	cause := context.Cause(ctx)
	if failed, ok := cause.(*failure.Error); ok { //nolint:errorlint // the application may end a factory with an error that wraps one
		return failed
	}
	return failure.Abandon(cause)
}
