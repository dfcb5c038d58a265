package inboxplan

import "time"

// A sideRequests is what one side has been asked for: messages by credit, or sessions by attaching.
type sideRequests struct {
	asked    int           // and has not yet delivered
	room     int           // how much more it may be asked for
	busy     bool          // it delivered when it was last asked, and is expected to again
	progress time.Time     // when it last delivered, or was asked while it owed nothing
	within   time.Duration // how soon it delivers what it has
}

func (s *sideRequests) ask(now time.Time, count int) {
	if s.asked == 0 {
		s.progress = now
	}
	s.asked, s.room = s.asked+count, s.room-count
}

func (s *sideRequests) deliver(now time.Time, count int) {
	s.asked, s.busy, s.progress = max(s.asked-count, 0), true, now
}

// empty reports whether the side would have delivered by now if it could. A dead side is empty too.
func (s *sideRequests) empty(now time.Time) bool {
	return s.asked > 0 && !now.Before(s.progress.Add(s.within))
}

// wakeWhenEmpty has the alarm ring when the side would become empty.
func (s *sideRequests) wakeWhenEmpty(now time.Time, next *alarm) {
	if s.asked > 0 {
		next.wakeAt(now, s.progress.Add(s.within))
	}
}

// A sharer divides free handlers between the sides.
//
// What busy sides are asked for adds up to the free handlers, so that nothing comes that must go
// back, and they are asked alternately. A side that is not busy is asked for one, which reserves no
// handler: should it come when none is free, it goes back, and that side is busy.
type sharer struct{ last int }

func (sh *sharer) share(now time.Time, next *alarm, free int, sides [Sides]*sideRequests) (more [Sides]int) {
	if free == 0 {
		return more
	}
	for i, s := range sides {
		s.busy = s.busy && !s.empty(now)
		if s.busy {
			free -= s.asked
		} else if s.asked == 0 && s.room > 0 {
			s.ask(now, 1)
			more[i]++
		}
	}
	for ; free > 0; free-- {
		chosen := sh.leastAsked(sides)
		if chosen < 0 {
			break
		}
		sh.last = chosen
		sides[chosen].ask(now, 1)
		more[chosen]++
	}
	for _, s := range sides {
		if s.busy {
			s.wakeWhenEmpty(now, next)
		}
	}
	return more
}

// leastAsked returns the busy side with room that owes least, or -1. Of two that are even, it is the
// one that was not asked last.
func (sh *sharer) leastAsked(sides [Sides]*sideRequests) int {
	chosen := -1
	for _, i := range [Sides]int{other(sh.last), sh.last} {
		mayAsk := sides[i].busy && sides[i].room > 0
		if mayAsk && (chosen < 0 || sides[i].asked < sides[chosen].asked) {
			chosen = i
		}
	}
	return chosen
}
