package pairedns

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/provision"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// StandbyStatus is the health of the standby of one of the [SendAvailabilityOptions.StandbyEntities].
type StandbyStatus struct {
	Name string
	// Cause tells why the entity's messages are parked instead of going to the standby. It is nil if
	// the standby took the latest message, or has not been needed.
	Cause error
	// Since is when the standby last began to fail, or recovered.
	Since time.Time
	// Unsound names the differences from the primary's entity that would make the standby drop a
	// message, such as a missing subscription. While it is set, the entity's messages are parked
	// instead, and Cause is the same error.
	Unsound error
	// NotCompared tells why the latest comparison could not read both the standby and the primary's
	// entity. A standby that has never been compared is used in two cases only: the process lacks the
	// Manage right, or the primary has been unreachable since pairing.
	NotCompared error
}

// standbys are a pair's.
type standbys struct {
	list        []*standby             // in the order of their keys
	comparisons *provision.Comparisons // in the same order

	primary, secondary           *Factory
	primaryAdmin, secondaryAdmin *provision.Provisioner
	paired                       time.Time
	timeout                      time.Duration // AttemptTimeout
	longestWait                  time.Duration // of a send, for a comparison

	log                     *slog.Logger
	warnNoRight, warnUnread sync.Once
}

// A standby is the entity on the secondary that has the name of one on the primary.
//
// While status.Unsound is set, status.Cause is the same error, whatever sends report. changed is told
// when Cause is set or cleared, and when Unsound is.
type standby struct {
	place
	name, key string
	timeout   time.Duration
	latest    func() provision.Comparison
	hurry     *provision.Hurry
	changed   func(StandbyStatus) // called under statusMu

	statusMu        sync.Mutex
	status          StandbyStatus
	unansweredSince time.Time // when the first try since the last result began
	// nextTry is set while the standby is silent. Finding that out takes a send a long time, so
	// then only one in each timeout tries, and briefly.
	nextTry time.Time
	// nextHurry is set when a send has run out of time to compare it. Until then no other waits for that.
	nextHurry time.Time
}

func newStandbys(primary *Factory, pool *links.Pool, options *SendAvailabilityOptions, reporter *reporter) *standbys {
	wait := options.AttemptTimeout / 2
	if options.ParkAfter > 0 {
		wait = min(wait, options.ParkAfter)
	}
	all := &standbys{
		primary: primary, secondary: options.Secondary,
		primaryAdmin: primary.newProvisioner(reporter.log), secondaryAdmin: options.Secondary.newProvisioner(reporter.log),
		paired: time.Now(), timeout: options.AttemptTimeout, longestWait: wait, log: reporter.log,
	}
	var paths []string
	for _, name := range options.StandbyEntities {
		key := names.Key(name)
		if i, found := all.search(key); !found {
			paths = slices.Insert(paths, i, name)
			all.list = slices.Insert(all.list, i, &standby{
				place: place{primary: primary, secondary: options.Secondary, links: pool},
				name:  name, key: key, timeout: options.AttemptTimeout, changed: reporter.standbyChanged, status: StandbyStatus{Name: name},
				hurry: provision.NewHurry(),
			})
		}
	}
	all.comparisons = provision.NewComparisons(paths)
	for i, s := range all.list {
		s.latest = func() provision.Comparison { return all.latest(i) }
	}
	return all
}

func (all *standbys) search(key string) (index int, found bool) {
	return slices.BinarySearchFunc(all.list, key, func(s *standby, key string) int { return strings.Compare(s.key, key) })
}

// try sends a load, unchanged, to the entity's standby if it has one.
func (all *standbys) try(ctx context.Context, path string, l *load) try {
	i, found := all.search(names.Key(path))
	if !found {
		return try{refused, errNoStandby}
	}
	ctx, cancel := deadline.Bound(ctx, l.spoolAt)
	defer cancel()
	s := all.list[i]
	if err := all.vet(ctx, i); err != nil {
		return try{unavailable, err}
	}
	until, admitted := s.beginTry()
	if !admitted {
		return try{unavailable, errNoAnswerYet}
	}
	n, err := s.send(ctx, l.messages(), &l.standbyThrottle, true, func(ctx context.Context, messages []*message.Message) (int, error) {
		call := s.call(s.name, s.record)
		call.Until, call.RetryTimeout = until, true
		until = time.Time{} // if there is a next part, the standby has answered
		return s.links.SendSome(ctx, call, messages)
	})
	if ctx.Err() == nil { // or else the message goes no further
		s.report(err)
	}
	return l.advance(n, err)
}

var errNoStandby = errors.New("the entity has no standby")

// applyComparison takes the latest comparison into the status, and returns that.
func (s *standby) applyComparison() StandbyStatus {
	s.statusMu.Lock()
	defer s.statusMu.Unlock()
	latest := s.latest()
	was, drops := s.status.Unsound, latest.Drops()
	s.status.Unsound, s.status.NotCompared = drops, latest.Unread
	if stillSound := was == nil && drops == nil; stillSound {
		return s.status
	}
	if (s.status.Cause == nil) != (drops == nil) {
		s.status.Since = time.Now()
	}
	s.status.Cause = drops
	if stillUnsound := was != nil && drops != nil; !stillUnsound {
		s.changed(s.status)
	}
	return s.status
}

// beginTry lets a send try the standby, or not. If that is silent, the try has a tenth of the
// timeout, which is many round trips to a standby that is back.
func (s *standby) beginTry() (until time.Time, admitted bool) {
	s.statusMu.Lock()
	defer s.statusMu.Unlock()
	now := time.Now()
	if now.Before(s.nextTry) {
		return until, false
	}
	if !s.nextTry.IsZero() {
		s.nextTry, until = now.Add(s.timeout), now.Add(s.timeout/10)
	}
	s.unansweredSince = deadline.Soonest(s.unansweredSince, now)
	return until, true
}

// record hears the result of each attempt, even after its sender has moved on.
func (s *standby) record(err error) {
	s.statusMu.Lock()
	defer s.statusMu.Unlock()
	kind := failure.KindOf(err)
	answered := kind != failure.TimedOut && kind != failure.Unreachable
	waitedLong := !s.unansweredSince.IsZero() && time.Since(s.unansweredSince) >= s.timeout/2
	switch {
	case answered:
		s.nextTry = time.Time{}
	case waitedLong && s.nextTry.IsZero():
		s.nextTry = time.Now() // it may only have been a half-dead connection
		s.set(err)
	}
	s.unansweredSince = time.Time{}
}

func (s *standby) report(cause error) {
	s.statusMu.Lock()
	defer s.statusMu.Unlock()
	s.set(cause)
}

func (s *standby) set(cause error) {
	if s.status.Unsound != nil { // the late result of an earlier send does not mend that
		return
	}
	changed := (s.status.Cause == nil) != (cause == nil)
	if s.status.Cause = cause; changed {
		s.status.Since = time.Now()
		s.changed(s.status)
	}
}

func (all *standbys) status() (statuses []StandbyStatus) {
	for _, s := range all.list {
		s.statusMu.Lock()
		status := s.status
		s.statusMu.Unlock()
		status.NotCompared = s.latest().Unread
		statuses = append(statuses, status)
	}
	return statuses
}
