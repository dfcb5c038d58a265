package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/forward"
	"github.com/pairedns/pairedns/internal/spool/spoolplan"
)

// startForwarding empties the spool until the primary's factory ends, and then closes it. It counts
// as a user of that factory, so that a close lets its transfers finish.
func (s *Sender) startForwarding() {
	primary, secondary := s.primary, s.options.Secondary
	primary.ns.Endpoint.ForgiveLapses(secondary.ns.Endpoint)
	secondary.ns.Endpoint.ForgiveLapses(primary.ns.Endpoint)
	s.spool.store.SetOrdering(spool.Ordering{Entities: s.options.OrderedEntities, BacklogQueues: s.options.BacklogQueueCount})
	open := primary.ns.Gate.Enter() == nil
	primary.ns.Background.Go(func() {
		if open {
			s.spool.Run(primary.ns.Life, primary.Done())
			primary.ns.Gate.Leave()
		}
		<-primary.ns.Life.Done() // until which sends in flight may yet be spooled
		if err := s.spool.store.Close(); err != nil {
			s.options.Logger.Warn("closing the spool failed", "cause", err)
		}
		if left := s.spool.status(); left.Messages > 0 {
			s.options.Logger.Warn("messages stay in the spool: open its folder again, or run pairedns spool --send",
				"folder", s.spool.store.Folder(), "messages", left.Messages, "oldest", left.Oldest)
		}
	})
}

// namespaces are a pair's, as the places that its spool empties into.
type namespaces struct{ *Sender }

func (s namespaces) Capacity(side spoolplan.Side) *capacity.Namespace {
	if side == spoolplan.Primary {
		return s.primary.ns.Endpoint.Capacity()
	}
	return s.options.Secondary.ns.Endpoint.Capacity()
}

// Probe dials anew, as an open connection may be half dead. It attaches no link, so an entity that
// is silent does not make its namespace seem so.
func (s namespaces) Probe(ctx context.Context, to spoolplan.Side, entity string) error {
	pool, begun := s.links, time.Now()
	if to == spoolplan.Secondary {
		pool, entity = s.backlog.links, s.backlog.Names[0]
	}
	dialer := conn.NewDialer(ctx, pool.Endpoint(), s.options.AttemptTimeout)
	defer dialer.Close()
	err := dialer.Connect(ctx, entity)
	if err == nil { // messages will follow, and must go where the probe went
		pool.Redial(entity, begun.Add(-s.options.AttemptTimeout))
	}
	return err
}

func (s namespaces) Attach(ctx context.Context, entity string, fresh bool) error {
	if !fresh {
		return s.links.Do(ctx, links.Call{Entity: entity})
	}
	dialer := conn.NewDialer(ctx, s.links.Endpoint(), s.options.AttemptTimeout)
	defer dialer.Close()
	ctx, detach := context.WithCancel(ctx)
	defer detach()
	_, err := dialer.OpenSender(ctx, entity)
	return err
}

func (s namespaces) Deliver(ctx context.Context, t *spoolplan.Transfer, records []spool.Record, messages []*message.Message) (d forward.Delivery) {
	e := s.entities.Acquire(t.Lane.Name)
	defer s.entities.Put(e)
	sent, route := time.Now(), RoutePrimary
	if t.To == spoolplan.Primary {
		d = s.toPrimary(ctx, e, t, forward.Batch(messages))
	} else {
		d, route = s.toSecondary(ctx, e, t.Lane, messages)
	}
	if hook := s.options.Hooks.Forwarded; hook != nil && d.Err == nil {
		accepted := time.Now()
		for i, m := range messages[:d.Count] {
			hook(t.Lane.Name, m, route, records[i].Spooled, sent, accepted)
		}
	}
	return d
}

var errStillParked = errors.New("the spool could not park it behind them")

// toPrimary makes an attempt even if the entity has failed over, unless that was by hand. Only a
// success is recorded: the spool's own haste, or one bad message, must not turn live sends away.
func (s namespaces) toPrimary(ctx context.Context, e *failover.Entity, t *spoolplan.Transfer, messages []*message.Message) forward.Delivery {
	ticket, _, admitted := e.Begin(true)
	if !admitted {
		return forward.Delivery{Err: errManual}
	}
	admission := s.admit(ctx, t.Lane, messages, order.MaxHold)
	admission.Cause = cmp.Or(admission.Cause, errStillParked)
	overtaking := admission.Overtaking()
	if overtaking != nil && !t.Overtake {
		return forward.Delivery{Err: forward.ErrBehind}
	}

	n, err := s.links.SendSome(ctx, links.Call{Entity: e.Name, MayLand: overtaking}, messages)
	if err == nil {
		e.Record(ticket, nil)
	} else if failure.BadMessage(err) && n == 1 && admission.Entity() != nil {
		admission.Entity().Lose(fmt.Errorf("the primary has refused a spooled message, and later ones pass it: %w", err))
	}
	return forward.Delivery{Count: n, Err: err}
}

// admit is the zero Admission for messages that have no place in any order, or have lost it.
func (s namespaces) admit(ctx context.Context, lane spool.Lane, messages []*message.Message, longestHold time.Duration) order.Admission {
	if ordered := s.order.Entity(lane.Name); ordered != nil && !lane.Refused {
		return ordered.Admit(ctx, messages, longestHold)
	}
	return order.Admission{}
}

// toSecondary sends messages to the standby or the backlog. What the primary has refused is for the
// syphon to judge, not the standby.
func (s namespaces) toSecondary(ctx context.Context, e *failover.Entity, lane spool.Lane, messages []*message.Message) (forward.Delivery, Route) {
	// delivery tells what has become of so many messages, of which a place has left those in l.
	delivery := func(queue string, count int, l load, result try) forward.Delivery {
		d := forward.Delivery{Count: count, Err: result.err, Queue: queue}
		if left := len(l.batch); left < count { // the rest meet the error again in the next transfer
			d.Count, d.Err = count-left, nil
		}
		return d
	}

	parkedIn := slices.Index(s.backlog.Names, lane.Queue)
	if s.standbys.Find(lane.Entity) != nil && !lane.Refused && parkedIn < 0 {
		batch := forward.Batch(messages)
		l := load{batch: batch}
		result := s.tryStandby(ctx, lane.Name, &l)
		d := delivery(lane.Name, len(batch), l, result)
		if d.Err == nil {
			return d, RouteStandby
		}
	}
	l := load{batch: messages, admission: s.admit(ctx, lane, messages, 0)}
	queue, result := s.park(ctx, e, lane.Name, parkedIn, &l)
	return delivery(s.backlog.Names[queue], len(messages), l, result), RouteBacklog
}

// park parks a load in one queue, and tells which. That is the entity's own if it is ordered, or else
// the one that has the lane's earlier messages, for as long as that works or is only busy.
func (s namespaces) park(ctx context.Context, e *failover.Entity, path string, parkedIn int, l *load) (queue int, result try) {
	b, admission, count := s.backlog, l.admission, len(l.batch)
	if ordered := admission.Entity(); ordered != nil {
		if err := b.Unsafe(ordered.Queue()); err != nil {
			return ordered.Queue(), try{unavailable, err}
		}
		return ordered.Queue(), b.park(ctx, path, l, false, func(ctx context.Context, messages []*message.Message) (int, error) {
			return b.parkInOwn(ctx, admission, messages)
		})
	}
	e.Backlog.Swap(-1, parkedIn) // which an earlier process may have chosen
	if parkedIn >= 0 && b.Unsafe(parkedIn) == nil {
		result = b.park(ctx, path, l, false, func(ctx context.Context, messages []*message.Message) (int, error) {
			return b.parkIn(ctx, parkedIn, admission, messages)
		})
		kind := failure.KindOf(result.err)
		tookSome := result.outcome == taken || len(l.batch) < count
		if queueWorks := tookSome || kind == failure.Throttled || kind == failure.Refused; queueWorks {
			return parkedIn, result
		}
	}
	var own failover.Choice // as live sends may change the entity's meanwhile
	own.Swap(-1, e.Backlog.Get())
	result = b.try(ctx, path, &own, l, false)
	e.Backlog.Swap(-1, own.Get())
	return max(own.Get(), 0), result
}

// spoolReporter tells of what happens in the spool.
type spoolReporter struct{ *reporter }

func (r spoolReporter) Spooling(entity string, cause error) {
	r.log.Warn("messages wait in the spool", "entity", entity, "cause", cause)
	r.emit(Event{Kind: EventSpooling, Entity: entity, Cause: cause})
}

func (r spoolReporter) Emptied() {
	r.log.Info("the spool is empty")
	r.emit(Event{Kind: EventSpoolEmptied})
}

func (r spoolReporter) Unwritable(entity string, cause error) {
	r.log.Error("the spool cannot be written", "entity", entity, "cause", cause)
	r.emit(Event{Kind: EventSpoolFailed, Entity: entity, Cause: cause})
}

func (r spoolReporter) SetAside(entity, messageID string, cause error) {
	r.log.Error("a spooled message has been set aside", "entity", entity, "messageID", messageID, "cause", cause)
	r.emit(Event{Kind: EventSpoolSetAside, Entity: entity, MessageID: messageID, Cause: cause})
}

func (r spoolReporter) damaged(cause error) {
	r.log.Error("the spool is damaged", "cause", cause)
	r.emit(Event{Kind: EventSpoolDamaged, Cause: cause})
}
