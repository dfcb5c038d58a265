package check

import (
	"errors"
	"time"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// DefaultInterval finds a fault long before an outage is likely to, for a few credits an hour.
	DefaultInterval = 15 * time.Minute
	// firstCheck is about when the first check runs by itself: soon, but clear of the start-up.
	firstCheck = 2 * time.Minute
	// recheck is how soon one runs again after finding that the backlog cannot be reached: soon, so
	// that a blip does not stand as the answer for a whole interval.
	recheck = time.Minute
	// settingsEvery is how many intervals pass before such a check reads settings again. They rarely
	// change, and reading them costs two management calls a queue.
	settingsEvery = 4
)

// KeepChecking checks from time to time, until either factory ends.
func (c *Checker) KeepChecking() {
	ctx, cancel := c.Secondary.Bind(c.Primary.Life)
	defer cancel()
	interval := c.Interval
	read := time.Now() // by pairing
	for wait := min(interval, firstCheck); failure.Wait(ctx, pace.About(wait)); {
		settingsDue := time.Since(read)/settingsEvery >= interval || len(c.fullQueues()) > 0
		depth := linksOnly
		if settingsDue && c.Backlog.Readable() {
			read, depth = time.Now(), backlogSettings
		}
		wait = interval
		err := c.check(ctx, depth)
		if unreachable := errors.Is(err, backlog.ErrUnavailable) && len(c.fullQueues()) == 0; unreachable {
			wait = min(interval, recheck)
		}
	}
}
