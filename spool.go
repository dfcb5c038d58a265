package pairedns

import (
	"time"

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

// A pairedSpool is a pair's spool and what empties it. A pair that has none has nil.
type pairedSpool struct {
	*forward.Forwarder
	store spool.Store
}

func (p *pairedSpool) status() *SpoolStatus {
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

// startForwarding empties the spool until the primary's factory ends, and then closes it. It counts
// as a user of that factory, so that a close lets its transfers finish.
func (s *Sender) startForwarding() {
	primary, secondary := s.primary, s.options.Secondary
	primary.ns.Endpoint.TreatTokenFailureAsOutage(secondary.ns.Endpoint)
	secondary.ns.Endpoint.TreatTokenFailureAsOutage(primary.ns.Endpoint)
	s.spool.store.SetOrdering(spool.Ordering{Entities: s.options.OrderedEntities, BacklogQueues: s.options.BacklogQueueCount})
	open := primary.ns.Gate.Enter() == nil
	primary.ns.Background.Go(func() {
		if open {
			s.spool.Run(primary.ns.Life, primary.Done())
			primary.ns.Gate.Leave()
		}
		<-primary.ns.Life.Done() // until which sends in flight may yet be spooled
		if err := s.spool.store.Close(); err != nil {
			s.options.Logger.Warn("closing the spool failed", "cause", err)
		}
		if left := s.spool.status(); left.Messages > 0 {
			s.options.Logger.Warn("messages stay in the spool: open its folder again, or run pairedns spool --send",
				"folder", s.spool.store.Folder(), "messages", left.Messages, "oldest", left.Oldest)
		}
	})
}
