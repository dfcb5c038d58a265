package pairedns

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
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

	statusMu sync.Mutex
	status   StandbyStatus
	// nextTry is set while the standby is silent. Finding that out takes a send a long time, so
	// only one in each cool-down tries.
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
	if err := s.admit(); err != nil {
		return try{unavailable, err}
	}
	n, err := s.send(ctx, l.messages(), true, s.sendSome)
	if ctx.Err() == nil { // or else the message goes no further
		s.report(err)
	}
	return l.settle(n, err)
}

var errNoStandby = errors.New("the entity has no standby")

func (s *standby) admit() error {
	s.statusMu.Lock()
	defer s.statusMu.Unlock()
	switch now := time.Now(); {
	case s.nextTry.IsZero():
	case now.Before(s.nextTry):
		return errNoAnswerYet
	default:
		s.nextTry = now.Add(failover.CoolDown)
	}
	return nil
}

func (s *standby) sendSome(ctx context.Context, messages []*message.Message) (int, error) {
	begun := time.Now()
	call := s.call(s.name, func(err error) {
		s.statusMu.Lock()
		defer s.statusMu.Unlock()
		s.nextTry = time.Time{}
		if failure.KindOf(err).Outage() && time.Since(begun) >= s.timeout {
			s.nextTry = time.Now().Add(failover.CoolDown)
			s.set(err)
		}
	})
	call.RetryTimeout = true
	return s.links.SendSome(ctx, call, messages)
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
