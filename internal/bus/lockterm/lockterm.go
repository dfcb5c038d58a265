// Package lockterm works out how long the service's locks last, and so how often to renew them,
// on a machine whose clock may be wrong. It does no I/O and reads no clock.
package lockterm

import (
	"cmp"
	"time"
)

const (
	// Longest is the most LockDuration that the service allows.
	Longest = 5 * time.Minute
	// Shortest is the least.
	Shortest = 5 * time.Second
	// Provisioned is the LockDuration of the queues that pairedns creates.
	Provisioned = time.Minute

	// MinRenewal keeps a lock that seems to have run out from being renewed without a pause.
	MinRenewal = 100 * time.Millisecond
	// MaxRenewal is a third of a provisioned lock, so that one renewal may fail.
	MaxRenewal = Provisioned / 3
	// SafeRenewal is often enough for any lock that has just been given or renewed.
	SafeRenewal = Shortest / 2

	// clocksAgree is how far two measures of a lock may differ, and both be believed. It covers a
	// message's way here, and is all that a wrong clock can then add to the shortest lock.
	clocksAgree = time.Second
	// nearExpected is the same for a measure and the expected length. It is less than the shortest
	// lock, so that no lock passes for one of a minute on a clock that is a minute behind.
	nearExpected = 3 * time.Second
)

// An Estimate is what is known of the length of one entity's locks. The zero Estimate knows nothing.
//
// The service tells only when a lock ends, by its own clock, and a short lock from a clock that is
// ahead of ours looks like a long one. But no message is locked before it is enqueued, so each
// bounds the length by the service's clock alone, and one that did not wait gives it exactly. Our
// clock is believed only when it agrees with that, or with the length that was expected. Until then
// a lock is renewed as if it were the shortest.
type Estimate struct {
	Expected time.Duration // zero if the entity is not one of ours

	atMost time.Duration // zero until a message has been observed
	misled bool          // our clock is not to be believed again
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
func (e *Estimate) Observe(enqueued, lockedUntil time.Time) {
	if span := lockedUntil.Sub(enqueued); span > 0 {
		e.atMost = min(span, cmp.Or(e.atMost, span))
	}
}

// NoteLostEarly tells that a lock had gone before its term ended. The two measures may have agreed by
// chance, as they do when messages have waited for just as long as the clock is off.
func (e *Estimate) NoteLostEarly() { e.misled = true }

// Term judges a lock that was given at a time by our clock, and lasts until one by the service's.
//
// Say that locks last 30 s, and our clock is a minute behind. A lock then seems to have 90 s left.
// A message that did not wait shows that it has 30 s at most, so that is when it is taken to end.
// The two measures differ, so it is renewed every 2.5 s.
func (e *Estimate) Term(given, lockedUntil time.Time) Term {
	left := lockedUntil.Sub(given)
	atMost := min(cmp.Or(e.atMost, Longest), Longest)

	// safe is a length that the lock surely has, and likely the best guess.
	safe, likely := min(atMost, Shortest), min(atMost, cmp.Or(e.Expected, Longest))
	if plausible := left > 0 && left < atMost; plausible {
		likely = max(safe, left)
		safe = min(safe, max(left, clocksAgree)) // it may have been long on its way
	}
	asObserved := (e.atMost - left).Abs() <= clocksAgree
	asExpected := e.Expected > 0 && (e.Expected-left).Abs() <= nearExpected
	if !e.misled && (asObserved || asExpected) {
		safe = max(safe, min(atMost, left))
	}
	return Term{Given: given, RenewEvery: min(max(safe/2, MinRenewal), MaxRenewal), Ends: given.Add(likely)}
}
