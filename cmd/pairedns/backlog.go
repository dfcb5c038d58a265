package main

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/browse"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
)

// A backlog is one primary's queues on the secondary.
type backlog struct {
	secondary    *endpoint.Endpoint
	primary      *endpoint.Endpoint // nil if only its name is known
	noPrimary    error              // why primary is nil
	primaryGiven bool
	primaryName  string
	queues       []string
	timeout      time.Duration
	pace         *browse.Pace
	log          *slog.Logger
	out          *output

	primaryDialer, secondaryDialer *conn.Dialer

	contacted       atomic.Bool   // the command has turned to a namespace, so it did not fail on this machine
	listing         []mgmt.Depth  // the secondary's queues, if the latest survey listed them
	around          *surroundings // nil until they have been looked at
	toldOfElsewhere bool
}

// dialer returns the one that all readers and tests of a namespace share. The copies that redrive
// sends have their own, so as not to wait behind the dead letters that it downloads.
func (b *backlog) dialer(e *endpoint.Endpoint) *conn.Dialer {
	b.contacted.Store(true)
	if e == b.primary {
		return b.primaryDialer
	}
	return b.secondaryDialer
}

// connect makes the dialers, which do no I/O until they are used. They outlive a signal, as a
// reader that holds locks must give them back.
func (b *backlog) connect(ctx context.Context) (disconnect func()) {
	life := context.WithoutCancel(ctx)
	b.secondaryDialer = conn.NewDialer(life, b.secondary, b.timeout)
	if b.primary == nil {
		return b.secondaryDialer.Close
	}
	b.primaryDialer = conn.NewDialer(life, b.primary, b.timeout)
	return func() {
		b.primaryDialer.Close()
		b.secondaryDialer.Close()
	}
}

// open returns a reader that works until ctx ends.
func (b *backlog) open(ctx context.Context, e *endpoint.Endpoint, path string) *reader.Reader {
	r := reader.New(ctx, b.dialer(e), path)
	r.ThrottleRetries = 2
	return r
}

// trySender opens the link that a sender would, at which the service checks the entity and the
// right. It returns the largest message that the entity takes, or zero if the link does not say.
func (b *backlog) trySender(ctx context.Context, e *endpoint.Endpoint, entity string) (limit uint64, err error) {
	life, end := context.WithCancel(ctx)
	defer end()
	sender, err := b.dialer(e).OpenSender(life, entity)
	if err != nil {
		return 0, err
	}
	limit, _ = sender.Limits()
	return limit, nil
}

// management returns a namespace's management API, and a function to call when done with it.
func (b *backlog) management(e *endpoint.Endpoint) (p *mgmt.Client, done func(), err error) {
	b.contacted.Store(true)
	client, closeIdle, err := e.NewAdmin(mgmt.ClientOptions(nil))
	if err != nil {
		return nil, nil, err
	}
	return mgmt.New(client), closeIdle, nil
}

// list measures every queue of a namespace, which needs the Manage right.
func (b *backlog) list(ctx context.Context, e *endpoint.Endpoint) ([]mgmt.Depth, error) {
	p, done, err := b.management(e)
	if err != nil {
		return nil, err
	}
	defer done()
	return p.List(ctx)
}

// each visits the queues in turn. One that does not exist holds nothing, but if none does the
// name is likely wrong, and that must not look like an empty backlog.
func (b *backlog) each(ctx context.Context, visit func(queue string) error) error {
	missing := 0
	for _, queue := range b.queues {
		if err := visit(queue); failure.KindOf(err) == failure.Missing {
			missing++
		} else if err != nil {
			return fmt.Errorf("%s: %w", queue, err)
		}
	}
	if missing == len(b.queues) {
		return b.notFound(ctx)
	}
	return nil
}
