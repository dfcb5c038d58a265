// Package namespace is a factory as the machinery sees it: one namespace's name, address and lifetime.
package namespace

import (
	"context"
	"errors"
	"sync"

	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/gate"
)

// ErrClosed is what every error for a closed factory, sender or receiver Is.
var ErrClosed = errors.New("pairedns: closed")

// A Namespace ends in three steps: its Gate shuts, its users leave, and its Life ends, which cuts every
// connection. A fault, or a Close out of time, skips the second. So once Life has ended, Err is not nil.
type Namespace struct {
	Name     string
	Endpoint *endpoint.Endpoint

	Gate       *gate.Gate
	Life       context.Context
	Background sync.WaitGroup // what runs until Life ends
}

// Done is closed when the gate shuts.
func (n *Namespace) Done() <-chan struct{} { return n.Gate.Done() }

// Err is nil until the gate shuts, and then tells why it has.
func (n *Namespace) Err() error { return n.Gate.Err() }

// Bind returns a context that also ends with Life.
func (n *Namespace) Bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(n.Life, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
