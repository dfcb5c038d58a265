package pairedns

import (
	"errors"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	defaultCheckInterval = 15 * time.Minute
	// firstCheck is about when the first quiet check runs: soon, but clear of the start-up.
	firstCheck = 2 * time.Minute
	// recheck is how soon one runs again after finding that the backlog cannot be reached.
	recheck = time.Minute
	// settingsEvery is how many intervals pass before a quiet check reads settings again.
	settingsEvery = 4
)

// checkQuietly checks from time to time, until either factory ends.
func (s *Sender) checkQuietly() {
	ctx, cancel := s.options.Secondary.ns.Bind(s.primary.ns.Life)
	defer cancel()
	interval := s.options.CheckInterval
	read := time.Now() // by pairing
	for wait := min(interval, firstCheck); failure.Wait(ctx, pace.About(wait)); {
		settingsDue := time.Since(read)/settingsEvery >= interval || len(s.checks.fullQueues()) > 0
		depth := linksOnly
		if settingsDue && s.backlog.Readable() {
			read, depth = time.Now(), backlogSettings
		}
		wait = interval
		if errors.Is(s.check(ctx, depth), ErrBacklogUnavailable) && len(s.checks.fullQueues()) == 0 {
			wait = min(interval, recheck)
		}
	}
}
