package pairedns

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
)

// StandbyStatus is how one of [SendAvailabilityOptions.StandbyEntities] fares on the secondary.
type StandbyStatus struct {
	Name string
	// Cause tells why the standby did not take the latest message, which went on to the backlog.
	// It is nil if the standby took it, or has not been needed.
	Cause error
	// Since is when Cause last went from nil to an error, or back.
	Since time.Time
}

// standbys are a pair's, in the order of their keys.
type standbys []*standby

// A standby is the entity on the secondary that has the name of one on the primary.
type standby struct {
	place
	name, key string
	timeout   time.Duration
	changed   func(StandbyStatus) // called under statusMu

	statusMu        sync.Mutex
	status          StandbyStatus
	unansweredSince time.Time // when the first try since the last result began
	// nextTry is set while the standby is silent. Finding that out takes a send a long time, so
	// then only one in each timeout tries, and briefly.
	nextTry time.Time
}

func newStandbys(primary *Factory, pool *links.Pool, options *SendAvailabilityOptions, changed func(StandbyStatus)) (all standbys) {
	for _, name := range options.StandbyEntities {
		key := names.Key(name)
		if i, found := all.search(key); !found {
			all = slices.Insert(all, i, &standby{
				place: place{primary: primary, secondary: options.Secondary, links: pool},
				name:  name, key: key, timeout: options.AttemptTimeout, changed: changed, status: StandbyStatus{Name: name},
			})
		}
	}
	return all
}

func (all standbys) search(key string) (index int, found bool) {
	return slices.BinarySearchFunc(all, key, func(s *standby, key string) int { return strings.Compare(s.key, key) })
}

// try sends a load, unchanged, to the entity's standby if it has one.
func (all standbys) try(ctx context.Context, path string, l *load) try {
	i, found := all.search(names.Key(path))
	if !found {
		return try{refused, errNoStandby}
	}
	s := all[i]
	until, admitted := s.admit()
	if !admitted {
		return try{unavailable, errNoAnswerYet}
	}
	n, err := s.send(ctx, l.messages(), true, func(ctx context.Context, messages []*message.Message) (int, error) {
		call := s.call(s.name, s.record)
		call.Until, call.RetryTimeout = until, true
		until = time.Time{} // if there is a next part, the standby has answered
		return s.links.SendSome(ctx, call, messages)
	})
	if ctx.Err() == nil { // or else the message goes no further
		s.report(err)
	}
	return l.settle(n, err)
}

var errNoStandby = errors.New("the entity has no standby")

// admit tells whether a send may try the standby and, if that is silent, for how long.
func (s *standby) admit() (until time.Time, admitted bool) {
	s.statusMu.Lock()
	defer s.statusMu.Unlock()
	now := time.Now()
	if now.Before(s.nextTry) {
		return until, false
	}
	if !s.nextTry.IsZero() {
		s.nextTry, until = now.Add(s.timeout), now.Add(s.timeout/10)
	}
	s.unansweredSince = earlier(s.unansweredSince, now)
	return until, true
}

// record hears the result of each attempt, even after its sender has moved on.
func (s *standby) record(err error) {
	s.statusMu.Lock()
	defer s.statusMu.Unlock()
	switch kind := failure.KindOf(err); {
	case kind != failure.TimedOut && kind != failure.Unreachable:
		s.nextTry = time.Time{}
	case s.nextTry.IsZero() && !s.unansweredSince.IsZero() && time.Since(s.unansweredSince) >= s.timeout/2:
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
	changed := (s.status.Cause == nil) != (cause == nil)
	if s.status.Cause = cause; changed {
		s.status.Since = time.Now()
		s.changed(s.status)
	}
}

func (all standbys) status() (statuses []StandbyStatus) {
	for _, s := range all {
		s.statusMu.Lock()
		statuses = append(statuses, s.status)
		s.statusMu.Unlock()
	}
	return statuses
}
