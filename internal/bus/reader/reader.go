// Package reader receives from one queue or subscription under peek-lock, and settles, renews and peeks.
//
// The SDK's receiver does not serve a syphon: it panics on some properties and loses the batch
// around them, gives back whatever arrives between two calls and so reorders it, hides link
// errors, and renews or settles one lock a request. This package speaks the same protocol.
package reader

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

// A Reader is one entity on a dialer's connections. It outlives any of them: only its links end
// with theirs. It is safe for concurrent use.
type Reader struct {
	// ThrottleRetries is how many times a request that is throttled is made again. Set it before the first.
	ThrottleRetries int

	dialer *conn.Dialer
	path   string
	life   context.Context
	close  func()
	latest atomic.Pointer[conn.Receiver]
}

// New returns the reader of a queue or subscription, or of a dead-letter queue by that one's path.
// It does no I/O, and stops working when life ends.
func New(life context.Context, d *conn.Dialer, path string) *Reader {
	life, end := context.WithCancelCause(life)
	return &Reader{dialer: d, path: path, life: life, close: func() { end(errors.New("the reader is closed")) }}
}

// Open is New with a dialer of its own, followed by Connect.
func Open(life context.Context, e *endpoint.Endpoint, path string, timeout time.Duration) (*Reader, error) {
	d := conn.NewDialer(life, e, timeout)
	r := New(life, d, path)
	const throttleRetries = 2 // enough for a busy second or two, and a person is waiting
	r.ThrottleRetries, r.close = throttleRetries, d.Close
	if err := r.Connect(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Connect shows that the namespace can be reached, takes the credentials, and has the entity.
func (r *Reader) Connect() error { return r.dialer.Connect(r.life, r.path) }

// Prepare starts to open the links that the first peek would have to wait for.
func (r *Reader) Prepare() { r.dialer.OpenManagement(r.path) }

// DeadLetterPath is the path of a queue's dead-letter queue.
func DeadLetterPath(queue string) string { return queue + "/$DeadLetterQueue" }

// Close ends the reader's links and requests. Locks that have not been settled run out by themselves.
func (r *Reader) Close() { r.close() }

// Heard tells when anything last came on the connection of the latest link.
func (r *Reader) Heard() (at time.Time) {
	if l := r.latest.Load(); l != nil {
		at = l.Heard()
	}
	return at
}

// manage makes a request of the entity's management node, in the name of the latest link if that is sound.
func (r *Reader) manage(ctx context.Context, operation string, arguments map[string]any) (result map[string]any, err error) {
	request := conn.Request{Operation: operation, Arguments: arguments}
	for retries := 0; ; retries++ {
		if l := r.latest.Load(); l != nil && !l.Ended() && !l.Retired() {
			result, err = l.Manage(ctx, request)
		} else {
			result, err = r.dialer.Manage(ctx, r.path, request)
		}
		if failure.KindOf(err) != failure.Throttled || retries >= r.ThrottleRetries {
			return result, err
		}
		failure.Wait(ctx, pace.AtLeast(failure.Pause(err), nil))
	}
}
