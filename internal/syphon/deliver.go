package syphon

import (
	"errors"
	"slices"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/reader"
)

var (
	errExpired      = errors.New("its TimeToLive ran out in the backlog")
	errInconclusive = failure.Abandon(errors.New("the attempt says nothing of the entity"))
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
}

// send starts to deliver the head of a lane's queue. trial is set if the entity is failed over.
func (s *shift) send(l *lane, ticket failover.Ticket, trial bool) {
	parcels, messages := s.load(l)
	if len(parcels) == 0 {
		l.entity.Record(ticket, errInconclusive)
		return
	}
	s.call(l, func() func() {
		tried, err := s.Primary.SendSome(s.ctx, links.Call{Entity: l.entity.Name}, messages)
		return func() {
			stuck, verdict := s.judge(l, parcels[:tried], err, trial)
			l.entity.Record(ticket, verdict)
			unsent := slices.DeleteFunc(parcels, func(p *parcel) bool { return p.message == nil || slices.Contains(l.bench, p) })
			l.queue = append(unsent, l.queue...)
			s.carryOn(l, err, stuck)
		}
	})
}

// load takes the next batch from a lane's queue.
func (s *shift) load(l *lane) (parcels []*parcel, messages []*message.Message) {
	limits, _ := s.Primary.Limits(l.key)
	stored, _ := s.batching.Load(l.key)
	mode, _ := stored.(batching)
	window, _ := s.window()
	most := max(window/2, 1) // so that one call that hangs leaves room for other lanes
	if mode == singly || l.doubts.has(l.queue[0]) {
		most = 1
	}
	for _, limit := range []int{l.search.limit, l.search.suspects} {
		if limit > 0 {
			most = min(most, limit)
		}
	}

	for size := uint64(0); len(l.queue) > 0 && len(parcels) < most; {
		p := l.queue[0]
		if len(parcels) > 0 && (size+p.size > limits.Batch || l.doubts.has(p) ||
			mode == onePartition && message.Partition(p.message) != message.Partition(messages[0])) {
			break
		}
		l.queue[0], l.queue = nil, l.queue[1:]
		m := p.message
		if s.DeductTime {
			if m = p.aged(s.now); m == nil {
				s.deadLetter(p, ReasonExpired, errExpired)
				l.search.suspects = 0
				continue
			}
		}
		parcels, messages, size = append(parcels, p), append(messages, m), size+p.size
	}
	return parcels, messages
}

// judge deals with the messages of one transfer. It returns whether the lane must wait for its
// entity, and what the transfer showed of that.
func (s *shift) judge(l *lane, sent []*parcel, err error, trial bool) (stuck bool, verdict error) {
	bad, ambiguous := failure.BadMessage(err), failure.Ambiguous(err)
	switch {
	case err == nil:
		s.complete(l, sent)
		if l.search.widen(len(sent)) {
			s.batching.Store(l.key, l.search.stricter)
		}
	case len(sent) > 1 && (bad || ambiguous):
		l.search.narrow(sent, failure.KindOf(err))
		return false, errInconclusive
	case bad:
		s.deadLetter(sent[0], ReasonRefused, err)
		l.search.suspects = 0
	case ambiguous:
		l.search = search{limit: 1}
		// A trial is left open for a sender, whose message may fare better.
		if stuck = s.doubt(l, sent[0], err, trial); trial || !stuck {
			return stuck, errInconclusive
		}
	case failure.KindOf(err) == failure.Throttled:
		l.throttles++
		s.trouble(l, err)
	default:
		stuck = true
	}
	return stuck, err
}

func (s *shift) carryOn(l *lane, err error, stuck bool) {
	switch kind := failure.KindOf(err); {
	case s.ending():
	case kind == failure.Unreachable:
		s.pause(l)
	case kind == failure.Missing && s.gone(l):
		s.giveUp(l, err)
	case stuck:
		s.wait(l, err)
	case kind == failure.TimedOut && len(l.queue) > slowRun:
		// Telling a silent entity from a bad message takes more timeouts, and only a few messages.
		for _, p := range l.queue[slowRun:] {
			s.setAside(l, p)
		}
		l.queue, l.probation = slices.Clone(l.queue[:slowRun]), true
	}
}

func (s *shift) complete(l *lane, parcels []*parcel) {
	for _, p := range parcels {
		s.Delivered(Delivery{Queue: s.queue, Entity: p.entity, Message: p.message, Parked: p.Enqueued, Sent: s.now, Accepted: s.now})
		s.settle(p, reader.Complete)
		delete(l.doubts.bySequence, p.Sequence)
	}
	l.cause, l.probation, l.retry, l.throttles, l.doubts.run = nil, false, 0, 0, 0
	delete(s.lanes.troubled, l)
	s.account(func(stats *Stats) {
		stats.Delivered += uint64(len(parcels))
		stats.LastProgress = s.now
	})
}

// widen notes that n messages went through, and reports whether they were the last suspects.
func (s *search) widen(n int) (cleared bool) {
	if s.limit *= 2; s.limit > message.MaxBatchCount {
		s.limit = 0
	}
	cleared = s.suspects == n
	s.suspects = max(s.suspects-n, 0)
	return cleared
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
