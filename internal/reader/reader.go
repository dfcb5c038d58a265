// Package reader receives from one queue under peek-lock, with go-amqp.
//
// The SDK's receiver does not serve a syphon: it panics on some properties and loses the batch
// around them, gives back whatever arrives between two calls and so reorders it, hides link
// errors, and renews or settles one lock a request. This package speaks the same protocol.
package reader

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/go-amqp"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/node"
)

// A Reader has one connection of its own. It does not reconnect: after an error that is not about
// a single message, close it and open another. It is safe for concurrent use.
type Reader struct {
	// Patience is how many spells of throttling a request sits out. Set it before the first.
	Patience int

	endpoint *endpoint.Endpoint
	path     string
	timeout  time.Duration

	life       context.Context
	end        context.CancelCauseFunc
	socket     *endpoint.Socket
	conn       *amqp.Conn
	linkName   atomic.Pointer[string] // of the latest link
	cbs        *node.Node
	management *node.Node
	renewer    sync.WaitGroup
}

// Open connects to a queue, or to its dead-letter queue by that one's path. Every request
// has timeout to be answered in. The reader stops working when life ends.
func Open(life context.Context, e *endpoint.Endpoint, path string, timeout time.Duration) (*Reader, error) {
	r := &Reader{Patience: 2, endpoint: e, path: path, timeout: timeout}
	r.life, r.end = context.WithCancelCause(life)
	err := r.within(timeout+e.DialTime(), func(ctx context.Context) (err error) {
		if r.socket, err = e.Dial(ctx, r.life); err != nil {
			return err
		}
		r.conn, err = amqp.NewConn(ctx, seal(r.socket.Coalesce()), &amqp.ConnOptions{
			SASLType: amqp.SASLTypeAnonymous(), HostName: e.Host(), MaxFrameSize: maxFrameSize,
			Properties: map[string]any{"product": "pairedns"},
		})
		return err
	})
	var expires time.Time
	if err == nil {
		r.cbs, r.management = node.New(r.conn, endpoint.ClaimsNode, decodeSealed), node.New(r.conn, managementPath(path), decodeSealed)
		expires, err = r.authorize()
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	r.renewer.Go(func() { r.stayAuthorized(expires) })
	return r, nil
}

// Prepare opens the links that the first peek would have to wait for.
func (r *Reader) Prepare() {
	_ = r.bounded(r.management.Open) // the next request tries again, and reports
}

func managementPath(path string) string { return path + "/$management" }

// DeadLetterPath is the path of a queue's dead-letter queue.
func DeadLetterPath(queue string) string { return queue + "/$DeadLetterQueue" }

// Close cuts the connection. Locks that are still held run out by themselves.
func (r *Reader) Close() {
	r.end(errors.New("the reader is closed"))
	r.renewer.Wait()
	if r.conn != nil {
		_ = r.conn.Close() // it reports the cut
		r.cbs.Wait()
		r.management.Wait()
	}
}

// bounded runs one request, and ends the reader if no answer comes in time. That cuts the socket,
// which ends the request. Its context never ends, as go-amqp can block for good in a send whose
// context and connection end together.
func (r *Reader) bounded(request func(context.Context) error) error {
	return r.within(r.timeout, request)
}

func (r *Reader) within(timeout time.Duration, request func(context.Context) error) error {
	watchdog := time.AfterFunc(timeout, r.timeOut)
	defer watchdog.Stop()
	return r.explain(request(context.Background()))
}

func (r *Reader) timeOut() { r.end(failure.NoAnswer(r.endpoint.Host(), r.timeout)) }

// explain replaces an error that only follows from the reader's end with the reason for that,
// and makes any other fit to be shown.
func (r *Reader) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case r.life.Err() != nil:
		return context.Cause(r.life)
	}
	return r.endpoint.Explain(err, r.path)
}

func (r *Reader) authorize() (expires time.Time, err error) {
	var claims []endpoint.Claim
	for _, path := range []string{r.path, managementPath(r.path)} {
		claim, err := r.endpoint.Claim(r.life, path)
		if err != nil {
			return expires, failure.Judge(err)
		}
		claims = append(claims, claim)
	}
	var puts errgroup.Group
	for _, claim := range claims {
		puts.Go(func() error {
			_, err := r.request(r.cbs, claim.Request())
			return err
		})
	}
	return claims[0].Expires, puts.Wait()
}

// stayAuthorized renews the claims at half their life. If it cannot, the service ends the links
// when they run out, and that is the error the reader's user sees.
func (r *Reader) stayAuthorized(expires time.Time) {
	for !expires.IsZero() && failure.Wait(r.life, max(time.Until(expires)/2, 30*time.Second)) {
		if renewed, err := r.authorize(); err == nil {
			expires = renewed
		}
	}
}

func (r *Reader) request(n *node.Node, request *amqp.Message) (reply *amqp.Message, err error) {
	err = r.bounded(func(ctx context.Context) error {
		reply, err = n.Request(ctx, request)
		return err
	})
	return reply, err
}

// manage makes a request of the queue's $management node.
func (r *Reader) manage(operation string, arguments map[string]any) (map[string]any, error) {
	properties := map[string]any{
		"operation": "com.microsoft:" + operation, "com.microsoft:server-timeout": uint32(r.timeout.Milliseconds()),
	}
	if name := r.linkName.Load(); name != nil {
		properties["associated-link-name"] = *name // the service then counts the link as in use
	}
	for spells := 0; ; spells++ {
		reply, err := r.request(r.management, &amqp.Message{Value: arguments, ApplicationProperties: properties})
		if err == nil {
			result, _ := reply.Value.(map[string]any)
			return result, nil
		}
		if failure.KindOf(err) != failure.Throttled || spells >= r.Patience {
			return nil, err
		}
		failure.Wait(r.life, failure.Pause(err))
	}
}
