package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/conn"
	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/decide"
	"github.com/pairedns/pairedns/internal/spool/forward"
)

// startForwarding empties the spool until the primary's factory ends, and then closes it. It counts
// as a user of that factory, so that a close lets its transfers finish.
func (s *Sender) startForwarding() {
	primary, secondary := s.primary, s.options.Secondary
	primary.endpoint.ForgiveLapses(secondary.endpoint)
	secondary.endpoint.ForgiveLapses(primary.endpoint)
	open := primary.gate.Enter() == nil
	primary.background.Go(func() {
		if open {
			s.spool.Run(primary.life, primary.Done())
			primary.gate.Leave()
		}
		<-primary.life.Done() // until which sends in flight may yet be spooled
		if err := s.spool.store.Close(); err != nil {
			s.options.Logger.Warn("closing the spool failed", "cause", err)
		}
	})
}

// namespaces are a pair's, as the places that its spool empties into.
type namespaces struct{ *Sender }

// Probe dials anew, as an open connection may be half dead. It attaches no link, so an entity that
// is silent does not make its namespace seem so.
func (s namespaces) Probe(ctx context.Context, to decide.Side, entity string) error {
	pool, begun := s.links, time.Now()
	if to == decide.Secondary {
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

func (s namespaces) Deliver(ctx context.Context, t *decide.Transfer, records []spool.Record, messages []*message.Message) (d forward.Delivery) {
	e := s.entities.Acquire(t.Lane.Name)
	defer s.entities.Put(e)
	sent, route := time.Now(), RoutePrimary
	if t.To == decide.Primary {
		d = s.toPrimary(ctx, e, t, messages)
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
func (s namespaces) toPrimary(ctx context.Context, e *failover.Entity, t *decide.Transfer, messages []*message.Message) forward.Delivery {
	ticket, view, admitted := e.Begin(true)
	switch {
	case view.Manual:
		return forward.Delivery{Err: errManual}
	case !admitted:
		return forward.Delivery{Err: &failure.Error{Kind: failure.Throttled, Err: cmp.Or(view.Cause, ErrThrottled)}}
	}
	turn := s.turnOf(ctx, t.Lane, messages, order.MaxHold)
	turn.Cause = cmp.Or(turn.Cause, errStillParked)
	overtaking := turn.Overtaking()
	if overtaking != nil && !t.Overtake {
		return forward.Delivery{Err: forward.ErrBehind}
	}

	n, err := s.links.SendSome(ctx, links.Call{Entity: e.Name, MayLand: overtaking}, messages)
	turn.Ended(err)
	if err == nil {
		e.Record(ticket, nil)
	} else if failure.BadMessage(err) && n == 1 && turn.Entity() != nil {
		turn.Entity().Lose(fmt.Errorf("the primary has refused a spooled message, and later ones pass it: %w", err))
	}
	limits, _ := s.links.Limits(e.Name)
	return forward.Delivery{Count: n, Err: err, Premium: limits.Message > message.StandardSize}
}

// turnOf is the zero Turn for messages that have no place in any order, or have lost it.
func (s namespaces) turnOf(ctx context.Context, lane spool.Lane, messages []*message.Message, longestHold time.Duration) order.Turn {
	if ordered := s.order.Entity(lane.Name); ordered != nil && !lane.Refused {
		return ordered.Admit(ctx, messages, longestHold)
	}
	return order.Turn{}
}

// toSecondary sends messages to the standby or the backlog, and to the same queue as the lane's
// earlier ones if it can. What the primary has refused is for the syphon to judge, not the standby.
func (s namespaces) toSecondary(ctx context.Context, e *failover.Entity, lane spool.Lane, messages []*message.Message) (forward.Delivery, Route) {
	b, l := s.backlog, load{batch: messages}
	delivery := func(result try, queue string) forward.Delivery {
		limits, _ := b.links.Limits(queue)
		d := forward.Delivery{Count: len(messages), Err: result.err, Queue: queue, Premium: limits.Message > message.StandardSize}
		if left := len(l.batch); left < len(messages) { // the rest meet the error again in the next transfer
			d.Count, d.Err = len(messages)-left, nil
		}
		return d
	}

	parkedIn := slices.Index(b.Names, lane.Queue)
	if !lane.Refused && parkedIn < 0 {
		if d := delivery(s.standbys.try(ctx, lane.Name, &l), lane.Name); d.Err == nil {
			return d, RouteStandby
		}
	}
	l.turn = s.turnOf(ctx, lane, messages, 0)
	if turn := l.turn; turn.Entity() != nil {
		own := turn.Entity().Queue()
		if err := b.Unsafe(own); err != nil {
			return forward.Delivery{Err: err}, RouteBacklog
		}
		return delivery(b.park(ctx, lane.Name, &l, false, func(ctx context.Context, messages []*message.Message) (int, error) {
			return b.parkInOwn(ctx, turn, messages)
		}), b.Names[own]), RouteBacklog
	}
	e.Backlog.Swap(-1, parkedIn) // which an earlier process may have chosen
	result := b.try(ctx, lane.Name, &e.Backlog, &l, false)
	return delivery(result, b.Names[max(e.Backlog.Get(), 0)]), RouteBacklog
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
