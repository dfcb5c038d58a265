// Package failover keeps each entity's health: a state machine without I/O, and a table that
// adds the locks and timers.
package failover

import (
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

// Phase is where an entity's messages go.
type Phase int

// The phases.
const (
	Healthy    Phase = iota
	Failing          // the timer runs; sends still try the primary
	FailedOver       // sends are parked
)

// A trial is one real message that is sent to a failed-over entity, to find out whether it is back.
type trial int

const (
	noTrial       trial = iota
	trialOpen           // to the next message, live or parked
	trialLiveOnly       // open to a message that is being sent anyway, but not worth fetching a parked one for
	trialUnderWay
)

// State is one entity's health. The zero State is healthy. These always hold:
//   - Manual implies FailedOver, and no trial.
//   - There is a trial only while FailedOver, and at most one is under way.
//   - Generation never falls. It rises at every change of Phase but that from Healthy to Failing, and at
//     each FailOver. A result with an older ticket changes nothing but Accepted.
//   - MissingFor is zero unless missingSince is set.
type State struct {
	Phase Phase
	Since time.Time
	// Cause is the latest failure, or nil after a success.
	Cause error
	// Manual is set from a manual failover until a manual failback. Nothing else ends it.
	Manual bool
	// MissingFor is how long the primary has been answering that the entity does not exist.
	MissingFor time.Duration
	// Accepted counts what the primary has taken, pings included.
	Accepted uint64
	// Generation changes whenever results of attempts under way become stale.
	Generation uint64

	missingSince time.Time
	trial        trial
	failedPings  int // since a message was last tried
	// How and when a message, as opposed to a ping, last failed.
	messageFailure failure.Kind
	messageFailed  time.Time
}

// A Ticket ties an attempt's result to the state in which it began.
type Ticket struct {
	generation uint64
	trial      trial // the one that it took
}

// Begin admits one attempt on the primary, unless the entity is failed over with no trial to be
// had. Every ticket must be handed to Record.
func (s *State) Begin() (t Ticket, ok bool) {
	if s.Phase == FailedOver && !s.TrialOpen() {
		return t, false
	}
	if s.Phase == FailedOver {
		s.trial, t.trial = trialUnderWay, s.trial
	}
	t.generation = s.Generation
	return t, true
}

// Insist admits an attempt even while the entity is failed over: a ping, or a last resort.
func (s *State) Insist() (t Ticket, ok bool) {
	return Ticket{generation: s.Generation}, !s.Manual
}

// Open reports whether an attempt is worth making ready. Begin admits one then, and also for a
// trial that is open only to a message that is being sent anyway.
func (s *State) Open() bool { return s.Phase != FailedOver || s.trial == trialOpen }

// Unreachable reports whether the entity waits for its whole namespace, as far as is known.
func (s *State) Unreachable() bool {
	return s.Phase != Healthy && !s.Manual && s.trial == noTrial && failure.KindOf(s.Cause) == failure.Unreachable
}

// Qualifies reports whether err counts towards failing over. An entity that is not found and
// has never taken a message is more likely a typo than an outage.
func (s *State) Qualifies(err error) bool {
	kind := failure.KindOf(err)
	return kind.Outage() || kind == failure.Missing && s.Accepted > 0
}

// Record applies the result of an attempt: nil if the primary accepted a message.
func (s *State) Record(t Ticket, err error, now time.Time) {
	if s.current(t) && !showsNothing(err) {
		s.messageFailure, s.messageFailed, s.failedPings = failure.KindOf(err), now, 0
	}
	s.record(t, err, now)
}

// current reports whether the ticket's attempt began in the present state.
func (s *State) current(t Ticket) bool { return t.generation == s.Generation }

// showsNothing reports whether a result is no evidence of the entity's health: the caller has left,
// or the fault is the message's.
func showsNothing(err error) bool {
	return failure.KindOf(err) == failure.Abandoned || failure.BadMessage(err)
}

func (s *State) record(t Ticket, err error, now time.Time) {
	if err == nil {
		s.Accepted++
	}
	if !s.current(t) {
		return
	}
	if showsNothing(err) {
		if t.trial != noTrial {
			s.trial = t.trial // it proved nothing, so the next message may try
		}
		return
	}
	kind := failure.KindOf(err)
	s.Cause = err
	s.noteMissing(kind == failure.Missing, now)
	if t.trial != noTrial || s.TrialOpen() {
		s.trial = noTrial
	}
	switch {
	case err == nil:
		s.enter(Healthy, now)
	case s.Qualifies(err):
		if s.Phase == Healthy {
			// Attempts under way stay current: any success of theirs stops the timer.
			s.Phase, s.Since = Failing, now
		}
	case kind == failure.Missing:
		s.enter(Healthy, now) // the outage is over, and senders should hear of the typo
	}
}

func (s *State) noteMissing(missing bool, now time.Time) {
	if !missing {
		s.missingSince, s.MissingFor = time.Time{}, 0
		return
	}
	if s.missingSince.IsZero() {
		s.missingSince = now
	}
	s.MissingFor = now.Sub(s.missingSince)
}

// OfferTrial lets the next message try the primary, after a probe begun with t found it there.
func (s *State) OfferTrial(t Ticket, now time.Time) {
	if s.mayOpenTrial(t) {
		s.trial = trialOpen
		s.noteMissing(false, now)
	}
}

func (s *State) mayOpenTrial(probe Ticket) bool {
	return s.current(probe) && s.Phase == FailedOver && s.trial != trialUnderWay
}

// While pings fail just as messages did, every few of them open a trial to a live send, and only
// a long wait opens one to a parked message.
const (
	// pingsPerLiveTrial is few, as such a trial only makes one send slower.
	pingsPerLiveTrial = 3
	// longWait is long, as such a trial fetches a parked message and then defers it again.
	longWait = 3 * time.Hour
)

// RecordProbe is Record for a probe. An entity that takes a link but not the ping may only have
// something against pings, which nothing but a message can show.
func (s *State) RecordProbe(t Ticket, err error, now time.Time) {
	s.record(t, err, now)
	kind := failure.KindOf(err)
	pingWasSent := kind != failure.Abandoned && !failure.Opening(err)
	if !pingWasSent || !s.mayOpenTrial(t) {
		return
	}
	s.failedPings++
	failsAnotherWay := kind != s.messageFailure
	switch {
	case failure.BadMessage(err):
		s.OfferTrial(t, now)
	case failsAnotherWay, now.Sub(s.messageFailed) >= longWait:
		s.trial = trialOpen
	case s.failedPings%pingsPerLiveTrial == 0:
		s.trial = trialLiveOnly
	}
}

// TrialOpen reports whether the next message may try an entity that is failed over.
func (s *State) TrialOpen() bool { return s.trial == trialOpen || s.trial == trialLiveOnly }

// Expire fails the entity over if it has been failing for the whole interval.
func (s *State) Expire(interval time.Duration, now time.Time) {
	if s.Phase == Failing && now.Sub(s.Since) >= interval {
		s.enter(FailedOver, now)
	}
}

// FailOver fails the entity over by hand, until FailBack.
func (s *State) FailOver(cause error, now time.Time) {
	s.enter(FailedOver, now)
	s.Manual, s.Cause, s.trial = true, cause, noTrial
	s.noteMissing(false, now)
	s.Generation++
}

// FailBack fails the entity back, whatever failed it over.
func (s *State) FailBack(now time.Time) {
	s.Manual, s.Cause = false, nil
	s.enter(Healthy, now)
}

func (s *State) enter(phase Phase, now time.Time) {
	if s.Phase != phase {
		s.Phase, s.Since, s.trial = phase, now, noTrial
		s.Generation++
	}
}
