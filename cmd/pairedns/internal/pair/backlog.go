// Package pair is the two namespaces as every verb sees them: the connections to them, what the
// backlog holds, and the signs that another backlog was meant.
package pair

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/browse"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
)

// throttleRetries lets a peek outlast a short spell of throttling, and soon tells a person of a long one.
const throttleRetries = 2

// A Backlog is one primary's queues on the secondary. Exactly one of Primary and NoPrimary is nil,
// and Queues is never empty. [Backlog.Connect] comes before any use of AMQP.
type Backlog struct {
	Secondary    *endpoint.Endpoint
	Primary      *endpoint.Endpoint // nil if only its name is known
	NoPrimary    error              // why Primary is nil
	PrimaryGiven bool
	PrimaryName  string
	Queues       []string
	Timeout      time.Duration
	Pace         *browse.Pace
	Log          *slog.Logger
	Out          *output.Stdout

	primaryDialer, secondaryDialer *conn.Dialer

	Contacted      atomic.Bool  // the command has turned to a namespace, so it did not fail on this machine
	listing        []mgmt.Depth // the secondary's queues, if the latest measurement listed them
	others         *OthersFound // nil until they have been searched for
	warnedOfOthers bool
}

// Dialer returns the one that all readers and tests of a namespace share. The copies that redrive
// sends have their own, so as not to wait behind the dead letters that it downloads.
func (b *Backlog) Dialer(e *endpoint.Endpoint) *conn.Dialer {
	b.Contacted.Store(true)
	if e == b.Primary {
		return b.primaryDialer
	}
	return b.secondaryDialer
}

// Connect makes the dialers, which do no I/O until they are used. They outlive a signal, as a
// reader that holds locks must give them back.
func (b *Backlog) Connect(ctx context.Context) (disconnect func()) {
	life := context.WithoutCancel(ctx)
	b.secondaryDialer = conn.NewDialer(life, b.Secondary, b.Timeout)
	if b.Primary == nil {
		return b.secondaryDialer.Close
	}
	b.primaryDialer = conn.NewDialer(life, b.Primary, b.Timeout)
	return func() {
		b.primaryDialer.Close()
		b.secondaryDialer.Close()
	}
}

// OpenReader returns a reader that works until ctx ends.
func (b *Backlog) OpenReader(ctx context.Context, e *endpoint.Endpoint, path string) *reader.Reader {
	r := reader.New(ctx, b.Dialer(e), path)
	r.ThrottleRetries = throttleRetries
	return r
}

// TrySender opens the link that a sender would, at which the service checks the entity and the
// right. It returns the largest message that the entity takes, or zero if the link does not say.
func (b *Backlog) TrySender(ctx context.Context, e *endpoint.Endpoint, entity string) (limit uint64, err error) {
	life, end := context.WithCancel(ctx)
	defer end()
	sender, err := b.Dialer(e).OpenSender(life, entity)
	if err != nil {
		return 0, err
	}
	limit, _ = sender.Limits()
	return limit, nil
}

// Management returns a namespace's management API, and a function to call when done with it.
func (b *Backlog) Management(e *endpoint.Endpoint) (p *mgmt.Client, done func(), err error) {
	b.Contacted.Store(true)
	client, closeIdle, err := e.NewAdmin(mgmt.ClientOptions(nil))
	if err != nil {
		return nil, nil, err
	}
	return mgmt.New(client), closeIdle, nil
}

// list measures every queue of a namespace, which needs the Manage right.
func (b *Backlog) list(ctx context.Context, e *endpoint.Endpoint) ([]mgmt.Depth, error) {
	p, done, err := b.Management(e)
	if err != nil {
		return nil, err
	}
	defer done()
	return p.List(ctx)
}

// EachQueue visits the queues in turn. One that does not exist holds nothing, but if none does the
// name is likely wrong, and that must not look like an empty backlog.
func (b *Backlog) EachQueue(ctx context.Context, visit func(queue string) error) error {
	missing := 0
	for _, queue := range b.Queues {
		if err := visit(queue); failure.KindOf(err) == failure.Missing {
			missing++
		} else if err != nil {
			return fmt.Errorf("%s: %w", queue, err)
		}
	}
	if missing == len(b.Queues) {
		return b.NotFound(ctx)
	}
	return nil
}
