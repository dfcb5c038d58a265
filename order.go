package pairedns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/order"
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
