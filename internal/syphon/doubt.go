package syphon

import (
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

// A message that fails alone with an internal error or a timeout may be poison, or the first to
// meet an outage. It is benched, and the next one decides: several failures in a row are the
// entity's, while anything that the entity accepts afterwards lays the blame on the message.
const (
	// maxStrikes is how often a blamed message may fail, with pauses between, before it is
	// dead-lettered. It is the service's default MaxDeliveryCount.
	maxStrikes = 10
	// quickRun failures in a row are an outage, or slowRun if they are timeouts.
	quickRun = 4
	slowRun  = 2
	// maxExplored is how long a run of poison the syphon's trials can get past.
	maxExplored = 64
)

// doubts are a lane's messages that have failed alone.
type doubts struct {
	bySequence map[int64]*doubt
	run        int // failures in a row that nothing blames on their messages
}

type doubt struct {
	accepted uint64 // the entity's count at the first failure
	strikes  int
	next     time.Time // a failure before then is no new strike
}

func (d *doubts) has(p *parcel) bool { return d.bySequence[p.Sequence] != nil }

// doubt benches or dead-letters a message that failed alone, or reports that its entity is down.
func (s *shift) doubt(l *lane, p *parcel, err error, trial bool) (down bool) {
	all, accepted := &l.doubts, l.entity.View().Accepted
	d, known := all.bySequence[p.Sequence]
	if !known {
		if all.bySequence == nil {
			all.bySequence = map[int64]*doubt{}
		}
		d = &doubt{accepted: accepted}
		all.bySequence[p.Sequence] = d
	}
	s.noteError(err)
	p.failures++

	blamed := accepted != d.accepted
	if !s.now.Before(d.next) {
		// With the default options the pauses grow from 1 s to 15 s, and take 90 s in all.
		longest := min(s.MaxRetry/4, 15*time.Second)
		d.next = s.now.Add(min(longest/15<<d.strikes, longest))
		if blamed {
			d.strikes++
		}
	}
	if d.strikes == maxStrikes {
		s.deadLetter(p, ReasonKeepsFailing, err)
		delete(all.bySequence, p.Sequence)
		return false
	}
	if !blamed {
		// With no ping to tell that the entity is up, each trial reaches a little further.
		if !known || !trial || len(all.bySequence) >= maxExplored {
			all.run++
		}
		limit := quickRun
		if failure.KindOf(err) == failure.TimedOut {
			limit = slowRun
		}
		if max(all.run, p.failures) >= limit {
			return true
		}
	}
	l.bench, p.benchedUntil = append(l.bench, p), d.next
	return false
}

// unbench returns to the head of the lane the messages whose pause is over.
func (s *shift) unbench(l *lane) {
	var ready []*parcel
	l.bench = slices.DeleteFunc(l.bench, func(p *parcel) bool {
		due := s.ending() || s.due(p.benchedUntil)
		if due {
			ready = append(ready, p)
		}
		return due
	})
	if len(ready) > 0 {
		l.queue = append(ready, l.queue...)
	}
}
