package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// backlogState is what the backlog remembers of one send.
type backlogState struct {
	queue    *failover.Choice // the queue that a live send stays with while that works
	throttle throttle
	latest   answer // of the latest round; once it is refused, it stands
}

// offerToBacklog parks the messages.
func (s *send) offerToBacklog(ctx context.Context) answer {
	if s.spooled != nil {
		return s.forwardToBacklog(ctx)
	}
	if s.atBacklog.latest.outcome != refused {
		s.atBacklog.latest = s.parkLive(ctx)
	}
	// An interruption is no evidence against the backlog: the message may be there.
	if s.atBacklog.latest.outcome != accepted && s.interruption(ctx, nil) != nil {
		return answer{failed, s.interruption(ctx, s.causes(s.atPrimary.cause))}
	}
	return s.atBacklog.latest
}

// parkLive parks an ordered send in its entity's queue if it can, and any other in whichever queue works.
func (s *send) parkLive(ctx context.Context) answer {
	ctx, cancel := deadline.Bound(ctx, s.atSpool.due)
	defer cancel()
	share := allTime
	if primaryIsNext := s.spool == nil; primaryIsNext && mayBeBrief(s.atPrimary.cause) {
		share = halfTime
	}
	if s.admission.Entity() != nil {
		throttledBefore := failure.KindOf(s.admission.Cause) == failure.Throttled
		if own := s.parkInOrder(ctx, share); !s.mayUseOtherQueues(own, throttledBefore) {
			return own
		}
	}
	return s.parkAnywhere(ctx, s.atBacklog.queue, share)
}

// forwardToBacklog parks spooled messages in one queue. That is the entity's own if it is ordered, or
// else the one that has the lane's earlier messages, for as long as that works or is only busy.
func (s *send) forwardToBacklog(ctx context.Context) answer {
	s.admitSpooled(ctx, s.Messages, 0)
	s.spooled.offered = len(s.Messages)
	if ordered := s.admission.Entity(); ordered != nil {
		s.spooled.sentTo = s.Backlog.Names[ordered.Queue()]
		if err := s.Backlog.Unsafe(ordered.Queue()); err != nil {
			return answer{unavailable, err}
		}
		return s.park(ctx, allTime, s.sendToOwnQueue)
	}

	earlier := s.spooled.parkedIn
	s.entity.Backlog.Swap(-1, earlier) // which an earlier process may have chosen
	if earlier >= 0 && s.Backlog.Unsafe(earlier) == nil {
		a := s.park(ctx, allTime, func(ctx context.Context, messages []*message.Message) (int, error) {
			return s.sendToQueue(ctx, earlier, messages)
		})
		kind := failure.KindOf(a.err)
		if queueWorks := a.outcome == accepted || kind == failure.Throttled || kind == failure.Refused; queueWorks {
			s.spooled.sentTo = s.Backlog.Names[earlier]
			return a
		}
	}

	var queue failover.Choice // its own, as live sends may change the entity's meanwhile
	queue.Swap(-1, s.entity.Backlog.Get())
	a := s.parkAnywhere(ctx, &queue, allTime)
	s.entity.Backlog.Swap(-1, queue.Get())
	s.spooled.sentTo = s.Backlog.Names[max(queue.Get(), 0)]
	return a
}

func (s *send) parkAnywhere(ctx context.Context, queue *failover.Choice, share timeShare) answer {
	return s.park(ctx, share, func(ctx context.Context, messages []*message.Message) (int, error) {
		return s.sendToAnyQueue(ctx, queue, messages)
	})
}

// park puts the messages into the backlog's format, and has some send them.
func (s *send) park(ctx context.Context, share timeShare, some sendSome) answer {
	format := alias.Park
	if s.admission.Entity() != nil {
		format = alias.ParkInOrder
	}
	parked := slices.Clone(s.Messages)
	for i, m := range parked {
		parked[i] = format(m, s.path)
		if err := message.Check(parked[i]); err != nil {
			return answer{refused, &failure.Error{Kind: failure.TooLarge, Err: err}}
		}
	}
	return s.advance(s.backlogSender.sendAll(ctx, parked, &s.atBacklog.throttle, share, some))
}

var errNoFitQueue = errors.New("the settings of every backlog queue rule it out")

// sendToAnyQueue is a sendSome that goes from queue to queue, beginning with the chosen one.
func (s *send) sendToAnyQueue(ctx context.Context, choice *failover.Choice, messages []*message.Message) (int, error) {
	begun := time.Now()
	var tried []int
	var last error
	for {
		chosen := choice.Get()
		index, ok := s.Backlog.Rotation.Pick(chosen, tried)
		if !ok {
			return 0, cmp.Or(last, errNoFitQueue)
		}
		if index != chosen && !choice.Swap(chosen, index) {
			continue // another send has chosen for this sender
		}
		n, err := s.sendToQueue(ctx, index, messages)
		switch kind := failure.KindOf(err); {
		case kind == failure.TooLarge && n == 1 && s.isPremium(index): // each queue has its own limit
		case err == nil, failure.BadMessage(err):
			return n, err
		case kind == failure.Abandoned:
			return 0, cmp.Or(last, err)
		case kind == failure.Throttled && failure.KindOf(last) == kind: // so it is the whole namespace
			return 0, last
		}
		if last == nil { // a silent secondary must not cost a timeout for each queue, so the others share one
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, max(s.AttemptTimeout-time.Since(begun), 0)+s.secondChance())
			defer cancel()
		}
		tried, last = append(tried, index), fmt.Errorf("%s: %w", s.Backlog.Names[index], err)
	}
}

// secondChance is the time for further attempts after one that may have timed out. It is enough if
// only a queue or a connection was stuck.
func (r *Router) secondChance() time.Duration { return r.AttemptTimeout / 4 }

func (r *Router) isPremium(index int) bool {
	limits, _ := r.SecondaryLinks.Limits(r.Backlog.Names[index])
	return limits.Message > message.StandardSize
}

// hasOneQueue reports whether a send has no other queue to move to.
func (r *Router) hasOneQueue() bool {
	return r.Backlog.Rotation.Count(backlog.Absent, backlog.Unfit) >= len(r.Backlog.Names)-1
}

// sendToQueue is the one way into a backlog queue.
func (s *send) sendToQueue(ctx context.Context, index int, messages []*message.Message) (int, error) {
	if err := s.Backlog.Vet(ctx, index); err != nil {
		return 0, err
	}
	r, ordered, begun := s.Router, s.admission.Entity(), time.Now()
	own := ordered != nil && ordered.Queue() == index
	call := r.backlogSender.call(r.Backlog.Names[index], func(err error) { // which may outlive the send
		if own {
			ordered.NoteParkResult(begun, err)
		}
		if !failure.BadMessage(err) {
			r.Backlog.Rotation.Record(index, err)
		}
		if err == nil {
			r.Parked()
		}
	})
	call.RetryTimeout, call.MayLand = r.hasOneQueue(), s.admission.Parking(index)
	attempt := func() (int, error) {
		n, err := r.SecondaryLinks.SendSome(ctx, call, messages)
		if recreated := r.Backlog.Restore(ctx, call.Entity, err); recreated {
			call.Pacing = links.PaceDials // that the queue was missing no longer holds
			return r.SecondaryLinks.SendSome(ctx, call, messages)
		}
		return n, err
	}
	if own {
		return ordered.Park(ctx, messages, attempt)
	}
	return attempt()
}
