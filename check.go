package pairedns

import (
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/check"
)

// CheckStatus is the answer of the latest [Sender.Check], whether it was called or ran by itself.
type CheckStatus struct {
	At  time.Time // zero before the first
	Err error
}

// Check finds out whether this process could park a message now. It returns nil, or an error with a
// line for each fault. The error matches [ErrBacklogUnavailable] only if no backlog queue could take a
// message. The pair also runs Check by itself: see [SendAvailabilityOptions.CheckInterval].
//
// Check makes a new connection to the secondary, and opens a sending link to each backlog queue and
// standby. That proves the host, the port, the credentials and the Send right. It sends no message. If
// a backlog queue has been deleted, Check creates it again, unless SkipProvisioning is set. It also
// peeks at the backlog queue of each of the OrderedEntities. With a spool, it writes and syncs a file
// there, and reports a spool that is full. If the primary has refused the credentials of a send, Check
// fails until the primary accepts them.
//
// With the Listen right on the secondary, a process that has parked messages and runs no syphon also
// reports that no syphon holds the lease, for as long as messages are parked. On Basic, or with
// SkipProvisioning and no lease queue, it can tell only once the primary has been back for a while.
//
// With the Manage right on the secondary, it also reports backlog queues that are full or have
// settings that put messages at risk. That takes two management calls for each queue.
//
// With Manage on both namespaces, it also reports standbys that differ from the primary's entities.
// The pair stops using a standby that would drop messages, and resumes using one that has been mended.
// A standby that could not be compared is not a fault, and shows only in [StandbyStatus.NotCompared].
func (s *Sender) Check(ctx context.Context) error {
	if err := s.primary.ns.Gate.Enter(); err != nil {
		return err
	}
	defer s.primary.ns.Gate.Leave()
	if err := s.options.Secondary.ns.Gate.Enter(); err != nil {
		return err
	}
	defer s.options.Secondary.ns.Gate.Leave()
	return s.checker.Check(ctx)
}

func (s *Sender) newChecker() *check.Checker {
	config := check.Config{
		Primary:      &s.primary.ns,
		Secondary:    &s.options.Secondary.ns,
		PrimaryLinks: s.links,
		Entities:     s.entities,
		Standbys:     s.standbys,
		Backlog:      s.backlog,
		Order:        s.order,
		Syphons:      s.backlogFromOutside(),
		RunsSyphon:   s.options.EnableSyphon,
		Interval:     s.options.CheckInterval,
		PingInterval: s.options.PingPrimaryInterval,
		Log:          s.reporter.log,
		Changed:      s.reporter.checkChanged,
	}
	if s.spool != nil {
		config.Spool = s.spool.Forwarder
	}
	return check.New(config)
}
