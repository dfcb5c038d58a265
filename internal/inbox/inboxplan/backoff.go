package inboxplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

// The pause between tries doubles from firstPause up to one of the others.
const (
	// firstPause is about what a new connection takes.
	firstPause = 100 * time.Millisecond
	// Most outages end within shortOutage, and senders are then back within shortOutagePause.
	shortOutage      = time.Minute
	shortOutagePause = time.Second
	// outagePause adds little to an outage that has lasted longer.
	outagePause = 5 * time.Second
	// refusalPause is for when the service has said no, and it takes an operator to change that. It trades
	// how long the operator waits to see it work against attaches that are refused.
	refusalPause = 20 * time.Second
	// absencePause is for a standby that has never been there, as each look for it costs a connection. It
	// trades those against how long messages wait in a standby that has just been created.
	absencePause = time.Minute
)

// A Trouble is a kind of failure.
type Trouble int

// The troubles.
const (
	Outage Trouble = iota
	Refusal
	NoStandby
)

// A Backoff paces the tries at one side. The zero value is that of a side that works.
type Backoff struct {
	pause    pace.Backoff
	troubled time.Time // since when; zero before the first failure
}

// NoteWorked tells that a link has lasted for so long. One that is lost at once ends no trouble.
func (b *Backoff) NoteWorked(lasted time.Duration) {
	if lasted > outagePause {
		*b = Backoff{}
	}
}

// NoteFailed returns the pause before the next try, which is zero after the first failure.
func (b *Backoff) NoteFailed(now time.Time, trouble Trouble, random pace.Random) time.Duration {
	if b.troubled.IsZero() {
		b.troubled = now
		return 0
	}
	longest := outagePause
	switch {
	case trouble == NoStandby && now.Sub(b.troubled) >= shortOutage:
		longest = absencePause
	case trouble != Outage:
		longest = refusalPause
	case now.Sub(b.troubled) < shortOutage:
		longest = shortOutagePause
	}
	return b.pause.Next(firstPause, longest, random)
}
