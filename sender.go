package pairedns

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/check"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/route"
	"github.com/pairedns/pairedns/internal/standby"
	"github.com/pairedns/pairedns/internal/syphon"
)

// A Sender serves every entity of a pair, with a failover timer for each. [PairNamespace] makes one.
type Sender struct {
	primary  *Factory
	options  SendAvailabilityOptions
	router   *route.Router
	reporter *reporter

	links    *links.Pool // the primary's
	entities *failover.Table
	standbys *standby.Set
	backlog  *backlog.Set
	order    *order.Keeper
	spool    *pairedSpool   // nil unless there is one
	syphon   *syphon.Syphon // nil unless enabled
	checker  *check.Checker

	coordinator sync.WaitGroup
	closing     atomic.Bool
}

// Send sends a message to a queue or topic or, if that cannot take it, to its standby, the backlog or
// the spool. The message is copied and never modified; the copy gets a MessageID if it has none.
// queueOrTopic is a path such as "orders" or "/orders", or the entity's URL on the primary.
//
// An error that is the caller's to fix (credentials, a bad message, an entity that has never been
// found) comes back at once. While neither namespace takes the message, Send keeps trying both for
// up to a minute, as the SDK would the primary, or for four times AttemptTimeout if that is longer.
// With a spool it tries each once, then writes the message to disk, and returns nil once that is synced.
// It returns nil, the context's error, or an error that Is [ErrThrottled], [ErrBacklogUnavailable],
// [ErrClosed] or [ErrFaulted]. A message whose context ends while it is on its way may still arrive.
func (s *Sender) Send(ctx context.Context, queueOrTopic string, message *azservicebus.Message) error {
	path, err := s.entityPath(queueOrTopic)
	if err != nil {
		return err
	}
	return s.send(ctx, path, nil, s.copyOf(ctx, path, message))
}

// FailOver fails an entity over until [Sender.FailBack], for maintenance or a drill. Meanwhile this
// process neither pings it nor syphons to it; other processes are not affected.
func (s *Sender) FailOver(queueOrTopic string) error {
	return s.control(queueOrTopic, func(e *failover.Entity) { e.FailOver(route.ErrManual) })
}

// FailBack sends an entity's messages to the primary again, whatever failed it over. If it is
// still down it fails over anew.
func (s *Sender) FailBack(queueOrTopic string) error {
	return s.control(queueOrTopic, (*failover.Entity).FailBack)
}

func (s *Sender) control(queueOrTopic string, change func(*failover.Entity)) error {
	path, err := s.entityPath(queueOrTopic)
	if err != nil {
		return err
	}
	return s.router.WithEntity(path, func(e *failover.Entity) error {
		change(e)
		return nil
	})
}

func (s *Sender) entityPath(queueOrTopic string) (string, error) {
	path, err := names.Entity(queueOrTopic, s.primary.ns.Endpoint.Host())
	if err != nil {
		return "", fmt.Errorf("pairedns: invalid queue or topic: %w", err)
	}
	return path, nil
}

func (s *Sender) copyOf(ctx context.Context, path string, m *azservicebus.Message) route.Payload {
	return route.Copy(ctx, s.router, path, m, message.Bound.FromPlain)
}

// send hands a payload to the router, and tells the hook and the log how that ends.
func (s *Sender) send(ctx context.Context, path string, queue *failover.Choice, payload route.Payload) error {
	ctx, done := beginSend(ctx, s.options.Hooks.Send, path, payload.Messages)
	place, err := s.router.Send(ctx, path, queue, payload)
	s.reporter.failedSends.Note(path, err)
	done(Route(place), err)
	return err
}
