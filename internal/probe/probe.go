// Package probe finds out whether entities take messages, many at once on a connection of its own.
//
// The SDK opens a connection's links one after another, at some twenty round trips each, and one
// that gets no answer holds up the rest. Here a probe is four round trips, and waits for no other.
package probe

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/node"
)

// A Conn is a connection for probes. It is meant to be short-lived: a probe that gets no answer
// leaves a goroutine and a session until Close.
type Conn struct {
	endpoint *endpoint.Endpoint
	timeout  time.Duration
	life     context.Context
	cut      context.CancelFunc
	steps    sync.WaitGroup

	socket *endpoint.Socket
	conn   *amqp.Conn
	claims *node.Node
}

// Dial connects afresh. Each step, here and in a probe, has timeout to be answered in. The
// connection ends with life. Its errors, and a probe's, are each a *failure.Error.
func Dial(life context.Context, e *endpoint.Endpoint, timeout time.Duration) (*Conn, error) {
	c := &Conn{endpoint: e, timeout: timeout}
	c.life, c.cut = context.WithCancel(life)
	err := c.open()
	if err == nil {
		return c, nil
	}
	failed := c.explain(err, "", true)
	if !c.heard() && failed.Kind != failure.Abandoned {
		failed.Kind = failure.Unreachable
	}
	c.Close()
	return nil, failed
}

func (c *Conn) heard() (ever bool) {
	if c.socket != nil {
		_, ever = c.socket.Quiet()
	}
	return ever
}

func (c *Conn) open() (err error) {
	ctx, cancel := context.WithTimeout(c.life, c.timeout+c.endpoint.DialTime())
	defer cancel()
	if c.socket, err = c.endpoint.Dial(ctx, c.life); err != nil {
		if ctx.Err() != nil {
			return c.timedOut()
		}
		return err
	}
	// Nothing else uses the connection yet, so any answer is progress.
	return c.await(c.socket.Answered, func(ctx context.Context) (err error) {
		c.conn, err = amqp.NewConn(ctx, c.socket, &amqp.ConnOptions{
			SASLType: amqp.SASLTypeAnonymous(), HostName: c.endpoint.Host(), Properties: map[string]any{"product": "pairedns"},
		})
		if err != nil {
			return err
		}
		c.claims = node.New(c.conn, endpoint.ClaimsNode, nil)
		return c.claims.Open(ctx)
	})
}

// Close cuts the connection, once no probe is under way.
func (c *Conn) Close() {
	c.cut()
	c.steps.Wait()
	if c.conn != nil {
		_ = c.conn.Close() // it reports the cut
		c.claims.Wait()
	}
}

// Lost reports whether the connection has ended, which any one probe may have brought about.
func (c *Conn) Lost() bool { return c.socket.Closed() || c.conn.Err() != nil }

// Probe attaches a link to an entity, and sends the ping unless that is nil. An error from before
// the ping is marked Opening.
func (c *Conn) Probe(entity string, ping *amqp.Message) error {
	sender, session, err := c.attach(entity)
	if err != nil {
		return c.explain(err, entity, true)
	}
	if ping != nil {
		if err := c.step(func(ctx context.Context) error { return sender.Send(ctx, ping, nil) }); err != nil {
			return c.explain(err, entity, false)
		}
	}
	c.steps.Go(func() { _ = session.Close(context.Background()) }) // the connection's end does as well
	return nil
}

func (c *Conn) attach(entity string) (*amqp.Sender, *amqp.Session, error) {
	claim, err := c.endpoint.Claim(c.life, entity)
	if err != nil {
		return nil, nil, err
	}
	var session *amqp.Session
	var sender *amqp.Sender
	for _, step := range []func(context.Context) error{
		func(ctx context.Context) error {
			_, err := c.claims.Request(ctx, claim.Request())
			return err
		},
		func(ctx context.Context) (err error) {
			session, err = c.conn.NewSession(ctx, nil)
			return err
		},
		func(ctx context.Context) (err error) {
			sender, err = session.NewSender(ctx, entity, &amqp.SenderOptions{
				SettlementMode: amqp.SenderSettleModeMixed.Ptr(), RequestedReceiverSettleMode: amqp.ReceiverSettleModeFirst.Ptr(),
			})
			return err
		},
	} {
		if err := c.step(step); err != nil {
			return nil, nil, err
		}
	}
	return sender, session, nil
}

// step waits for one round trip.
func (c *Conn) step(run func(context.Context) error) error {
	begun := time.Now()
	return c.await(func() time.Time { return begun }, run)
}

// await waits for run until the timeout has passed since it last moved. The context of run never
// ends, as go-amqp can block for good in a send whose context and connection end together.
func (c *Conn) await(moved func() time.Time, run func(context.Context) error) error {
	done := make(chan error, 1)
	c.steps.Go(func() { done <- run(context.Background()) })
	for wait := c.timeout; wait > 0; wait = time.Until(moved().Add(c.timeout)) {
		select {
		case err := <-done:
			return err
		case <-time.After(wait):
		}
	}
	return c.timedOut()
}

func (c *Conn) timedOut() error { return failure.NoAnswer(c.endpoint.Host(), c.timeout) }

func (c *Conn) explain(err error, entity string, opening bool) *failure.Error {
	if c.life.Err() != nil {
		return failure.Abandon(errors.New("the probe was cut off"))
	}
	failed := c.endpoint.Explain(err, entity)
	if opening {
		failed.WhileOpening()
	}
	return failed
}
