package route

import (
	"context"
	"errors"
	"time"

	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

var (
	errBothDown      = errors.New("both namespaces are known to be down")
	errBehindSpooled = errors.New("earlier messages of the entity are spooled")
)

// spoolState is what the spool remembers of one live send. It is zero if the pair has no spool.
type spoolState struct {
	due       time.Time // when the send must leave the namespaces for the disk, or zero for never
	notBehind error     // why it could not be spooled behind its entity's earlier messages
	writeErr  error     // why offerToSpool could not write it; no round follows that
}

// offerToSpool writes to disk what neither namespace has accepted. What the backlog has refused is a
// bad message, unless the primary is known to have room for it.
func (s *send) offerToSpool(ctx context.Context) answer {
	if s.spool == nil {
		return notForThisSend
	}
	backlog := s.atBacklog.latest.outcome
	if _, knownToFit := s.PrimaryLinks.Limits(s.path); backlog == refused && !knownToFit {
		return notForThisSend
	}
	a := s.write(ctx, s.causes(s.atPrimary.cause))
	s.atSpool.writeErr = a.err
	if a.outcome == accepted && backlog == unavailable {
		s.spool.NoteBacklogDown()
	}
	return a
}

// spoolAtOnce spools a send that is to pass both namespaces by: it is ordered and its entity has messages
// in the spool, or it could go nowhere else. After a failure the send goes on as any other does.
func (s *send) spoolAtOnce(ctx context.Context) answer {
	if s.spool == nil || !s.spool.Spooling() || s.tooLargeForPrimary() != nil {
		return notForThisSend
	}
	if s.Order.Entity(s.path) != nil {
		if emptied := s.holdForSpool(ctx); !emptied {
			return s.spoolBehindSpooled(ctx)
		}
	}
	secondaryUseless := s.spool.BacklogDown() && s.Standbys.Find(s.path) == nil
	if nowhere := secondaryUseless && s.entity.View().Phase == failover.FailedOver; nowhere || s.spool.Offline() {
		return s.write(ctx, errBothDown)
	}
	return notForThisSend
}

// holdForSpool waits briefly for the entity's spooled messages to leave, if they are nearly gone.
func (s *send) holdForSpool(ctx context.Context) (emptied bool) {
	begun := time.Now()
	emptied = s.spool.AwaitEmpty(ctx, s.path, begun.Add(s.holdLeft(ctx)))
	s.held += time.Since(begun)
	return emptied
}

func (s *send) spoolBehindSpooled(ctx context.Context) answer {
	a := s.write(ctx, errBehindSpooled)
	s.atSpool.notBehind = a.err
	if a.outcome == accepted {
		s.spool.NoteFollowed(s.path, len(s.Messages))
	}
	return a
}

// write is the one way into the spool. cause tells why the messages go there.
func (s *send) write(ctx context.Context, cause error) answer {
	if err := s.spool.Put(ctx, s.path, s.Messages, cause); err != nil {
		return answer{unavailable, err}
	}
	return answer{outcome: accepted}
}

// spoolWorks reports whether there is a spool, and its latest write has not failed.
func (r *Router) spoolWorks() bool { return r.spool != nil && r.spool.Status().Unwritable == nil }

// dueAtSpool is when a send that begins now must leave the namespaces for the disk, or zero for never.
// The primary has half of the caller's time, the secondary a quarter, and the disk the rest. With
// ParkAfter, each namespace has that long.
func (s *send) dueAtSpool(ctx context.Context) time.Time {
	if s.spool == nil {
		return time.Time{}
	}
	due := deadline.Of(ctx)
	if !due.IsZero() {
		due = due.Add(-time.Until(due) / 4)
	}
	if s.ParkAfter > 0 {
		due = deadline.Soonest(due, time.Now().Add(s.ParkAfter).Add(s.ParkAfter-s.held))
	}
	return due
}
