package route

import (
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/pace/deadline"
	"github.com/pairedns/pairedns/internal/spool/forward"
)

// offerToStandby sends the messages, unchanged, to the entity's standby if it has one.
func (s *send) offerToStandby(ctx context.Context) answer {
	standby, messages := s.Standbys.Find(s.path), s.Messages
	if standby == nil {
		return notForThisSend
	}
	if s.spooled != nil {
		// What the primary has refused is left to the syphon, and a lane that has begun to park goes on so.
		if s.spooled.Lane.Refused || s.spooled.parkedIn >= 0 {
			return notForThisSend
		}
		messages, s.spooled.sentTo = forward.Batch(messages), s.path
	}
	ctx, cancel := deadline.Bound(ctx, s.atSpool.due)
	defer cancel()
	if err := standby.Vet(ctx); err != nil {
		return answer{unavailable, err}
	}
	until, admitted := standby.Begin()
	if !admitted {
		return answer{unavailable, errNoAnswerYet}
	}
	sender := s.standbySenders[standby]
	n, err := sender.sendAll(ctx, messages, &s.atStandby, halfTime, func(ctx context.Context, messages []*message.Message) (int, error) {
		call := sender.call(standby.Name, standby.RecordAttempt)
		call.Until, call.RetryTimeout = until, true
		until = time.Time{} // if there is a next part, the standby has answered
		return s.SecondaryLinks.SendSome(ctx, call, messages)
	})
	if ctx.Err() == nil { // or else the message goes no further
		standby.RecordSend(err)
	}
	return s.advance(n, err)
}
