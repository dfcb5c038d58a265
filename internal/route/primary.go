package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/pace/deadline"
	"github.com/pairedns/pairedns/internal/spool/forward"
)

// offerToPrimary sends the messages to their entity. The first round goes by the entity's health.
// Later rounds make an attempt whatever that is, as no other place has accepted them.
func (s *send) offerToPrimary(ctx context.Context) (a answer) {
	switch {
	case s.spooled != nil:
		return s.forwardToPrimary(ctx)
	case s.atPrimary.inFirstRound():
		a = s.atPrimary.firstRound(ctx, s.primaryCall(), s.held)
	default:
		a = s.atPrimary.laterRound(ctx, s.primaryCall())
	}
	if a.outcome == unavailable {
		if err := s.tooLargeForPrimary(); err != nil {
			return answer{failed, err}
		}
	}
	return a
}

func (s *send) primaryCall() links.Call {
	call := links.Call{MayLand: s.admission.Overtaking()}
	if s.isBatch {
		call.Batch = s.Messages
	} else {
		call.Message = s.Messages[0]
	}
	return call
}

// lastAttempt ends a send that the disk has failed too. The primary has one more attempt, since it
// may only have been passed by.
func (s *send) lastAttempt(ctx context.Context) (Place, error) {
	call := s.primaryCall()
	call.Until = deadline.Soonest(deadline.Halfway(ctx), deadline.In(s.ParkAfter))
	s.atPrimary.final = true
	if a := s.atPrimary.lastResort(ctx, call); a.outcome == accepted || a.outcome == failed {
		return Primary, a.err
	}
	err := fmt.Errorf("%w; spool: %w", s.causes(s.atPrimary.cause), s.atSpool.writeErr)
	return Spool, cmp.Or(s.interruption(ctx, err), fmt.Errorf("%w for %s: %w", backlog.ErrUnavailable, s.path, err))
}

var errStillParked = errors.New("the spool could not park it behind them")

// forwardToPrimary makes one attempt with spooled messages, even if the entity has failed over, unless
// that was by hand. Only a success is recorded: the spool's own haste, or one bad message, must not
// turn live sends away.
func (s *send) forwardToPrimary(ctx context.Context) answer {
	ticket, _, admitted := s.entity.Begin(failover.EvenIfFailedOver)
	if !admitted {
		return answer{unavailable, ErrManual}
	}
	messages := forward.Batch(s.Messages)
	s.admitSpooled(ctx, messages, order.MaxHold)
	s.admission.Cause = cmp.Or(s.admission.Cause, errStillParked)
	overtaking := s.admission.Overtaking()
	if overtaking != nil && !s.spooled.Overtake {
		return answer{unavailable, forward.ErrBehind}
	}

	n, err := s.PrimaryLinks.SendSome(ctx, links.Call{Entity: s.entity.Name, MayLand: overtaking}, messages)
	s.spooled.offered = n
	if err == nil {
		s.entity.Record(ticket, nil)
		return s.advance(n, nil)
	}
	refusedAlone := failure.BadMessage(err) && n == 1
	if ordered := s.admission.Entity(); refusedAlone && ordered != nil {
		ordered.Lose(fmt.Errorf("the primary has refused a spooled message, and later ones pass it: %w", err))
	}
	return s.advance(0, err)
}

// Request makes a management request, which only the primary can serve.
func (r *Router) Request(ctx context.Context, path string, record failover.RecordFunc, run func(context.Context, *links.SendLink) error) error {
	return r.WithEntity(path, func(e *failover.Entity) error {
		attempts := primaryAttempts{router: r, entity: e, record: record}
		a := attempts.insist(ctx, links.Call{Run: run})
		if a.outcome != givenUp {
			return a.err
		}
		if errors.Is(a.err, errNoAnswerYet) { // which is no evidence against the primary
			if err := r.interruption(ctx, nil); err != nil {
				return err
			}
		}
		err := fmt.Errorf("%w: %s on %s: %w", errNoSequence, path, r.Primary.Name, a.err)
		return cmp.Or(r.interruption(ctx, err), err)
	})
}

// primaryAnswer tells the entity's trouble, which another place may make up for, from the caller's.
func (r *Router) primaryAnswer(e *failover.Entity, doing string, err error) answer {
	if err == nil {
		return answer{outcome: accepted}
	}
	if kind, view := failure.KindOf(err), e.View(); kind == failure.Abandoned || kind == failure.Throttled || view.Qualifies(err) {
		return answer{unavailable, err}
	}
	return answer{failed, fmt.Errorf("pairedns: %s %s on %s: %w", doing, e.Name, r.Primary.Name, err)}
}

// mayBeBrief reports whether the primary's trouble may be over within one call. An answer that the
// entity is disabled, full or missing is definite, unless it came before the call began.
func mayBeBrief(err error) bool {
	switch {
	case errors.Is(err, ErrManual):
		return false
	case errors.Is(err, errFailedOver):
		return true
	}
	kind := failure.KindOf(err)
	return kind != failure.Blocked && kind != failure.Missing
}
