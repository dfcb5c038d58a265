package route

import (
	"context"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/forward"
	"github.com/pairedns/pairedns/internal/spool/spoolplan"
)

// A spooledSend is what sets a send from the spool apart from a live one.
type spooledSend struct {
	*spoolplan.Transfer
	parkedIn int // the backlog queue that has the lane's earlier messages, or -1

	// The latest place sets these, for the spool.
	offered int    // how many of the first messages its failure is about
	sentTo  string // the entity on the secondary, or "" on the primary
}

func (s *spooledSend) toPrimary() bool { return s.To == spoolplan.Primary }

// namespaces are a pair's, as its spool sees them.
type namespaces struct{ *Router }

// Deliver is the way in for every spooled message.
func (r namespaces) Deliver(ctx context.Context, t *spoolplan.Transfer, records []spool.Record, messages []*message.Message) forward.Attempt {
	path := t.Lane.Name
	e := r.Entities.Acquire(path)
	defer r.Entities.Put(e)
	s := &send{Router: r.Router, Payload: Payload{Messages: messages}, entity: e, path: path}
	s.spooled = &spooledSend{Transfer: t, parkedIn: slices.Index(r.Backlog.Names, t.Lane.Queue)}

	sentAt := time.Now()
	place, a := s.routeSpooled(ctx)
	if a.outcome != accepted {
		return forward.Attempt{Count: s.spooled.offered, Err: a.err, Queue: s.spooled.sentTo}
	}
	count := len(messages) - len(s.Messages)
	acceptedAt := time.Now()
	for i, m := range messages[:count] {
		r.Forwarded(path, m, place, records[i].Spooled, sentAt, acceptedAt)
	}
	return forward.Attempt{Count: count, Queue: s.spooled.sentTo}
}

func (r namespaces) Capacity(side spoolplan.Side) *capacity.Namespace {
	if side == spoolplan.Primary {
		return r.Primary.Endpoint.Capacity()
	}
	return r.Secondary.Endpoint.Capacity()
}

// Probe dials anew, as an open connection may be half dead. It attaches no link, so an entity that
// is silent does not make its namespace seem so.
func (r namespaces) Probe(ctx context.Context, to spoolplan.Side, entity string) error {
	pool, begun := r.PrimaryLinks, time.Now()
	if to == spoolplan.Secondary {
		pool, entity = r.SecondaryLinks, r.Backlog.Names[0]
	}
	dialer := conn.NewDialer(ctx, pool.Endpoint(), r.AttemptTimeout)
	defer dialer.Close()
	err := dialer.Connect(ctx, entity)
	if err == nil { // messages will follow, and must go where the probe went
		pool.Redial(entity, begun.Add(-r.AttemptTimeout))
	}
	return err
}

func (r namespaces) Attach(ctx context.Context, entity string, fresh bool) error {
	if !fresh {
		return r.PrimaryLinks.Do(ctx, links.Call{Entity: entity})
	}
	dialer := conn.NewDialer(ctx, r.PrimaryLinks.Endpoint(), r.AttemptTimeout)
	defer dialer.Close()
	ctx, detach := context.WithCancel(ctx)
	defer detach()
	_, err := dialer.OpenSender(ctx, entity)
	return err
}

// RecoveredAt reads the entity's health from its owner.
func (r namespaces) RecoveredAt(entity string) time.Time {
	e := r.Entities.Acquire(entity)
	defer r.Entities.Put(e)
	view := e.View()
	if recovered := view.Phase == failover.Healthy && view.Cause == nil && view.Generation > 0; !recovered {
		return time.Time{}
	}
	return view.Since
}
