package standby

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

const (
	// compareAgain is the first pause after a comparison that found a standby unsound or missing:
	// about as soon as an operator could mend it. It doubles up to CheckInterval.
	compareAgain = 30 * time.Second
	// A reading that has failed is repeated after readAgain, which outlasts a spell of throttling. That
	// doubles only up to readAgainAtMost, since a namespace that is down charges nothing.
	readAgain       = 5 * time.Second
	readAgainAtMost = time.Minute
	// pausePerCall keeps comparing to about one credit a second, on each namespace and
	// however large the topics: a management call costs ten of Standard's 1,000.
	pausePerCall = 10 * time.Second
)

// CompareNow compares every standby with the primary's entity, and brings its status up to date.
func (all *Set) CompareNow(ctx context.Context) {
	all.comparisons.Update(ctx, all.config.PrimaryAdmin, all.config.SecondaryAdmin)
	all.review()
}

// KeepComparing compares the standbys with the primary's entities, at once and then about every
// interval. It ends with either namespace or, with untilMatch, once they all match.
func (all *Set) KeepComparing(interval time.Duration, untilMatch bool) {
	ctx, cancel := all.config.Secondary.Bind(all.config.Primary.Life)
	defer cancel()
	schedule := comparisonSchedule{interval: interval}
	for {
		primaryBack, secondaryBack := all.config.Primary.Endpoint.Connections.Next(), all.config.Secondary.Endpoint.Connections.Next()
		inFull := !time.Now().Before(schedule.nextInFull)
		cost := all.compare(ctx, inFull)
		if ctx.Err() != nil {
			return
		}
		inDoubt := all.review()
		failures := all.comparisons.Failures()
		if allMatch := !inDoubt && failures == nil; allMatch && untilMatch {
			return
		}
		if !slices.ContainsFunc(failures, mgmt.Unanswered) {
			primaryBack, secondaryBack = nil, nil
		}
		next := schedule.advance(inFull, inDoubt, failures != nil, cost)
		select {
		case <-time.After(time.Until(next)):
		case <-primaryBack:
		case <-secondaryBack:
		case <-ctx.Done():
			return
		}
	}
}

// A comparisonSchedule tells when to read again. A comparison before nextInFull repeats only the readings
// that have failed.
type comparisonSchedule struct {
	interval         time.Duration
	nextInFull       time.Time
	doubts, failures pace.Backoff
}

// advance takes in how a comparison went, and tells when the next is due.
func (s *comparisonSchedule) advance(inFull, inDoubt, failed bool, cost time.Duration) time.Time {
	in := func(pause time.Duration) time.Time { return time.Now().Add(max(pause, cost)) }
	switch {
	case inFull && inDoubt:
		s.nextInFull = in(s.doubts.Next(compareAgain, s.interval, nil))
	case inFull:
		s.doubts, s.nextInFull = pace.Backoff{}, in(pace.About(s.interval))
	case inDoubt:
		s.nextInFull = deadline.Soonest(s.nextInFull, in(max(s.doubts.Last(), compareAgain)))
	}
	if !failed {
		s.failures = pace.Backoff{}
		return s.nextInFull
	}
	pause := s.failures.Next(readAgain, readAgainAtMost, nil)
	if !inFull { // a full comparison's cost has put off nextInFull already
		pause = max(pause, cost)
	}
	return deadline.Soonest(s.nextInFull, deadline.In(pause))
}

// compare reads all the entities, or those whose latest reading has failed. It returns the pause
// that pays for its calls.
func (all *Set) compare(ctx context.Context, inFull bool) time.Duration {
	primary, secondary := all.config.PrimaryAdmin.Answers(), all.config.SecondaryAdmin.Answers()
	all.comparisons.Refresh(ctx, all.config.PrimaryAdmin, all.config.SecondaryAdmin, !inFull)
	calls := max(all.config.PrimaryAdmin.Answers()-primary, all.config.SecondaryAdmin.Answers()-secondary)
	return pace.About(time.Duration(calls) * pausePerCall)
}

// review brings each standby's status up to date with its latest comparison. It reports whether one
// is unsound or missing, so that another comparison soon may well find otherwise.
func (all *Set) review() (inDoubt bool) {
	for _, s := range all.list {
		status := s.applyComparison()
		inDoubt = inDoubt || status.Unsound != nil || errors.Is(status.NotCompared, mgmt.ErrMissing)
		if failure.LacksRight(status.NotCompared) {
			all.warnNoRight.Do(func() {
				all.config.Log.Warn("standbys are not compared with the primary's entities, so one that differs can drop messages unnoticed: "+
					`give the Manage right on both namespaces, or run "pairedns check --standby" with it after each change`, "cause", status.NotCompared)
			})
		} else if status.NotCompared != nil {
			all.warnUnread.Do(func() {
				all.config.Log.Warn("a standby could not be compared with the primary's entity", "entity", s.Name, "cause", status.NotCompared)
			})
		}
	}
	return inDoubt
}
