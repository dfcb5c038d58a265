package standby

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/pace/deadline"
	"github.com/pairedns/pairedns/internal/standby/compare"
)

// Comparison is the latest, which does not await a primary that has been unreachable since
// pairing: a process that starts in an outage needs its standbys most.
func (s *Standby) Comparison() compare.Comparison {
	all := s.set
	c := all.comparisons.Latest(s.index)
	waitedEnough := mgmt.Unanswered(c.AwaitsOriginal) || time.Since(all.paired) >= all.config.AttemptTimeout
	if c.AwaitsOriginal != nil && waitedEnough && !all.primaryReached() {
		if c.Unread == c.AwaitsOriginal { //nolint:errorlint // it asks which side's error this is
			c.Unread = fmt.Errorf("the primary has been unreachable since pairing: %w", c.Unread)
		}
		c.AwaitsOriginal = nil
	}
	return c
}

func (all *Set) primaryReached() bool {
	return all.config.PrimaryAdmin.Answers() > 0 || all.config.Primary.Endpoint.Connections.Any()
}

// Vet tells why the standby must not be sent to. If it has not been compared, Vet does that first, in
// a part of the caller's time.
func (s *Standby) Vet(ctx context.Context) error {
	awaited := func() error {
		c := s.Comparison()
		return cmp.Or(c.AwaitsStandby, c.AwaitsOriginal)
	}
	if awaited() != nil {
		s.compareForSend(ctx, awaited)
	}
	err := awaited() // first, so that the verdict below is at least as new
	if unsound := s.applyComparison().Unsound; unsound != nil || err == nil {
		return unsound
	}
	err = fmt.Errorf("it has not been compared with the primary's entity: %w", err)
	s.RecordSend(err)
	return err
}

// compareForSend has a send read what the comparison awaits.
func (s *Standby) compareForSend(ctx context.Context, awaited func() error) {
	all, until := s.set, s.waitUntil(ctx)
	if deadline.Passed(until) {
		return
	}
	ctx, cancel := context.WithDeadline(ctx, until)
	defer cancel()
	defer context.AfterFunc(all.config.Primary.Life, cancel)()
	err := s.hurry.Read(ctx, awaited, func(ctx context.Context) {
		primary := all.config.PrimaryAdmin
		if s.Comparison().AwaitsOriginal == nil { // which spares the send a primary that is unreachable
			primary = nil
		}
		all.comparisons.ReadAwaited(ctx, primary, all.config.SecondaryAdmin, s.index)
	})
	if err != nil && ctx.Err() != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.nextHurry = time.Now().Add(all.config.AttemptTimeout)
	}
}

// waitUntil is how long a send may wait for the comparison: for half of AttemptTimeout and of its own
// time, which leaves the rest for the backlog, and within ParkAfter. It may be past.
func (s *Standby) waitUntil(ctx context.Context) time.Time {
	all, from := s.set, time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if from.Before(s.nextHurry) {
		return from
	}
	if s.Comparison().AwaitsOriginal != nil && !all.primaryReached() {
		from = all.paired // its silence since then is the send's wait too
	}
	longest := all.config.AttemptTimeout / 2
	if parkAfter := all.config.ParkAfter; parkAfter > 0 {
		longest = min(longest, parkAfter)
	}
	return deadline.Soonest(from.Add(longest), deadline.Halfway(ctx))
}
