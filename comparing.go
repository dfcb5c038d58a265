package pairedns

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/pairedns/pairedns/internal/deadline"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/provision"
)

const (
	// compareAgain is the first pause after a comparison that left a standby in doubt. It doubles.
	compareAgain = 30 * time.Second
	// pausePerCall keeps comparing to about one credit a second, on each namespace and
	// however large the topics: a management call costs ten of Standard's 1,000.
	pausePerCall = 10 * time.Second
)

// compareQuietly compares the standbys with the primary's entities, at once and then from time to
// time, until either factory ends.
func (s *Sender) compareQuietly() {
	ctx, cancel := s.options.Secondary.bind(s.primary.life)
	defer cancel()
	primary := provision.NewBackground(s.primary.admin, s.reporter.log)
	secondary := provision.NewBackground(s.options.Secondary.admin, s.reporter.log)
	compare := func() (inDoubt bool, calls int) {
		s.standbys.comparisons.Update(ctx, primary, secondary)
		return ctx.Err() == nil && s.standbys.review(), max(primary.TakeCalls(), secondary.TakeCalls())
	}

	interval, periodic := s.options.CheckInterval, s.options.CheckInterval > 0
	if !periodic {
		interval = defaultCheckInterval
	}
	inDoubt, calls := compare()
	close(s.standbys.compared)
	for backoff := compareAgain; inDoubt || periodic; inDoubt, calls = compare() {
		pause := interval
		if inDoubt {
			pause, backoff = min(backoff, interval), min(2*backoff, interval)
		} else {
			backoff = compareAgain
		}
		pause = max(pause, time.Duration(calls)*pausePerCall)
		// The jitter keeps replicas that start together from spending their credits together.
		if !failure.Wait(ctx, pause-rand.N(pause/4+1)) {
			return
		}
	}
}

// review brings each standby's status up to date with its latest comparison. It reports whether
// another comparison soon may well find otherwise.
func (all *standbys) review() (inDoubt bool) {
	for _, s := range all.list {
		status := s.heed()
		lacksRight := failure.LacksRight(status.NotCompared)
		inDoubt = inDoubt || status.Unsound != nil || status.NotCompared != nil && !lacksRight
		if lacksRight {
			all.warnNoRight.Do(func() {
				all.log.Warn("standbys are not compared with the primary's entities, so one that differs can drop messages unnoticed: "+
					`give the Manage right on both namespaces, or run "pairedns check --standby" with it after each change`, "cause", status.NotCompared)
			})
		} else if status.NotCompared != nil {
			all.warnUnread.Do(func() {
				all.log.Warn("a standby could not be compared with the primary's entity", "entity", s.name, "cause", status.NotCompared)
			})
		}
	}
	return inDoubt
}

// awaitFirstComparison delays a send that comes right after pairing, for no more than half its time.
func (all *standbys) awaitFirstComparison(ctx context.Context) {
	if wait := time.Until(deadline.Soonest(all.awaitUntil, deadline.Halfway(ctx))); wait > 0 {
		select {
		case <-all.compared:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}
