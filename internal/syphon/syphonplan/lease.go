package syphonplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// askEvery is how often a waiting syphon asks for the lease. One that has just given it up
	// lets the others ask first.
	askEvery, askAfterYield = 15 * time.Second, 25 * time.Second
	// A lease that cannot be asked for is done without after so many tries, so far apart.
	leaseTries, leaseRetry = 3, 2 * time.Second
	// lackingRetry is the longest wait for a lease that will not come by itself: no queue, no rights, or Basic.
	lackingRetry = 5 * time.Minute
	// passOnAfter is how long trouble of its own may block an owner before a waiting syphon may try. It
	// outlasts a reconnection, and is short beside an outage.
	passOnAfter = time.Minute
	// standBack is how long it then takes the lease only if no other wants it, so that each of a
	// dozen replicas gets a try before any gets a second.
	standBack = 15 * time.Minute
	// noProgress is how long a blocked owner must have moved nothing: longer than between two batches.
	noProgress = 2 * time.Second
)

type leaseState int

const (
	asking   leaseState = iota // connected, but not yet working
	owning                     // working
	lacking                    // working, as no lease is to be had
	yielding                   // giving its messages back, and then the lease
	waiting                    // another syphon works
)

// A lease decides whether this syphon works. It is for pace, order and cost, and never for safety:
// when in doubt, the syphon works.
//
// At most one request about it is under way. An owner that makes way is yielding until it has given its
// messages back, and only then frees the lease.
type lease struct {
	state    leaseState
	busy     bool // a request is under way
	broken   bool // its link has ended since the last KeepLease was asked for, whatever that answers
	askAt    time.Time
	failures int   // in a row, of the kinds that may pass
	cause    error // why it is lacking
	lack     backoff
	warned   bool
	// ownUntil is when our last lock runs out. A lost connection can leave it behind, and until
	// then a lease that is taken is most likely taken by that.
	ownUntil time.Time

	passOnAt       time.Time // zero unless it has the lease, and is blocked by trouble of its own
	standBackUntil time.Time // until then it does not show that it waits
}

func (l *lease) waiting() bool { return l.state == yielding || l.state == waiting }

// unobtainable reports whether the lease is lacking for a reason that will not pass by itself.
func (l *lease) unobtainable() bool { return l.state == lacking && l.failures == 0 }

func (l *lease) plan(a *agenda, blocked bool, lastProgress time.Time, connected bool) {
	if l.state == lacking && connected && !l.warned { // with the secondary down, that is the news
		l.warned = true
		a.do(Log{Change: LeaseLacking, Cause: l.cause})
	}
	switch {
	case l.state != owning, !blocked:
		l.passOnAt = time.Time{}
	case l.passOnAt.IsZero():
		l.passOnAt = a.now.Add(passOnAfter)
	}
	switch {
	case l.busy:
	case l.broken || a.passed(l.askAt):
		l.busy, l.broken = true, false
		a.do(KeepLease{Eager: !a.now.Before(l.standBackUntil)})
	case !l.passOnAt.IsZero() && a.passed(l.passOnAt) && a.passed(lastProgress.Add(noProgress)):
		l.busy = true
		a.do(FindRival{})
	}
}

func (e LeaseKept) apply(m *Machine) { m.lease.kept(&m.agenda, e) }

func (l *lease) kept(a *agenda, e LeaseKept) {
	l.busy = false
	failures := 0
	switch kind := failure.KindOf(e.Err); {
	case e.Err == nil:
		l.askAt, l.ownUntil = a.now.Add(e.RenewEvery), a.now.Add(e.Lasts+time.Second)
		if l.state == waiting && a.now.Before(l.standBackUntil) {
			l.passOnAt = a.now
		}
		if l.state != yielding {
			l.enter(a, owning, LeaseTaken)
		}
	case kind == failure.LockLost && a.now.Before(l.ownUntil) && l.state != yielding:
		l.state, l.askAt = owning, a.now.Add(min(l.ownUntil.Sub(a.now), askEvery))
	case kind == failure.LockLost:
		l.enter(a, waiting, LeaseAwaited)
		l.askAt = a.now.Add(askEvery)
	case kind == failure.Missing, kind == failure.Denied, kind == failure.Refused, kind == failure.Blocked:
		l.lack.extend(a.now, askEvery, lackingRetry)
		l.state, l.cause, l.askAt = lacking, e.Err, l.lack.until
	default:
		failures, l.askAt = l.failures+1, a.now.Add(leaseRetry)
		if failures >= leaseTries {
			l.state, l.cause, l.askAt = lacking, e.Err, a.now.Add(askEvery)
		}
	}
	l.failures = failures
}

func (l *lease) enter(a *agenda, state leaseState, change Change) {
	if l.state != state {
		l.state = state
		a.do(Log{Change: change})
	}
}

// secondaryIsBack keeps the syphons that did without a lease during an outage from all starting
// together at its end.
func (l *lease) secondaryIsBack(now time.Time) {
	if l.state == lacking && l.failures > 0 {
		l.state, l.askAt = asking, now
	}
}

func (LeaseBroken) apply(m *Machine) { m.lease.broken = true }

func (e RivalFound) apply(m *Machine) {
	l := &m.lease
	l.busy, l.passOnAt = false, time.Time{}
	if e.Found {
		if !m.now.Before(l.standBackUntil) {
			l.standBackUntil = m.now.Add(standBack)
		}
		l.enter(&m.agenda, yielding, LeaseYielded)
	}
}

// release is called once a yielding syphon has no message locked.
func (l *lease) release(a *agenda) {
	if !l.busy {
		l.busy = true
		a.do(ReleaseLease{})
	}
}

func (LeaseReleased) apply(m *Machine) {
	l := &m.lease
	l.busy, l.broken, l.state, l.ownUntil, l.askAt = false, false, waiting, time.Time{}, m.now.Add(askAfterYield)
}
