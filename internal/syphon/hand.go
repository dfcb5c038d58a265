package syphon

import (
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/reader"
)

// A hand is the locks that a shift holds.
type hand struct {
	parcels map[*parcel]struct{}
	bytes   int64
	outbox  map[reader.Outcome][]*parcel // to be settled

	renewEvery time.Duration
	renewedAt  time.Time
	renewing   int // requests under way
}

func newHand() hand {
	return hand{parcels: map[*parcel]struct{}{}, outbox: map[reader.Outcome][]*parcel{}, renewEvery: reader.MaxRenewal}
}

func (s *shift) hold(p *parcel) {
	h := &s.hand
	if len(h.parcels) == 0 {
		h.renewedAt, h.renewEvery = s.now, reader.MaxRenewal
	}
	h.parcels[p] = struct{}{}
	h.bytes += p.cost
	s.partitioned = s.partitioned || p.partition() != 0
	h.renewEvery = min(h.renewEvery, reader.RenewEvery(p.LockedUntil.Sub(s.now)))
}

// settle lets go of a parcel's content now, and of its lock at the next flush.
func (s *shift) settle(p *parcel, outcome reader.Outcome) {
	cost := min(p.cost, overhead)
	s.hand.bytes -= p.cost - cost
	p.message, p.cost = nil, cost
	s.hand.outbox[outcome] = append(s.hand.outbox[outcome], p)
}

func (s *shift) deadLetter(p *parcel, reason string, cause error) {
	const maxDescription = 1000 // it becomes a property
	p.reason, p.cause = reason, cause
	description := []rune(cause.Error())
	s.settle(p, reader.DeadLetter(reason, string(description[:min(len(description), maxDescription)])))
}

// giveBack returns a parcel to the queue, where the next shift will find it in its turn.
func (s *shift) giveBack(l *lane, p *parcel) {
	if p.recalled || l.deferred.some() {
		s.setAside(l, p)
	} else {
		s.settle(p, reader.Abandon)
	}
}

func (s *shift) flush() {
	for outcome, all := range s.hand.outbox {
		for _, parcels := range byPartition(all) {
			locks := locksOf(parcels)
			s.task(func() func() {
				err := s.reader.Settle(locks, outcome)
				return func() { s.settled(parcels, outcome, err) }
			})
		}
	}
	clear(s.hand.outbox)
}

func (s *shift) settled(parcels []*parcel, outcome reader.Outcome, err error) {
	s.checkLocks(err)
	// One lost lock among several must not hide the others' dead-lettering.
	done := err == nil || failure.KindOf(err) == failure.LockLost && len(parcels) > 1
	var dead, aside uint64
	for _, p := range parcels {
		delete(s.hand.parcels, p)
		s.hand.bytes -= p.cost
		switch {
		case outcome == reader.Defer:
			aside++
			s.lanes.byKey[names.Key(p.entity)].deferring--
		case p.cause != nil && done:
			dead++
			s.DeadLettered(DeadLetter{s.queue, p.entity, p.MessageID, p.reason, p.cause})
		}
	}
	s.account(func(stats *Stats) {
		stats.SetAside += aside
		stats.DeadLettered += dead
	})
}

// checkLocks takes the result of settling or renewing. A lost lock is no reason to stop: its
// message is delivered again.
func (s *shift) checkLocks(err error) {
	if failure.KindOf(err) == failure.LockLost {
		s.noteError(err)
	} else if err != nil {
		s.fail(err)
	}
}

// renew extends the locks that have been held for a while.
func (s *shift) renew() {
	h := &s.hand
	if h.renewing > 0 || len(h.parcels) == 0 || !s.due(h.renewedAt.Add(h.renewEvery)) {
		return
	}
	var old []*parcel
	for p := range h.parcels {
		if p.message != nil && s.now.Sub(p.lockedAt) >= h.renewEvery/2 {
			old, p.lockedAt = append(old, p), s.now
		}
	}
	h.renewedAt = s.now
	s.due(s.now.Add(h.renewEvery))
	for _, parcels := range byPartition(old) {
		locks := locksOf(parcels)
		h.renewing++
		s.task(func() func() {
			err := s.reader.Renew(locks)
			return func() {
				h.renewing--
				s.checkLocks(err)
			}
		})
	}
}

// byPartition groups parcels for the service, which refuses a request that spans partitions.
func byPartition(parcels []*parcel) map[int64][]*parcel {
	groups := map[int64][]*parcel{}
	for _, p := range parcels {
		groups[p.partition()] = append(groups[p.partition()], p)
	}
	return groups
}

func locksOf(parcels []*parcel) []reader.Lock {
	locks := make([]reader.Lock, len(parcels))
	for i, p := range parcels {
		locks[i] = p.lock
	}
	return locks
}
