package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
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
	return s.check(ctx, everything)
}

// checks is what a pair remembers from one check to the next.
type checks struct {
	mu     sync.Mutex
	status CheckStatus
	answer string          // what the findings were about, without their wording
	full   map[string]bool // the queues that were, when their settings were last read
}

func (c *checks) fullQueues() map[string]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.full
}

// A checkDepth is how much a check asks of the management APIs.
type checkDepth int

const (
	linksOnly checkDepth = iota
	backlogSettings
	everything // the standbys too, which are otherwise left to keepComparing
)

func (s *Sender) check(ctx context.Context, depth checkDepth) error {
	readSettings := depth >= backlogSettings
	bound, cancel := s.options.Secondary.ns.Bind(ctx)
	defer cancel()
	defer context.AfterFunc(s.primary.ns.Life, cancel)()

	queues, standbys, peeked := s.reach(bound, readSettings)
	full := s.checks.fullQueues()
	if readSettings && failure.KindOf(queues[0]) != failure.Unreachable {
		full = s.readSettings(bound, full, depth)
	}
	if bound.Err() != nil {
		return fmt.Errorf("pairedns: checking %s: %w", s.options.Secondary.ns.Name, cmp.Or(ctx.Err(), s.options.Secondary.Err(), s.primary.Err()))
	}
	var found findings
	s.judgePrimary(bound, &found)
	s.judgeBacklog(&found, queues, full)
	s.judgeStandbys(&found, standbys)
	s.judgeOrder(&found, peeked)
	s.judgeSpool(bound, &found)
	s.judgeSyphon(bound, &found, queues)

	c := &s.checks
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.status = (CheckStatus{At: time.Now(), Err: errors.Join(found.errs...)}); readSettings {
		c.full = full
	}
	if answer := found.answer.String(); answer != c.answer {
		c.answer = answer
		s.reporter.checkChanged(c.status.Err)
	}
	return c.status.Err
}
