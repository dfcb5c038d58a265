package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/standby"
	"github.com/pairedns/pairedns/internal/syphon"
)

// A Sender serves every entity of a pair, with a failover timer for each. [PairNamespace] makes one.
type Sender struct {
	primary       *Factory
	options       SendAvailabilityOptions
	links         *links.Pool // the primary's
	entities      *failover.Table
	standbys      *standby.Set
	standbyPlaces map[*standby.Standby]*place
	backlog       *backlogPlace
	order         *order.Keeper
	spool         *spoolPlace    // nil unless there is one
	syphon        *syphon.Syphon // nil unless enabled
	checks        checks
	reporter      *reporter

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
	return s.send(ctx, path, nil, s.plain(ctx, path, message))
}

// FailOver fails an entity over until [Sender.FailBack], for maintenance or a drill. Meanwhile this
// process neither pings it nor syphons to it; other processes are not affected.
func (s *Sender) FailOver(queueOrTopic string) error {
	return s.control(queueOrTopic, func(e *failover.Entity) { e.FailOver(errManual) })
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
	return s.with(path, func(e *failover.Entity) error {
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

// send is the way in for every message. A nil choice of backlog queue means the entity's own, which
// messages with a key always use, so that no session is scattered over the queues.
func (s *Sender) send(ctx context.Context, path string, choice *failover.Choice, l load) error {
	ctx, done := s.observe(ctx, s.options.Hooks.Send, path, l.messages())
	route := RoutePrimary
	err := s.with(path, func(e *failover.Entity) (err error) {
		if l.invalid != nil {
			return invalidMessage(l.invalid)
		}
		if choice == nil || slices.ContainsFunc(l.messages(), message.HasKey) {
			choice = &e.Backlog
		}
		route, err = s.route(ctx, e, path, choice, s.stamp(ctx, path, l))
		return err
	})
	done(route, err)
	return err
}

// with runs use while keeping the primary open and the entity remembered.
func (s *Sender) with(path string, use func(*failover.Entity) error) error {
	if err := s.primary.ns.Gate.Enter(); err != nil {
		return err
	}
	defer s.primary.ns.Gate.Leave()
	e := s.entities.Acquire(path)
	defer s.entities.Put(e)
	return use(e)
}

// An outcome is how a try at one place ended.
type outcome int

const (
	unavailable outcome = iota // the place cannot take the messages now
	taken                      // it has them all
	refused                    // it will not take them, however often it is asked
	interrupted                // the caller's context or the pair has ended
	undecided                  // the try goes on
	givenUp                    // the primary has been tried for long enough
)

// A try is an outcome and, unless that is taken, its cause.
type try struct {
	outcome outcome
	err     error
}

// route is a message's way: the primary, the standby, the backlog, and then the spool or, without
// one, round again. An ordered message that has earlier ones spooled or parked first tries to go behind them.
// A place that takes part of a batch leaves the rest in l for the next.
func (s *Sender) route(ctx context.Context, e *failover.Entity, path string, choice *failover.Choice, l load) (route Route, err error) {
	l.spoolAt = s.spoolAt(ctx, l.held)
	defer func() { s.noteOrder(path, &l, route, err) }()
	if s.spoolAtOnce(ctx, e, path, &l) {
		return RouteSpool, nil
	}
	if behind, placed := s.keepOrder(ctx, e, path, &l); placed {
		return behind, nil
	}
	tries := primaryTries{pair: s, entity: e, record: (*failover.Entity).Record}
	primary := tries.first(ctx, l.call(), l.held)
	var backlog try
	for primary.outcome == unavailable {
		if err := s.fitsPrimary(path, l); err != nil {
			return RoutePrimary, err
		}
		if s.tryStandby(ctx, path, &l).outcome == taken {
			return RouteStandby, nil
		}
		if backlog.outcome != refused {
			backlog = s.backlog.try(ctx, path, choice, &l, s.spool == nil && mayPass(primary.err))
		}
		if backlog.outcome == taken {
			return RouteBacklog, nil
		}
		if s.interruption(ctx, nil) != nil { // which is no evidence against the backlog: the message may be there
			return RouteBacklog, s.interruption(ctx, s.causes(primary.err, backlog.err))
		}
		if s.maySpool(path, backlog) {
			return s.spoolLast(ctx, path, l, &tries, backlog)
		}
		if primary = tries.retry(ctx, l.call()); primary.outcome == givenUp {
			return RouteBacklog, s.notParked(ctx, path, primary.err, backlog.err)
		}
	}
	return RoutePrimary, primary.err
}

// fitsPrimary keeps off the secondary what the primary is known to refuse.
func (s *Sender) fitsPrimary(path string, l load) error {
	limits, known := s.links.Limits(path)
	switch {
	case !known:
	case l.single != nil:
		if err := limits.Admit(l.single); err != nil {
			return invalidMessage(err)
		}
	case l.batchSize > limits.Batch:
		return invalidMessage(message.TooLarge("the batch", l.batchSize, limits.Batch))
	}
	return nil
}

// notParked is the error of a message that neither namespace took.
func (s *Sender) notParked(ctx context.Context, path string, primary, secondary error) error {
	err := fmt.Errorf("%w for %s: %w", ErrBacklogUnavailable, path, s.causes(primary, secondary))
	if failure.BadMessage(secondary) {
		err = fmt.Errorf("pairedns: parking for %s on %s: %w", path, s.options.Secondary.ns.Name, secondary)
	}
	return cmp.Or(s.interruption(ctx, err), err)
}

func (s *Sender) causes(primary, secondary error) error {
	return fmt.Errorf("primary %s: %w; secondary %s: %w", s.primary.ns.Name, primary, s.options.Secondary.ns.Name, secondary)
}

// interruption returns why a call must end now, if it must, with the last trouble it met.
func (s *Sender) interruption(ctx context.Context, last error) error {
	err := ctx.Err()
	if err == nil && s.primary.ns.Life.Err() != nil {
		err = s.primary.Err()
	}
	if err == nil || last == nil {
		return err
	}
	return fmt.Errorf("%w, after: %w", err, last)
}

// A load is what one call sends: a message, a batch, or the reason why it is neither.
type load struct {
	single              *message.Message
	batch               []*message.Message
	batchSize, maxBytes uint64
	invalid             error
	admission           order.Admission

	standbyThrottle, backlogThrottle throttle

	spoolAt     time.Time     // when it must leave the namespaces for the spool
	held        time.Duration // for which it has waited: to learn its entity's limit, or for earlier messages to leave
	passesSpool error         // why it could not be spooled behind them
}

func (s *Sender) plain(ctx context.Context, path string, m *azservicebus.Message) load {
	return copyFor(ctx, s, path, m, message.Bound.FromPlain)
}

// copyFor makes a load of a copy of a message, which is invalid if it is over the entity's limit.
func copyFor[M any](ctx context.Context, s *Sender, path string, m *M, copyOf func(message.Bound, *M) (*message.Message, error)) (l load) {
	l.single, l.invalid = copyOf(message.StandardSize, m) // which every tier takes
	if !errors.Is(l.invalid, ErrMessageTooLarge) {
		return l
	}
	if limits, _ := s.links.Limits(path); limits.Message > message.StandardSize {
		l.single, l.invalid = copyOf(message.Bound(limits.Message), m)
		if !errors.Is(l.invalid, ErrMessageTooLarge) {
			return l
		}
		// A Premium entity's limit can be raised, and only a new link tells.
		s.links.Redial(path, time.Now().Add(-s.options.AttemptTimeout))
	}
	begun := time.Now()
	_ = s.with(path, func(e *failover.Entity) error { return s.learnLimits(ctx, e) }) // the send meets the same error
	l.held = time.Since(begun)
	limits, _ := s.links.Limits(path)
	l.single, l.invalid = copyOf(message.Bound(limits.Message), m)
	return l
}

// call sends the load to the primary.
func (l load) call() links.Call {
	return links.Call{Message: l.single, Batch: l.batch, MayLand: l.admission.Overtaking()}
}

func (l load) messages() []*message.Message {
	if l.single != nil {
		return []*message.Message{l.single}
	}
	return l.batch
}

// advance ends a try on the secondary: it drops the first n messages, which were taken.
func (l *load) advance(n int, err error) try {
	if err == nil {
		return try{outcome: taken}
	}
	l.batch = l.batch[n:]
	if failure.BadMessage(err) {
		return try{refused, err}
	}
	return try{unavailable, err}
}
