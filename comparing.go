package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/provision"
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

// latest is a standby's comparison, which does not await a primary that has been unreachable since
// pairing: a process that starts in an outage needs its standbys most.
func (all *standbys) latest(i int) provision.Comparison {
	c := all.comparisons.Latest(i)
	triedEnough := provision.Unanswered(c.AwaitsOriginal) || time.Since(all.paired) >= all.timeout
	if c.AwaitsOriginal != nil && triedEnough && !all.primaryReached() {
		if c.Unread == c.AwaitsOriginal { //nolint:errorlint // it asks which side's error this is
			c.Unread = fmt.Errorf("the primary has been unreachable since pairing: %w", c.Unread)
		}
		c.AwaitsOriginal = nil
	}
	return c
}

func (all *standbys) primaryReached() bool {
	return all.primaryAdmin.Answers() > 0 || all.primary.ns.Endpoint.Connections.Any()
}

// vet tells why a standby must not be sent to. If it has not been compared, vet does that first, in
// a part of the caller's time.
func (all *standbys) vet(ctx context.Context, i int) error {
	s := all.list[i]
	awaited := func() error {
		c := all.latest(i)
		return cmp.Or(c.AwaitsStandby, c.AwaitsOriginal)
	}
	if awaited() != nil {
		all.hurry(ctx, i, awaited)
	}
	err := awaited() // first, so that the verdict below is at least as new
	if unsound := s.applyComparison().Unsound; unsound != nil || err == nil {
		return unsound
	}
	err = fmt.Errorf("it has not been compared with the primary's entity: %w", err)
	s.report(err)
	return err
}

// hurry has a send read what a standby's comparison awaits.
func (all *standbys) hurry(ctx context.Context, i int, awaited func() error) {
	s, until := all.list[i], all.waitUntil(ctx, i)
	if deadline.Passed(until) {
		return
	}
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	defer context.AfterFunc(all.primary.ns.Life, cancel)()
	err := s.hurry.Read(ctx, awaited, func(ctx context.Context) {
		primary := all.primaryAdmin
		if all.latest(i).AwaitsOriginal == nil { // which spares the send a primary that is unreachable
			primary = nil
		}
		all.comparisons.ReadAwaited(ctx, primary, all.secondaryAdmin, i)
	})
	if err != nil && ctx.Err() != nil {
		s.statusMu.Lock()
		defer s.statusMu.Unlock()
		s.nextHurry = time.Now().Add(all.timeout)
	}
}

// waitUntil is how long a send may wait for a standby's comparison. It may be past.
func (all *standbys) waitUntil(ctx context.Context, i int) time.Time {
	s, from := all.list[i], time.Now()
	s.statusMu.Lock()
	defer s.statusMu.Unlock()
	if from.Before(s.nextHurry) {
		return from
	}
	if all.latest(i).AwaitsOriginal != nil && !all.primaryReached() {
		from = all.paired // its silence since then is the send's wait too
	}
	return deadline.Soonest(from.Add(all.longestWait), deadline.Halfway(ctx))
}

// keepComparing compares the standbys with the primary's entities, at once and then about every
// interval, until either factory ends. With a negative interval it stops once they all match.
func (all *standbys) keepComparing(interval time.Duration) {
	ctx, cancel := all.secondary.ns.Bind(all.primary.ns.Life)
	defer cancel()
	schedule := comparisonSchedule{interval: interval}
	if interval < 0 {
		schedule.interval = defaultCheckInterval
	}
	for {
		primaryBack, secondaryBack := all.primary.ns.Endpoint.Connections.Next(), all.secondary.ns.Endpoint.Connections.Next()
		inFull := !time.Now().Before(schedule.nextInFull)
		cost := all.compare(ctx, inFull)
		if ctx.Err() != nil {
			return
		}
		inDoubt, failures := all.review(), all.comparisons.Failures()
		if allMatch := !inDoubt && failures == nil; allMatch && interval < 0 {
			return
		}
		if !slices.ContainsFunc(failures, provision.Unanswered) {
			primaryBack, secondaryBack = nil, nil
		}
		select {
		case <-time.After(time.Until(schedule.after(inFull, inDoubt, failures != nil, cost))):
		case <-primaryBack:
		case <-secondaryBack:
		case <-ctx.Done():
			return
		}
	}
}

// A comparisonSchedule tells when to read again. A round before nextInFull repeats only the readings
// that have failed.
type comparisonSchedule struct {
	interval         time.Duration
	nextInFull       time.Time
	doubts, failures pace.Backoff
}

// after takes in how a round went, and tells when the next is due.
func (s *comparisonSchedule) after(inFull, inDoubt, failed bool, cost time.Duration) time.Time {
	in := func(pause time.Duration) time.Time { return time.Now().Add(max(pause, cost)) }
	switch {
	case inFull && inDoubt:
		s.nextInFull = in(s.doubts.Next(compareAgain, s.interval, nil))
	case inFull:
		s.doubts, s.nextInFull = pace.Backoff{}, in(about(s.interval))
	case inDoubt:
		s.nextInFull = deadline.Soonest(s.nextInFull, in(max(s.doubts.Last(), compareAgain)))
	}
	if !failed {
		s.failures = pace.Backoff{}
		return s.nextInFull
	}
	pause := s.failures.Next(readAgain, readAgainAtMost, nil)
	if !inFull { // a full round's cost has put off nextInFull already
		pause = max(pause, cost)
	}
	return deadline.Soonest(s.nextInFull, deadline.In(pause))
}

// compare reads all the entities, or those whose latest reading has failed. It returns the pause
// that pays for its calls.
func (all *standbys) compare(ctx context.Context, inFull bool) time.Duration {
	primary, secondary := all.primaryAdmin.Answers(), all.secondaryAdmin.Answers()
	all.comparisons.Refresh(ctx, all.primaryAdmin, all.secondaryAdmin, !inFull)
	calls := max(all.primaryAdmin.Answers()-primary, all.secondaryAdmin.Answers()-secondary)
	return about(time.Duration(calls) * pausePerCall)
}

// review brings each standby's status up to date with its latest comparison. It reports whether one
// is unsound or missing, so that another comparison soon may well find otherwise.
func (all *standbys) review() (inDoubt bool) {
	for _, s := range all.list {
		status := s.applyComparison()
		inDoubt = inDoubt || status.Unsound != nil || errors.Is(status.NotCompared, provision.ErrMissing)
		if failure.LacksRight(status.NotCompared) {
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
