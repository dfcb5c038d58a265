package route

import (
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// A throttle is one call's wait after a place has said that it is busy. Other calls go on: if they
// all waited, they would return together and be throttled again. The zero throttle is over.
type throttle struct {
	cause error
	until time.Time
}

// throttleFor is the time that the service has named, and a random share. The share takes at most
// half of what that time leaves before the call must end, which may be never.
func throttleFor(cause error, end time.Time) throttle {
	now, named := time.Now(), failure.Pause(cause)
	spread := named
	if !end.IsZero() {
		spread = min(spread, max(end.Sub(now)-named, 0))
	}
	return throttle{cause, now.Add(named - spread + pace.AtLeast(spread, nil))}
}

func (t throttle) lasts() bool { return t.cause != nil && time.Now().Before(t.until) }

// outlasts reports whether the wait leaves no time for another attempt before end, which may be never.
func (t throttle) outlasts(end time.Time) bool {
	return t.lasts() && !deadline.Before(t.until, end)
}
