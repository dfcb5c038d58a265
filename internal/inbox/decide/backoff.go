package decide

import (
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

// The pause between tries doubles from firstPause to blipPause, as senders may be back at any
// moment, and to outagePause once the trouble has lasted blip. Where the service has said no, and it
// takes an operator to change that, it goes on to refusalPause. A standby that has never been there
// may never be, and each look for it costs a connection, so that goes on to absencePause.
const (
	firstPause   = 100 * time.Millisecond
	blipPause    = time.Second
	blip         = time.Minute
	outagePause  = 5 * time.Second
	refusalPause = 20 * time.Second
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

// Worked tells that a link has lasted for so long. One that is lost at once ends no trouble.
func (b *Backoff) Worked(lasted time.Duration) {
	if lasted > outagePause {
		*b = Backoff{}
	}
}

// Failed returns the pause before the next try, which is zero after the first failure.
func (b *Backoff) Failed(now time.Time, trouble Trouble, random pace.Random) time.Duration {
	if b.troubled.IsZero() {
		b.troubled = now
		return 0
	}
	longest := outagePause
	switch {
	case trouble == NoStandby && now.Sub(b.troubled) >= blip:
		longest = absencePause
	case trouble != Outage:
		longest = refusalPause
	case now.Sub(b.troubled) < blip:
		longest = blipPause
	}
	return b.pause.Next(firstPause, longest, random)
}
