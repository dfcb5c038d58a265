package pump

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/reader"
)

const (
	// maxStrikes is how often a message may fail alone, with the entity taking another in
	// between each time, before it is dead-lettered.
	maxStrikes = 5
	// sample is how many messages are enough to tell a bad message from a bad entity.
	sample       = 16
	maxWitnesses = 3
)

// batching is what an entity has shown that it accepts.
type batching int

const (
	mixed batching = iota
	onePartition
	singly
)

// A search narrows a failed batch down to the message at fault, by halving.
type search struct {
	limit int // the most messages to send at once; zero if any number
	// suspects counts the first messages in the lane that were refused as a batch. If they all go
	// through, the fault was in batching them, and stricter is what to do instead.
	suspects int
	stricter batching
	strikes  map[int64]strike // by sequence number
}

type strike struct {
	count    int
	accepted uint64 // the entity's count at the last failure
}

// An outcome is what a send did.
type outcome struct {
	tried    int // how many of the first messages it carried
	err      error
	accepted uint64 // the entity's count just after
	witness  int    // the index of another message that went through after it failed, or zero
}

// send starts to deliver the head of a lane's queue.
func (s *shift) send(l *lane, ticket failover.Ticket) {
	parcels, messages, batch := s.load(l)
	if len(parcels) == 0 {
		l.entity.Record(ticket, errInconclusive)
		return
	}
	s.call(l, func() func() {
		result := s.deliver(s.ctx, l.entity, ticket, messages, batch)
		return func() { s.delivered(l, parcels, result) }
	})
}

// load takes from a lane's queue the next batch, and a few more messages to serve as witnesses.
func (s *shift) load(l *lane) (parcels []*parcel, messages []*message.Message, batch int) {
	limits, known := s.Primary.Limits(l.key)
	if !known {
		limits.Batch = message.StandardSize
	}
	stored, _ := s.batching.Load(l.key)
	mode, _ := stored.(batching)
	most := message.MaxBatchCount
	if mode == singly {
		most = 1
	}
	for _, limit := range []int{l.search.limit, l.search.suspects} {
		if limit > 0 {
			most = min(most, limit)
		}
	}

	var size uint64
	for len(l.queue) > 0 && (batch == len(parcels) || batch == 1 && len(parcels) < sample) {
		p := l.queue[0]
		l.queue[0], l.queue = nil, l.queue[1:]
		m := p.message
		if s.DeductTime {
			if m = p.aged(s.now); m == nil {
				s.deadLetter(p, ReasonExpired, errExpired)
				l.search.suspects = 0
				continue
			}
		}
		size += p.size
		if batch == 0 || batch == len(parcels) && batch < most && size <= limits.Batch &&
			(mode == mixed || message.Partition(m) == message.Partition(messages[0])) {
			batch++
		}
		parcels, messages = append(parcels, p), append(messages, m)
	}
	return parcels, messages, batch
}

var (
	errExpired      = errors.New("its TimeToLive ran out in the backlog")
	errInconclusive = failure.Abandon(errors.New("the attempt says nothing of the entity"))
)

// deliver sends the first batch of the messages. A failure that one message could have caused
// counts against the entity only once others have failed too, or there are none.
func (s *Syphon) deliver(ctx context.Context, e *failover.Entity, ticket failover.Ticket, messages []*message.Message, batch int) (o outcome) {
	call := links.Call{Entity: e.Name}
	o.tried, o.err = s.Primary.SendSome(ctx, call, messages[:batch])
	o.accepted = e.View().Accepted
	verdict := o.err
	if failure.Ambiguous(o.err) && o.tried > 1 {
		verdict = errInconclusive
	} else if failure.Ambiguous(o.err) {
		for n, i := range rand.Perm(len(messages) - 1) {
			if _, verdict = s.Primary.SendSome(ctx, call, messages[i+1:i+2]); verdict == nil {
				o.witness = i + 1
			}
			if n+1 == maxWitnesses || !failure.Ambiguous(verdict) || failure.KindOf(verdict) == failure.TimedOut {
				break
			}
		}
	}
	e.Record(ticket, verdict)
	return o
}

// delivered settles what went through, and puts the rest back at the head of the lane.
func (s *shift) delivered(l *lane, parcels []*parcel, o outcome) {
	kind, search := failure.KindOf(o.err), &l.search
	bad, ambiguous, stuck := failure.BadMessage(o.err), failure.Ambiguous(o.err), false
	switch {
	case o.err == nil:
		s.complete(l, parcels[:o.tried])
		if search.limit *= 2; search.limit > message.MaxBatchCount {
			search.limit = 0
		}
		if search.suspects > 0 {
			if search.suspects -= o.tried; search.suspects == 0 {
				s.batching.Store(l.key, search.stricter)
			}
		}
	case o.tried > 1 && (bad || ambiguous):
		search.narrow(parcels[:o.tried], kind)
	case bad:
		s.deadLetter(parcels[0], ReasonRefused, o.err)
		search.suspects = 0
	case ambiguous:
		search.suspects, search.limit = 0, 1
		if search.strike(parcels[0].Sequence, o.accepted) >= maxStrikes {
			s.deadLetter(parcels[0], ReasonKeepsFailing, o.err)
			delete(search.strikes, parcels[0].Sequence)
		}
		if stuck = o.witness == 0; !stuck {
			s.complete(l, parcels[o.witness:o.witness+1])
		}
	case kind == failure.Throttled:
		l.throttles++
		s.trouble(l, o.err)
	default:
		stuck = true
	}

	unsent := slices.DeleteFunc(parcels, func(p *parcel) bool { return p.message == nil })
	l.queue = append(unsent, l.queue...)
	switch {
	case s.ending():
	case kind == failure.Unreachable:
		s.pause(l)
	case kind == failure.Missing && s.gone(l.entity.View()):
		s.giveUp(l, o.err)
	case stuck:
		s.wait(l, o.err)
	}
}

func (s *shift) complete(l *lane, parcels []*parcel) {
	for _, p := range parcels {
		s.settle(p, reader.Complete)
		delete(l.search.strikes, p.Sequence)
		if s.Delivered != nil {
			s.Delivered(p.entity, max(s.now.Sub(p.Enqueued), 0))
		}
	}
	l.cause, l.probation, l.retry, l.throttles = nil, false, 0, 0
	delete(s.lanes.troubled, l)
	s.account(func(stats *Stats) {
		stats.Delivered += uint64(len(parcels))
		stats.LastProgress = s.now
	})
}

func (s *search) narrow(batch []*parcel, kind failure.Kind) {
	s.limit, s.suspects = len(batch)/2, 0
	switch kind {
	case failure.TimedOut:
		s.limit = 1 // each further try could take as long
	case failure.Refused:
		first := message.Partition(batch[0].message)
		if slices.ContainsFunc(batch, func(p *parcel) bool { return message.Partition(p.message) != first }) {
			s.suspects, s.stricter = len(batch), onePartition
		} else if s.limit == 1 { // single sends are slow, so only the smallest batch proves the need
			s.suspects, s.stricter = len(batch), singly
		}
	}
}

// strike notes that a message failed alone, and returns its strikes.
func (s *search) strike(sequence int64, accepted uint64) int {
	if s.strikes == nil {
		s.strikes = map[int64]strike{}
	}
	last := s.strikes[sequence]
	if last.count == 0 || accepted != last.accepted {
		last.count++
	}
	s.strikes[sequence] = strike{last.count, accepted}
	return last.count
}
