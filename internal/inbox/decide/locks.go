package decide

import (
	"cmp"
	"time"
)

const (
	// A lock of unknown length is renewed as if it were shortestLock, and lasts the service's limit at most.
	shortestLock = 5 * time.Second
	longestLock  = 5 * time.Minute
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
// clock is believed only when it agrees with that.
type Locks struct{ atMost time.Duration }

// A Term is how long a lock lasts from when it is given or renewed.
type Term struct {
	// RenewAfter is safe however wrong the clock is.
	RenewAfter time.Duration
	// LostAfter is the best guess.
	LostAfter time.Duration
}

// Observe learns from a message's stamps.
func (l *Locks) Observe(enqueued, lockedUntil time.Time) {
	if span := lockedUntil.Sub(enqueued); span > 0 {
		l.atMost = min(span, cmp.Or(l.atMost, span))
	}
}

// Term judges a lock that has just been given, and that has so long left by our clock.
func (l *Locks) Term(left time.Duration) Term {
	atMost := min(cmp.Or(l.atMost, longestLock), longestLock)
	safe, likely := min(atMost, shortestLock), atMost
	if left > 0 && left < atMost {
		safe, likely = min(safe, left), max(safe, left)
	}
	if (l.atMost - left).Abs() <= clocksAgree {
		safe = max(safe, min(atMost, left))
	}
	return Term{RenewAfter: min(max(safe/2, minRenewal), maxRenewal), LostAfter: likely}
}
