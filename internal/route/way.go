// Package route is a message's way, whether a caller is sending it or the spool is forwarding it.
// This file lists the places. Each has a file of its own, with its rules for both kinds of send.
//
// A send is offered to each place in order, which makes one round. A place may make
// several attempts, each of which is one call over a link, before it answers.
package route

import "context"

// A Place is somewhere that messages can be put.
type Place string

// The places.
const (
	Primary Place = "primary"
	Standby Place = "standby"
	Backlog Place = "backlog"
	Spool   Place = "spool"
)

// A step asks one place the question that all of them answer: do you accept these messages?
type step struct {
	place Place
	offer func(*send, context.Context) answer
}

// way is the places in their order. Beside each is everything that a send can wait for there, other
// than the answer to an attempt.
var way = []step{
	{Primary, (*send).offerToPrimary}, // FailoverInterval while the entity fails; throttling; the pause between rounds
	{Standby, (*send).offerToStandby}, // the standby's first comparison with its entity; throttling
	{Backlog, (*send).offerToBacklog}, // the first reading of a queue's settings; throttling; other processes to see it
	{Spool, (*send).offerToSpool},     // the disk's sync
}

// shortcuts take a live send past the primary, to keep its order or to spare it two dead namespaces.
// Only they hold a send, but for [Copy], which may wait to learn whether a large message fits.
var shortcuts = []step{
	{Spool, (*send).spoolAtOnce},        // holdForSpool: the entity's last spooled messages are leaving
	{Backlog, (*send).parkBehindParked}, // holdForOrder: a peek must show whether earlier messages are parked
	{Spool, (*send).spoolBehindParked},  // the disk's sync
}

// walk offers the send to each step until one's answer ends the round, and returns the last answer.
func (s *send) walk(ctx context.Context, steps []step) (place Place, a answer) {
	for _, step := range steps {
		if place, a = step.place, step.offer(s, ctx); a.endsRound() {
			break
		}
	}
	return place, a
}

// routeLive goes round until a place accepts the send or ends it. It returns the place to report.
func (s *send) routeLive(ctx context.Context) (Place, error) {
	if place, a := s.walk(ctx, shortcuts); a.outcome == accepted {
		return place, nil
	}
	for {
		switch place, a := s.walk(ctx, way); {
		case a.outcome == givenUp:
			return Backlog, s.notParked(ctx, a.err)
		case a.endsRound():
			return place, a.err
		case s.atSpool.writeErr != nil:
			return s.lastAttempt(ctx)
		}
	}
}

// routeSpooled makes one round of the places on one namespace. The spool's plan has chosen which,
// and decides when to go again.
func (s *send) routeSpooled(ctx context.Context) (Place, answer) {
	if s.spooled.toPrimary() {
		return s.walk(ctx, way[:1])
	}
	return s.walk(ctx, way[1:3]) // the standby and the backlog
}

// An answer is how an offer ended. err is nil if, and only if, the outcome is accepted.
type answer struct {
	outcome outcome
	err     error
}

type outcome int

const (
	unavailable outcome = iota // the place cannot accept the messages now, so the next is asked
	refused                    // it never will, so the next is asked
	accepted                   // it has them
	failed                     // no place is to have them: the fault is the caller's, or the call has been ended
	givenUp                    // the primary has had all the attempts that the call has time for
)

func (a answer) endsRound() bool { return a.outcome != unavailable && a.outcome != refused }
