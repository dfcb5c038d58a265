package decide

import (
	"cmp"
	"time"
)

const (
	// LongestLock and shortestLock are the service's bounds on LockDuration.
	LongestLock  = 5 * time.Minute
	shortestLock = 5 * time.Second
	// The bounds of the time between renewals.
	minRenewal = 100 * time.Millisecond
	maxRenewal = 20 * time.Second
	// clocksAgree is how far two measures of a lock may differ, and both be believed.
	clocksAgree = time.Second
)

// Locks works out how long one side's locks last.
//
// The service tells only when a lock ends, by its own clock, and a short lock from a clock that is
// ahead of ours looks like a long one. But no message is locked before it is enqueued, so each
// bounds the length by the service's clock alone, and one that did not wait gives it exactly. Our
// clock is believed only when it agrees with that. Until then a lock is renewed as if it were the shortest.
type Locks struct {
	atMost time.Duration
	misled bool
}

// A Term is a lock's times, by our clock.
type Term struct {
	Given time.Time
	// RenewEvery is often enough however wrong the clock is.
	RenewEvery time.Duration
	// Ends is the best guess.
	Ends time.Time
}

// Observe learns from a message's stamps.
func (l *Locks) Observe(enqueued, lockedUntil time.Time) {
	if span := lockedUntil.Sub(enqueued); span > 0 {
		l.atMost = min(span, cmp.Or(l.atMost, span))
	}
}

// LostEarly tells that a lock had gone before its term ended. The two measures may have agreed by
// chance, as they do when messages have waited for just as long as the clock is off.
func (l *Locks) LostEarly() { l.misled = true }

// Term judges a lock that was given at a time by our clock, and lasts until one by the service's.
func (l *Locks) Term(given, lockedUntil time.Time) Term {
	left := lockedUntil.Sub(given)
	atMost := min(cmp.Or(l.atMost, LongestLock), LongestLock)
	safe, likely := min(atMost, shortestLock), atMost
	if left > 0 && left < atMost {
		safe, likely = min(safe, max(left, clocksAgree)), max(safe, left)
	}
	if !l.misled && (l.atMost-left).Abs() <= clocksAgree {
		safe = max(safe, min(atMost, left))
	}
	return Term{Given: given, RenewEvery: min(max(safe/2, minRenewal), maxRenewal), Ends: given.Add(likely)}
}
