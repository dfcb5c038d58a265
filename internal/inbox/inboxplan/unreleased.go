package inboxplan

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	none      = math.MaxInt64 // as a sequence number
	unlimited = math.MaxInt32 // as credit
)

// failedReleases are a side's messages that could not be released, as when their link has gone.
//
// The only other way to give one back is to abandon it, at the price of a delivery count. So it is
// left until the application wants a message, or its lock runs out. Only a renewal shows that it is
// still ours, as a release may have worked without an answer. Then it rejoins the side's messages,
// in the order of their sequence numbers.
type failedReleases[T any] struct {
	unreleased    []Message[T] // in order
	renewed       time.Time    // when all of them last were; zero if one has not been
	firstReturned int64        // the lowest sequence number that went back to the service beside them
}

func (s *failedReleases[T]) stillOurs(now time.Time) bool {
	return now.Before(s.renewed.Add(keepAtMost))
}

func (s *failedReleases[T]) addUnreleased(m Message[T]) {
	at, _ := slices.BinarySearchFunc(s.unreleased, m, func(a, b Message[T]) int { return cmp.Compare(a.Sequence, b.Sequence) })
	s.unreleased, s.renewed = slices.Insert(s.unreleased, at, m), time.Time{}
}

// NoteReleased tells that a message is no longer ours.
func (f *Flow[T]) NoteReleased(m Message[T]) {
	s := &f.sides[m.Side]
	s.unanswered--
	s.firstReturned = min(s.firstReturned, m.Sequence)
}

// NoteReleaseFailed tells that a release failed, or got no answer.
func (f *Flow[T]) NoteReleaseFailed(m Message[T]) {
	s := &f.sides[m.Side]
	s.unanswered--
	s.addUnreleased(m)
}

// NoteRenewed tells which of a side's unreleased messages are still ours, and which are not.
func (f *Flow[T]) NoteRenewed(now time.Time, side int, ours, lost []Message[T]) {
	s := &f.sides[side]
	s.unanswered--
	for _, m := range lost {
		s.firstReturned = min(s.firstReturned, m.Sequence)
	}
	onlyThese := len(s.unreleased) == 0
	for _, m := range ours {
		s.addUnreleased(m)
	}
	if onlyThese {
		s.renewed = now
	}
}

// mergeUnreleased makes ready the unreleased messages that nothing at the service comes before. For the
// others it asks for one message at a time, and returns the credit that this takes.
func (f *Flow[T]) mergeUnreleased(now time.Time, next *alarm, s *sideFlow[T]) (grant int) {
	f.rejoin(now, s, s.firstReturned)
	if len(s.unreleased) == 0 {
		return 0
	}
	if s.asked == 0 {
		s.ask(now, 1)
		grant = 1
	}
	next.wakeAt(now, s.silentAt())
	if serviceHasNone := !now.Before(s.silentAt()); serviceHasNone {
		f.rejoin(now, s, none)
	}
	return grant
}

// rejoin makes ready the unreleased messages that come before a sequence number.
func (f *Flow[T]) rejoin(now time.Time, s *sideFlow[T], before int64) {
	for len(s.unreleased) > 0 && s.unreleased[0].Sequence < before {
		m := s.unreleased[0]
		m.arrived, m.burst = s.renewed, &burst{keepUntil: now.Add(keepFor)}
		f.ready, s.ready, s.unreleased = append(f.ready, m), s.ready+1, s.unreleased[1:]
	}
}
