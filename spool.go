package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/pace/deadline"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/forward"
)

// A Spool keeps messages on disk while neither namespace takes them. Get one from pairspool.Open, and
// set it as [SendAvailabilityOptions.Spool].
type Spool interface {
	spool.Holder
	Close() error
}

// SpoolStatus tells what a pair's spool holds, and what it has done since pairing.
type SpoolStatus struct {
	Messages int64     // how many messages wait on disk
	Bytes    int64     // the total size of those messages
	Oldest   time.Time // when the oldest of them was spooled, or zero if there are none
	// DiskBytes is the size of the spool's files, and MaxBytes is its limit. A send that needs the
	// spool and would pass the limit fails with [ErrSpoolFull].
	DiskBytes, MaxBytes int64
	// Forwarded counts the messages that a namespace has accepted from the spool.
	Forwarded uint64
	// SetAside counts the files in the folder that need an operator. Each is damaged, or holds a
	// message that neither namespace will take.
	SetAside int
	// Blocked tells why the latest try to forward messages failed. It is nil again once a message
	// has been forwarded.
	Blocked error
	// Unwritable tells why the latest write to the spool failed. It is nil again once a write or
	// [Sender.Check] has found the spool working, or a full spool has emptied.
	Unwritable error
}

// A spoolPlace is a pair's spool, as a place to send to. A pair that has none has nil.
type spoolPlace struct {
	*forward.Forwarder
	store spool.Store
}

func (p *spoolPlace) status() *SpoolStatus {
	if p == nil {
		return nil
	}
	usage, work := p.store.Usage(), p.Status()
	status := &SpoolStatus{
		DiskBytes: usage.Bytes, MaxBytes: usage.MaxBytes, SetAside: usage.SetAside,
		Forwarded: work.Forwarded, Blocked: work.Blocked, Unwritable: work.Unwritable,
	}
	for _, lane := range p.store.Lanes() {
		status.Messages += lane.Messages
		status.Bytes += lane.Bytes
		status.Oldest = deadline.Soonest(status.Oldest, lane.Oldest)
	}
	return status
}

// spoolWorks reports whether there is a spool, and its latest write has not failed.
func (s *Sender) spoolWorks() bool { return s.spool != nil && s.spool.Status().Unwritable == nil }

// spoolAt is when a send that has been held for so long must leave the namespaces for the disk, or zero
// for never. The primary has half of the caller's time, the secondary a quarter, and the disk the rest.
func (s *Sender) spoolAt(ctx context.Context, held time.Duration) time.Time {
	if s.spool == nil {
		return time.Time{}
	}
	at := deadline.Of(ctx)
	if !at.IsZero() {
		at = at.Add(-time.Until(at) / 4)
	}
	if parkAfter := s.options.ParkAfter; parkAfter > 0 {
		at = deadline.Soonest(at, time.Now().Add(parkAfter).Add(parkAfter-held))
	}
	return at
}

var (
	errBothDown      = errors.New("both namespaces are known to be down")
	errBehindSpooled = errors.New("earlier messages of the entity are spooled")
)

// spoolAtOnce spools a load that is to pass both namespaces by, and reports success. After a failure
// the load goes on as any other does.
func (s *Sender) spoolAtOnce(ctx context.Context, e *failover.Entity, path string, l *load) bool {
	if s.spool == nil || !s.spool.Spooling() || s.fitsPrimary(path, *l) != nil {
		return false
	}
	if s.order.Entity(path) != nil && s.holdForSpool(ctx, path, l) {
		err := s.spool.Put(ctx, path, l.messages(), errBehindSpooled)
		if err != nil {
			l.passesSpool = err
			return false
		}
		s.spool.NoteFollowed(path, len(l.messages()))
		return true
	}
	hasStandby := s.standbys.Find(path) != nil
	nowhere := s.spool.BacklogDown() && !hasStandby && e.View().Phase == failover.FailedOver
	return (nowhere || s.spool.Offline()) && s.spool.Put(ctx, path, l.messages(), errBothDown) == nil
}

// holdForSpool reports whether the entity has messages in the spool, after a brief wait if they are
// nearly gone.
func (s *Sender) holdForSpool(ctx context.Context, path string, l *load) bool {
	begun := time.Now()
	holds := !s.spool.AwaitEmpty(ctx, path, begun.Add(s.longestHold(ctx)-l.held))
	l.held += time.Since(begun)
	return holds
}

// spoolBehind spools a load that could not be parked behind earlier messages, and reports success.
// On disk it keeps its order, which it would lose anywhere else.
func (s *Sender) spoolBehind(ctx context.Context, path string, l load) bool {
	if s.spool == nil || !l.admission.Behind() {
		return false
	}
	if neverParks := failure.BadMessage(l.admission.Cause) || errors.Is(l.admission.Cause, ErrMessageTooLarge); neverParks {
		return false
	}
	cause := fmt.Errorf("it could not be parked behind earlier messages: %w", l.admission.Cause)
	return s.spool.Put(ctx, path, l.messages(), cause) == nil
}

// maySpool reports whether there is a spool for a load that the backlog has not taken. One that the
// backlog has refused is a bad message, unless the primary is known to have room for it.
func (s *Sender) maySpool(path string, backlog try) bool {
	if s.spool == nil {
		return false
	}
	_, fits := s.links.Limits(path)
	return backlog.outcome != refused || fits
}

// spoolLast ends the route of a load that neither namespace has taken. If the disk fails too, the
// primary has one more attempt, since it may only have been passed by.
func (s *Sender) spoolLast(ctx context.Context, path string, l load, tries *primaryTries, backlog try) (Route, error) {
	err := s.spool.Put(ctx, path, l.messages(), s.causes(tries.cause, backlog.err))
	if err == nil {
		if backlog.outcome == unavailable {
			s.spool.NoteBacklogDown()
		}
		return RouteSpool, nil
	}
	call := l.call()
	call.Until = deadline.Soonest(deadline.Halfway(ctx), deadline.In(s.options.ParkAfter))
	tries.final = true
	if primary := tries.lastResort(ctx, call); primary.outcome == taken || primary.outcome == refused {
		return RoutePrimary, primary.err
	}
	err = fmt.Errorf("%w; spool: %w", s.causes(tries.cause, backlog.err), err)
	return RouteSpool, cmp.Or(s.interruption(ctx, err), fmt.Errorf("%w for %s: %w", ErrBacklogUnavailable, path, err))
}

// judgeSpool reports a spool that cannot be written. It does not outwait ctx for a disk that hangs.
func (s *Sender) judgeSpool(ctx context.Context, found *findings) {
	if s.spool == nil {
		return
	}
	checked := make(chan error, 1)
	s.primary.ns.Background.Go(func() { checked <- s.spool.Check() })
	var err error
	select {
	case err = <-checked:
	case <-ctx.Done():
		err = fmt.Errorf("the disk has not answered: %w", ctx.Err())
	}
	if err != nil {
		found.add(fmt.Errorf("pairedns: nothing could be spooled: %w", err), "spool")
	}
}

// RecoveredAt reads the entity's health from its owner.
func (s namespaces) RecoveredAt(entity string) time.Time {
	e := s.entities.Acquire(entity)
	defer s.entities.Put(e)
	view := e.View()
	if recovered := view.Phase == failover.Healthy && view.Cause == nil && view.Generation > 0; !recovered {
		return time.Time{}
	}
	return view.Since
}
