// Package inboxplan has the rules of receiving from two sides. It has no I/O, goroutines or clock:
// internal/inbox tells it what has happened, and does what its plans say.
//
//   - flow.go decides which messages are kept and which are released, and unreleased.go what becomes
//     of those that could not be released.
//   - calls.go gives credit for ReceiveMessages, and handlers.go for Process. speed.go tells both
//     how fast a link is.
//   - turns.go decides when sessions are accepted, and which have the handlers.
//   - retries.go decides when a message whose handler has failed is tried again, and when it is given up.
//   - share.go divides free handlers between the sides, for messages and for sessions.
//   - backoff.go decides when a side is tried again.
//
// A rule that time alone can change sets the plan's alarm, with wakeAt, beside its test.
//
// Each script in testdata tells one scenario.
package inboxplan

import "time"

// Sides is how many namespaces are read. A side is an index below it.
const Sides = 2

func other(side int) int { return Sides - 1 - side }

// An alarm is the first time at which a rule would decide otherwise. It is zero if there is none.
type alarm struct{ at time.Time }

// wakeAt has the alarm ring no later than t, unless that has come.
func (a *alarm) wakeAt(now, t time.Time) {
	if now.Before(t) && (a.at.IsZero() || t.Before(a.at)) {
		a.at = t
	}
}
