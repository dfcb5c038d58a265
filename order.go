package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// OrderStatus is the state of one entity in [SendAvailabilityOptions.OrderedEntities].
type OrderStatus struct {
	Name         string
	BacklogQueue string // the queue in which it parks
	// Following is true while some of its new messages are parked behind earlier ones, even if the
	// primary is healthy. If it stays true, check that a syphon is running and is not blocked.
	Following bool
	Since     time.Time // when it began to follow
	// Keys is how many of its sessions or partition keys are known to have messages parked, up to 10,000.
	Keys int
	// Lost is why its messages may be arriving out of order now. It is set from an [EventOrderLost]
	// until that episode is over.
	Lost error
	// Losses counts the times since pairing that [EventOrderLost] has been raised for it.
	Losses uint64
}

func (s *Sender) orderStatus() (all []OrderStatus) {
	for _, e := range s.order.Entities() {
		all = append(all, OrderStatus(e.Status()))
	}
	return all
}

func (o *SendAvailabilityOptions) validateOrder() error {
	if o.OrderAcrossProcesses && len(o.OrderedEntities) == 0 {
		return errors.New("OrderAcrossProcesses is set, but OrderedEntities names no queue or topic whose order it could keep")
	}
	for _, path := range o.OrderedEntities {
		if slices.ContainsFunc(o.StandbyEntities, func(standby string) bool { return names.Key(standby) == names.Key(path) }) {
			return fmt.Errorf("%s is in both OrderedEntities and StandbyEntities: "+
				"a standby's messages never reach the primary, so they have no order with those that do", path)
		}
	}
	return nil
}

func (s *Sender) newKeeper() *order.Keeper {
	keeper := order.New(order.Config{
		Entities:        s.options.OrderedEntities,
		Queues:          s.backlog.Names,
		Secondary:       s.options.Secondary.ns.Endpoint,
		Timeout:         s.options.AttemptTimeout,
		AcrossProcesses: s.options.OrderAcrossProcesses,
		QueuePrefix:     names.BacklogPrefix(s.primary.ns.Name),
		Partitioned:     s.backlog.Partitioned,
		Lost:            s.reporter.orderLost,
	})
	// Each message of another entity costs a credit to peek past, so those keep to other queues if
	// that leaves them half.
	if queues := keeper.Queues(); 2*len(queues) <= len(s.backlog.Names) {
		for _, index := range queues {
			s.backlog.Rotation.Reserve(index)
		}
	}
	return keeper
}

// startKeeper watches the ordered entities' queues until either factory ends, or stop is called.
func (s *Sender) startKeeper() (stop func()) {
	life, end := s.options.Secondary.ns.Bind(s.primary.ns.Life)
	stopped := make(chan struct{})
	s.primary.ns.Background.Go(func() {
		defer close(stopped)
		defer end()
		s.order.Run(life)
	})
	return func() {
		end()
		<-stopped
	}
}

// awaitKeeper waits, though not beyond startBy, to learn what earlier processes have left parked.
func (s *Sender) awaitKeeper(ctx context.Context, startBy time.Time) {
	ctx, cancel := context.WithDeadline(ctx, startBy)
	defer cancel()
	s.order.AwaitStart(ctx)
}

// longestHold leaves a send at least half of the caller's time and of ParkAfter.
func (s *Sender) longestHold(ctx context.Context) time.Duration {
	halfway := deadline.Soonest(deadline.Halfway(ctx), deadline.In(s.options.ParkAfter/2))
	return time.Until(deadline.Soonest(halfway, deadline.In(order.MaxHold)))
}

// keepOrder comes before the places of a route. It finds a load's place in its entity's order, and
// puts it behind earlier messages if there are any: in the backlog or, failing that, in the spool.
// If the primary would be tried, it may first hold the send.
func (s *Sender) keepOrder(ctx context.Context, e *failover.Entity, path string, l *load) (route Route, placed bool) {
	ordered := s.order.Entity(path)
	if ordered == nil {
		return RoutePrimary, false
	}
	var longestHold time.Duration
	if view := e.View(); view.Phase != failover.FailedOver || view.TrialOpen() {
		longestHold = s.longestHold(ctx) - l.held
	}
	l.admission = ordered.Admit(ctx, l.messages(), longestHold)
	l.admission.PassesSpool = l.passesSpool
	l.held += l.admission.Held
	if s.parkBehind(ctx, path, l) {
		return RouteBacklog, true
	}
	return RouteSpool, s.spoolBehind(ctx, path, *l)
}

// noteOrder comes after the places of a route, and takes the result of a send.
func (s *Sender) noteOrder(path string, l *load, route Route, err error) {
	switch ordered := s.order.Entity(path); {
	case ordered == nil || err != nil:
	case route == RouteSpool:
		ordered.Spooled(l.messages())
	case route == RoutePrimary:
		l.admission.Arrived()
	}
}

// parkBehind parks a load that has earlier messages of its keys in the backlog, and reports success.
// After a failure the load goes on as any other does, and its admission reports it if that breaks order.
func (s *Sender) parkBehind(ctx context.Context, path string, l *load) bool {
	if !l.admission.Behind() {
		return false
	}
	l.admission.Cause = s.fitsPrimary(path, *l)
	if l.admission.Cause != nil {
		return false
	}
	ctx, cancel := deadline.Bound(ctx, l.spoolAt)
	defer cancel()
	return s.backlog.tryOwnQueue(ctx, path, l, true).outcome == taken
}

// tryInOrder is tryOwnQueue, and also reports whether the other queues are to be left untried. They
// are at a send's first throttle, since that most likely holds for the whole namespace.
func (b *backlogPlace) tryInOrder(ctx context.Context, path string, l *load, share bool) (own try, final bool) {
	throttledBefore := failure.KindOf(l.admission.Cause) == failure.Throttled
	own = b.tryOwnQueue(ctx, path, l, share)
	switch failure.KindOf(own.err) {
	case failure.Throttled:
		return own, !throttledBefore
	case failure.TooLarge: // each Premium queue has its own limit
		return own, false
	}
	return own, own.outcome != unavailable
}

// tryOwnQueue parks an ordered load in its entity's queue. Any other place would cost it its order,
// so it waits out more throttling than other sends do.
func (b *backlogPlace) tryOwnQueue(ctx context.Context, path string, l *load, share bool) try {
	ordered := l.admission.Entity()
	l.admission.Cause = cmp.Or(b.Unsafe(ordered.Queue()), ordered.Avoided())
	if l.admission.Cause != nil {
		return try{unavailable, l.admission.Cause}
	}
	admission, waitUntil := l.admission, deadline.Soonest(deadline.Halfway(ctx), deadline.In(longestThrottle))
	for {
		own := b.park(ctx, path, l, share, func(ctx context.Context, messages []*message.Message) (int, error) {
			n, err := b.parkInOwn(ctx, admission, messages)
			if err == nil {
				l.admission.ParkedPart()
			}
			return n, err
		})
		l.admission.Cause = own.err
		mayWait := failure.KindOf(own.err) == failure.Throttled && failure.Pause(own.err) < time.Until(waitUntil)
		if !mayWait || cmp.Or(ctx.Err(), b.primary.Err()) != nil {
			return own
		}
	}
}

// parkInOwn is a sendSome. It makes one brief attempt more after an error that may be a passing one,
// and after a timeout, as only the connection may have been dead, or the answer lost.
func (b *backlogPlace) parkInOwn(ctx context.Context, admission order.Admission, messages []*message.Message) (int, error) {
	index := admission.Entity().Queue()
	n, err := b.parkIn(ctx, index, admission, messages)
	kind := failure.KindOf(err)
	if kind != failure.Failed && (kind != failure.TimedOut || b.onlyQueue()) { // parkIn repeats on the only queue
		return n, err
	}
	brief, cancel := context.WithTimeout(ctx, b.Timeout/4)
	defer cancel()
	n, again := b.parkIn(brief, index, admission, messages)
	if failure.KindOf(again) == failure.Abandoned {
		return n, err
	}
	return n, again
}

// judgeOrder reports each ordered entity whose queue cannot keep its order.
func (s *Sender) judgeOrder(found *findings, peeked []error) {
	for _, e := range s.order.Entities() {
		cause := cmp.Or(s.backlog.Unsafe(e.Queue()), peeked[e.Queue()])
		switch failure.KindOf(cause) {
		case 0, failure.Throttled:
			continue
		case failure.Denied:
			cause = fmt.Errorf("that needs the Listen right: %w", cause)
		}
		found.add(fmt.Errorf("pairedns: the order of %s cannot be kept in %s on %s: %w",
			e.Name(), s.backlog.Names[e.Queue()], s.options.Secondary.ns.Name, cause), e.Name(), "order")
	}
}
