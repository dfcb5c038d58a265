package route

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/forward"
	"github.com/pairedns/pairedns/internal/standby"
)

// Config is the parts of a pair that a message meets.
type Config struct {
	Primary, Secondary           *namespace.Namespace
	PrimaryLinks, SecondaryLinks *links.Pool
	Entities                     *failover.Table
	Standbys                     *standby.Set
	Backlog                      *backlog.Set
	Order                        *order.Keeper

	AttemptTimeout time.Duration
	ParkAfter      time.Duration // zero for off

	// Parked is called each time a backlog queue has accepted something. It must not block.
	Parked func()
	// Properties is the application's hook, and may be nil.
	Properties func(context.Context, *message.Message) map[string]string
	// Forwarded is called for each message that a namespace has accepted from the spool.
	Forwarded func(entity string, m *message.Message, to Place, spooled, sent, accepted time.Time)
}

// A Router sends the messages of one pair.
type Router struct {
	Config
	spool *forward.Forwarder // nil unless the pair has a spool

	backlogSender  *secondarySender
	standbySenders map[*standby.Standby]*secondarySender
}

// New does no I/O.
func New(config Config) *Router {
	r := &Router{Config: config, standbySenders: map[*standby.Standby]*secondarySender{}}
	r.backlogSender = &secondarySender{primary: r.Primary, secondary: r.Secondary}
	for _, s := range r.Standbys.All() {
		r.standbySenders[s] = &secondarySender{primary: r.Primary, secondary: r.Secondary}
	}
	return r
}

// UseSpool makes store the last place of the way, and returns what empties it, for the caller to run.
// It must come before any send.
func (r *Router) UseSpool(store spool.Store, reporter forward.Reporter) *forward.Forwarder {
	r.spool = forward.New(store, namespaces{r}, reporter)
	return r.spool
}

// A send is one payload on its way, and is used by one goroutine. Its Messages are those that no place
// has accepted yet: a place that accepts part of a batch leaves the rest for the next.
type send struct {
	*Router
	Payload
	entity *failover.Entity
	path   string // the entity's, as this send spells it

	spooled   *spooledSend    // nil for a live send
	admission order.Admission // its position in its entity's order; zero if it has none

	// What each place remembers of the send from one offer to the next.
	atPrimary primaryAttempts
	atStandby throttle
	atBacklog backlogState
	atSpool   spoolState
}

// Send is the way in for every live message. It returns the place that has the messages or, with an
// error, the last that was asked.
//
// queue is the sender's choice of backlog queue, and nil means the entity's own. Messages with a key
// always use that, so that no session is scattered over the queues.
func (r *Router) Send(ctx context.Context, path string, queue *failover.Choice, payload Payload) (Place, error) {
	place := Primary
	err := r.WithEntity(path, func(e *failover.Entity) (err error) {
		if payload.Invalid != nil {
			return InvalidMessage(payload.Invalid)
		}
		if queue == nil || slices.ContainsFunc(payload.Messages, message.HasKey) {
			queue = &e.Backlog
		}
		s := &send{Router: r, Payload: r.AddProperties(ctx, path, payload), entity: e, path: path}
		s.atPrimary = primaryAttempts{router: r, entity: e, record: (*failover.Entity).Record}
		s.atBacklog.queue = queue
		s.atSpool.due = s.dueAtSpool(ctx)
		if place, err = s.routeLive(ctx); err == nil {
			s.tellOrder(place)
		}
		return err
	})
	return place, err
}

// WithEntity runs use while keeping the primary open and the entity remembered.
func (r *Router) WithEntity(path string, use func(*failover.Entity) error) error {
	if err := r.Primary.Gate.Enter(); err != nil {
		return err
	}
	defer r.Primary.Gate.Leave()
	e := r.Entities.Acquire(path)
	defer r.Entities.Put(e)
	return use(e)
}

// advance drops the first n messages, which a place has accepted, and makes an answer of the error
// that the rest met. For the spool a part is a success: the rest are in its next transfer.
func (s *send) advance(n int, err error) answer {
	s.Messages = s.Messages[n:]
	switch {
	case err == nil, s.spooled != nil && n > 0:
		return answer{outcome: accepted}
	case failure.BadMessage(err):
		return answer{refused, err}
	}
	return answer{unavailable, err}
}

// interruption returns why a call must end now, if it must, with the last trouble it met.
func (r *Router) interruption(ctx context.Context, last error) error {
	err := ctx.Err()
	if err == nil && r.Primary.Life.Err() != nil {
		err = r.Primary.Err()
	}
	if err == nil || last == nil {
		return err
	}
	return fmt.Errorf("%w, after: %w", err, last)
}
