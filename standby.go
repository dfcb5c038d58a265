package pairedns

import (
	"time"

	"github.com/pairedns/pairedns/internal/check"
	"github.com/pairedns/pairedns/internal/standby"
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

func (s *Sender) newStandbys() *standby.Set {
	primary, secondary, log := s.primary, s.options.Secondary, s.reporter.log
	return standby.NewSet(standby.Config{
		Entities:       s.options.StandbyEntities,
		Primary:        &primary.ns,
		Secondary:      &secondary.ns,
		PrimaryAdmin:   primary.newAdmin(),
		SecondaryAdmin: secondary.newAdmin(),
		AttemptTimeout: s.options.AttemptTimeout,
		ParkAfter:      s.options.ParkAfter,
		Log:            log,
		Changed:        s.reporter.standbyChanged,
	})
}

func (s *Sender) keepComparingStandbys() {
	if interval := s.options.CheckInterval; interval > 0 {
		s.standbys.KeepComparing(interval, false)
	} else {
		s.standbys.KeepComparing(check.DefaultInterval, true)
	}
}

func (s *Sender) standbyStatus() (all []StandbyStatus) {
	for _, each := range s.standbys.All() {
		all = append(all, StandbyStatus(each.Status()))
	}
	return all
}
