package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// holdLeft is how much longer the send may be held. That leaves it at least half of the caller's time
// and of ParkAfter.
func (s *send) holdLeft(ctx context.Context) time.Duration {
	halfway := deadline.Soonest(deadline.Halfway(ctx), deadline.In(s.ParkAfter/2))
	return time.Until(deadline.Soonest(halfway, deadline.In(order.MaxHold))) - s.held
}

// holdForOrder finds a live send's position in its entity's order. It waits for that only if the primary
// would get an attempt, as a message that is parked anyway overtakes nothing.
func (s *send) holdForOrder(ctx context.Context, ordered *order.Entity) {
	var longest time.Duration
	if view := s.entity.View(); view.Phase != failover.FailedOver || view.TrialOpen() {
		longest = s.holdLeft(ctx)
	}
	s.admission = ordered.Admit(ctx, s.Messages, longest)
	s.admission.PassesSpool = s.atSpool.notBehind
	s.held += s.admission.Held
}

// admitSpooled is holdForOrder for spooled messages. Those that the primary has refused have lost
// their position.
func (s *send) admitSpooled(ctx context.Context, messages []*message.Message, longestHold time.Duration) {
	if ordered := s.Order.Entity(s.path); ordered != nil && !s.spooled.Lane.Refused {
		s.admission = ordered.Admit(ctx, messages, longestHold)
	}
}

// parkBehindParked parks an ordered send that has earlier messages of its keys in the backlog. After a
// failure the send goes on as any other does, and its admission reports it if that breaks order.
func (s *send) parkBehindParked(ctx context.Context) answer {
	ordered := s.Order.Entity(s.path)
	if ordered == nil {
		return notForThisSend
	}
	s.holdForOrder(ctx, ordered)
	if !s.admission.Behind() {
		return notForThisSend
	}
	if s.admission.Cause = s.tooLargeForPrimary(); s.admission.Cause != nil {
		return answer{refused, s.admission.Cause}
	}
	ctx, cancel := deadline.Bound(ctx, s.atSpool.due)
	defer cancel()
	return s.parkInOrder(ctx, halfTime)
}

// spoolBehindParked spools a send that parkBehindParked could not park. On disk it keeps its order,
// which it would lose anywhere else.
func (s *send) spoolBehindParked(ctx context.Context) answer {
	if s.spool == nil || !s.admission.Behind() {
		return notForThisSend
	}
	cause := s.admission.Cause
	if neverParks := failure.BadMessage(cause) || errors.Is(cause, azservicebus.ErrMessageTooLarge); neverParks {
		return notForThisSend
	}
	return s.write(ctx, fmt.Errorf("it could not be parked behind earlier messages: %w", cause))
}

// tellOrder tells an ordered entity which place has accepted a live send. The backlog tells it by itself.
func (s *send) tellOrder(place Place) {
	switch ordered := s.Order.Entity(s.path); {
	case ordered == nil:
	case place == Spool:
		ordered.NoteSpooled(s.Messages)
	case place == Primary:
		s.admission.NoteArrived()
	}
}

// parkInOrder parks a live, ordered send in its entity's queue. Any other queue would cost it its order,
// so it waits out more throttling than other sends do.
func (s *send) parkInOrder(ctx context.Context, share timeShare) answer {
	ordered := s.admission.Entity()
	s.admission.Cause = cmp.Or(s.Backlog.Unsafe(ordered.Queue()), ordered.Avoided())
	if s.admission.Cause != nil {
		return answer{unavailable, s.admission.Cause}
	}
	waitUntil := deadline.Soonest(deadline.Halfway(ctx), deadline.In(longestThrottle))
	for {
		own := s.park(ctx, share, func(ctx context.Context, messages []*message.Message) (int, error) {
			n, err := s.sendToOwnQueue(ctx, messages)
			if err == nil {
				s.admission.NoteParkedPart()
			}
			return n, err
		})
		s.admission.Cause = own.err
		mayWait := failure.KindOf(own.err) == failure.Throttled && failure.Pause(own.err) < time.Until(waitUntil)
		if ended := ctx.Err() != nil || s.Primary.Err() != nil; ended || !mayWait {
			return own
		}
	}
}

// mayUseOtherQueues reports whether an ordered send gives up its order for another backlog queue, after
// its own has answered so.
func (s *send) mayUseOtherQueues(own answer, throttledBefore bool) bool {
	if spoolKeepsOrder := own.outcome == unavailable && s.spoolWorks(); spoolKeepsOrder {
		return false
	}
	switch failure.KindOf(own.err) {
	case failure.Throttled: // the first time, that most likely holds for the whole namespace
		return throttledBefore
	case failure.TooLarge: // each Premium queue has its own limit
		return true
	}
	return own.outcome == unavailable
}

// sendToOwnQueue is a sendSome. It makes one brief attempt more after an error that may be a passing one,
// and after a timeout, as only the connection may have been dead, or the answer lost.
func (s *send) sendToOwnQueue(ctx context.Context, messages []*message.Message) (int, error) {
	index := s.admission.Entity().Queue()
	n, err := s.sendToQueue(ctx, index, messages)
	kind := failure.KindOf(err)
	timedOutOnce := kind == failure.TimedOut && !s.hasOneQueue() // on the only queue, sendToQueue has repeated it
	if kind != failure.Failed && !timedOutOnce {
		return n, err
	}
	brief, cancel := context.WithTimeout(ctx, s.secondChance())
	defer cancel()
	n, again := s.sendToQueue(brief, index, messages)
	if failure.KindOf(again) == failure.Abandoned {
		return n, err
	}
	return n, again
}
