package standby

import (
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// Status is pairedns.StandbyStatus, which documents it.
type Status struct {
	Name        string
	Cause       error
	Since       time.Time
	Unsound     error
	NotCompared error
}

// A Standby is the entity on the secondary that has the name of one on the primary.
//
// While status.Unsound is set, status.Cause is the same error, whatever sends report.
type Standby struct {
	Name string

	key   string
	set   *Set
	index int // in set.list
	hurry *mgmt.Hurry

	mu              sync.Mutex
	status          Status
	unansweredSince time.Time // when the first send since the last result began; zero if none has
	// nextAttempt is set while the standby is silent. Finding that out takes a send a long time, so
	// then only one in each AttemptTimeout makes an attempt, and a brief one.
	nextAttempt time.Time
	// nextHurry is set when a send has run out of time to compare it. Until then no other waits for that.
	nextHurry time.Time
}

// Status returns a snapshot.
func (s *Standby) Status() Status {
	s.mu.Lock()
	status := s.status
	s.mu.Unlock()
	status.NotCompared = s.Comparison().Unread
	return status
}

// applyComparison takes the latest comparison into the status, and returns that.
func (s *Standby) applyComparison() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	latest := s.Comparison()
	was, drops := s.status.Unsound, latest.Drops()
	s.status.Unsound, s.status.NotCompared = drops, latest.Unread
	if stillSound := was == nil && drops == nil; stillSound {
		return s.status
	}
	if (s.status.Cause == nil) != (drops == nil) {
		s.status.Since = time.Now()
	}
	s.status.Cause = drops
	if stillUnsound := was != nil && drops != nil; !stillUnsound {
		s.set.config.Changed(s.status)
	}
	return s.status
}

// Begin admits a send to the standby, or not. If that is silent, the send's attempt must end by until:
// a tenth of AttemptTimeout, which is many round trips to a standby that is back.
func (s *Standby) Begin() (until time.Time, admitted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, timeout := time.Now(), s.set.config.AttemptTimeout
	if now.Before(s.nextAttempt) {
		return until, false
	}
	if !s.nextAttempt.IsZero() {
		s.nextAttempt, until = now.Add(timeout), now.Add(timeout/10)
	}
	s.unansweredSince = deadline.Soonest(s.unansweredSince, now)
	return until, true
}

// RecordAttempt hears the result of each attempt, even after its sender has moved on.
func (s *Standby) RecordAttempt(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	kind := failure.KindOf(err)
	answered := kind != failure.TimedOut && kind != failure.Unreachable
	waitedLong := !s.unansweredSince.IsZero() && time.Since(s.unansweredSince) >= s.set.config.AttemptTimeout/2
	switch {
	case answered:
		s.nextAttempt = time.Time{}
	case waitedLong && s.nextAttempt.IsZero():
		s.nextAttempt = time.Now() // it may only have been a half-dead connection
		s.setCause(err)
	}
	s.unansweredSince = time.Time{}
}

// RecordSend hears how a send's attempts have ended: nil if the standby has accepted its messages.
func (s *Standby) RecordSend(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setCause(cause)
}

func (s *Standby) setCause(cause error) {
	if s.status.Unsound != nil { // the late result of an earlier send does not mend that
		return
	}
	changed := (s.status.Cause == nil) != (cause == nil)
	if s.status.Cause = cause; changed {
		s.status.Since = time.Now()
		s.set.config.Changed(s.status)
	}
}
