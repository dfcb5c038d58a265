package syphonplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// askEvery is how often a waiting syphon asks for the lease. It trades the pause after an owner has
	// stopped against two requests each time from every replica.
	askEvery = 15 * time.Second
	// askAfterYield is longer, so that every other syphon asks before one that has just given the lease up.
	askAfterYield = askEvery + 10*time.Second
	// A lease that cannot be asked for is done without after so many tries, so far apart: enough to get
	// over a dropped connection or a spell of throttling. No message moves until the first is decided.
	leaseTries, leaseRetry = 3, 2 * time.Second
	// yieldAfter is how long trouble of its own may block an owner before a waiting syphon may try. It
	// outlasts a reconnection, and is short beside an outage.
	yieldAfter = time.Minute
	// othersFirstFor is how long it then takes the lease only if no other wants it, so that each of a
	// dozen replicas gets a try before any gets a second.
	othersFirstFor = 15 * time.Minute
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

	yieldAt          time.Time // zero unless it has the lease, and is blocked by trouble of its own
	othersFirstUntil time.Time // until then it does not show that it waits
}

func (l *lease) waiting() bool { return l.state == yielding || l.state == waiting }

// unobtainable reports whether the lease is lacking for a reason that will not pass by itself.
func (l *lease) unobtainable() bool { return l.state == lacking && l.failures == 0 }

func (l *lease) plan(a *decisions, blocked bool, lastProgress time.Time, connected bool) {
	if l.state == lacking && connected && !l.warned { // with the secondary down, that is the news
		l.warned = true
		a.do(Log{Change: LeaseLacking, Cause: l.cause})
	}
	switch {
	case l.state != owning, !blocked:
		l.yieldAt = time.Time{}
	case l.yieldAt.IsZero():
		l.yieldAt = a.now.Add(yieldAfter)
	}
	shouldYield := !l.yieldAt.IsZero() && a.passed(l.yieldAt) && a.passed(lastProgress.Add(noProgress))
	switch {
	case l.busy:
	case l.broken || a.passed(l.askAt):
		l.busy, l.broken = true, false
		a.do(KeepLease{Eager: !a.now.Before(l.othersFirstUntil)})
	case shouldYield:
		l.busy = true
		a.do(FindWaiter{})
	}
}

func (e LeaseKept) apply(m *Machine) { m.lease.noteKept(&m.decisions, e) }

func (l *lease) noteKept(a *decisions, e LeaseKept) {
	l.busy = false
	failures := 0
	likelyOurOwnLock := a.now.Before(l.ownUntil) && l.state != yielding
	switch kind := failure.KindOf(e.Err); {
	case e.Err == nil:
		l.askAt, l.ownUntil = a.now.Add(e.RenewEvery), a.now.Add(e.Lasts+time.Second)
		if l.state == waiting && a.now.Before(l.othersFirstUntil) {
			l.yieldAt = a.now
		}
		if l.state != yielding {
			l.enter(a, owning, LeaseTaken)
		}
	case kind == failure.LockLost && likelyOurOwnLock:
		l.state, l.askAt = owning, a.now.Add(min(l.ownUntil.Sub(a.now), askEvery))
	case kind == failure.LockLost:
		l.enter(a, waiting, LeaseAwaited)
		l.askAt = a.now.Add(askEvery)
	case kind == failure.Missing, kind == failure.Denied, kind == failure.Refused, kind == failure.Blocked:
		l.lack.extend(a.now, askEvery, longestRefusedRetry)
		l.state, l.cause, l.askAt = lacking, e.Err, l.lack.until
	default:
		failures, l.askAt = l.failures+1, a.now.Add(leaseRetry)
		if failures >= leaseTries {
			l.state, l.cause, l.askAt = lacking, e.Err, a.now.Add(askEvery)
		}
	}
	l.failures = failures
}

func (l *lease) enter(a *decisions, state leaseState, change Change) {
	if l.state != state {
		l.state = state
		a.do(Log{Change: change})
	}
}

// noteSecondaryBack keeps the syphons that did without a lease during an outage from all starting
// together at its end.
func (l *lease) noteSecondaryBack(now time.Time) {
	if l.state == lacking && l.failures > 0 {
		l.state, l.askAt = asking, now
	}
}

func (LeaseBroken) apply(m *Machine) { m.lease.broken = true }

func (e WaiterFound) apply(m *Machine) {
	l := &m.lease
	l.busy, l.yieldAt = false, time.Time{}
	if e.Found {
		if !m.now.Before(l.othersFirstUntil) {
			l.othersFirstUntil = m.now.Add(othersFirstFor)
		}
		l.enter(&m.decisions, yielding, LeaseYielded)
	}
}

// release is called once a yielding syphon has no message locked.
func (l *lease) release(a *decisions) {
	if !l.busy {
		l.busy = true
		a.do(ReleaseLease{})
	}
}

func (LeaseReleased) apply(m *Machine) {
	l := &m.lease
	l.busy, l.broken, l.state, l.ownUntil, l.askAt = false, false, waiting, time.Time{}, m.now.Add(askAfterYield)
}
