package syphon

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/reader"
)

// A span is the sequence numbers between which a lane's deferred messages lie. Keeping the
// numbers themselves would make memory grow with the backlog.
type span struct{ from, to int64 }

var emptySpan = span{from: math.MaxInt64, to: math.MinInt64}

func (s span) some() bool              { return s.from <= s.to }
func (s span) has(sequence int64) bool { return s.from <= sequence && sequence <= s.to }
func (s span) join(t span) span        { return span{min(s.from, t.from), max(s.to, t.to)} }

func (l *lane) cover(s span) {
	l.deferred, l.lowest = l.deferred.join(s), min(l.lowest, s.from)
}

var errPartitioned = errors.New("the queue is partitioned, so what cannot be delivered cannot be set aside either")

func (s *shift) setAside(l *lane, p *parcel) {
	// A peek at a partitioned queue need not show every message, so one that was deferred might
	// never be found again. The pump backs off instead, and all its entities wait together.
	if s.partitioned && !p.recalled {
		s.settle(p, reader.Abandon)
		s.fail(errors.Join(errPartitioned, l.cause))
		return
	}
	l.cover(span{p.Sequence, p.Sequence})
	l.deferring++
	s.settle(p, reader.Defer)
}

// aside is the state of a shift's peeking, for surveys and recalls.
type aside struct {
	surveying, surveyed bool
	surveyAt            time.Time
	surveyFrom          int64 // everything before it is deferred and belongs to a lane
	cutShort            bool
	recalling           bool
	// pressing is set while messages wait to be recalled. Newer ones are left in the queue, as
	// any for the same entities would only have to be deferred in their turn.
	pressing bool
}

// survey looks for deferred messages that no lane knows of: when a shift starts, and then now and
// again, for those of a process that has died.
func (s *shift) survey() {
	a := &s.aside
	if a.surveying {
		return
	}
	if !s.due(a.surveyAt) && (!a.cutShort || !s.intake.started || len(s.hand.parcels) > 0 || !s.due(s.intake.lastHeard.Add(time.Second))) {
		return
	}
	if len(s.lanes.byKey) == 0 {
		a.surveyFrom = 0
	}
	// Deferred messages lie before those never delivered, unless a process held many when it
	// died. So the first look stops early, and a deeper one follows when the queue is idle.
	first, patience := !a.surveyed, 20
	if first {
		patience = 1
	}
	a.surveying = true
	from, typical := a.surveyFrom, s.intake.typical
	s.task(func() func() {
		found, err := s.look(from, patience, typical)
		return func() {
			if a.surveying = false; err != nil {
				s.fail(err)
				return
			}
			a.surveyed, a.surveyFrom, a.cutShort = true, found.resume, first && found.cutShort
			a.surveyAt = s.now.Add(pollTime + time.Second)
			s.intake.typical = cmp.Or(s.intake.typical, found.typical)
			for entity, deferred := range found.spans {
				l := s.lane(entity)
				if !l.deferred.some() && !l.waiting { // see that its entity is there before recalling
					l.waiting, l.probation = true, l.entity != nil
					s.lanes.waiting[l], s.lanes.review = struct{}{}, true
				}
				l.cover(deferred)
			}
		}
	})
}

type findings struct {
	spans    map[string]span // by entity
	resume   int64
	cutShort bool
	typical  int64
}

// look peeks to the end of the queue, or until patience pages in a row have never been delivered.
func (s *shift) look(from int64, patience int, typical int64) (findings, error) {
	found := findings{spans: map[string]span{}, resume: from, typical: typical}
	allDeferred := true
	for fresh := 0; fresh < patience && !s.ending(); {
		page, err := s.reader.Peek(from, s.pageSize(found.typical))
		if err != nil || len(page) == 0 {
			return found, err
		}
		fresh++
		for _, encoded := range page {
			label := alias.ReadLabel(encoded)
			from = max(from, label.Sequence+1)
			found.typical = max(found.typical, int64(len(encoded))+overhead)
			if label.Deferred || label.Redelivered {
				fresh = 0
			}
			if allDeferred = allDeferred && label.Deferred; allDeferred {
				found.resume = from
			}
			if label.Deferred {
				entity, here := s.destination(label.Path), span{label.Sequence, label.Sequence}
				if known, ok := found.spans[entity]; ok {
					here = here.join(known)
				}
				found.spans[entity] = here
			}
		}
	}
	found.cutShort = true
	return found, nil
}

// pageSize is how many messages of a typical cost, if known, may be peeked at once.
func (p *pump) pageSize(typical int64) int {
	if typical == 0 {
		return 16
	}
	return int(min(max(p.budget/4/typical, 1), reader.PageSize))
}

// A claim is one lane's part in a recall step.
type claim struct {
	lane *lane
	span
	quota int
}

// recall takes one step through the queue: it peeks at a page, and locks the deferred messages on
// it whose lanes are ready.
func (s *shift) recall() {
	a := &s.aside
	a.pressing = false
	claims, from := map[string]*claim{}, int64(math.MaxInt64)
	for l := range s.lanes.active {
		if l.waiting || !l.deferred.some() {
			continue
		}
		a.pressing = a.pressing || !l.probation
		switch {
		case a.recalling, l.deferring > 0:
		case !l.probation:
			claims[l.key], from = &claim{l, l.deferred, reader.PageSize}, min(from, l.deferred.from)
		case len(l.queue) == 0 && l.busyAt.IsZero():
			claims[l.key], from = &claim{l, l.deferred, 1}, min(from, l.deferred.from)
		}
	}
	window, room := s.window()
	size := min(s.pageSize(s.intake.typical), window)
	if len(claims) == 0 || room < size {
		return
	}
	a.recalling = true
	for _, c := range claims {
		c.lane.inStep, c.lane.lowest = true, math.MaxInt64
	}
	s.task(func() func() {
		parcels, contended, err := s.step(from, size, claims)
		return func() {
			a.recalling = false
			for _, c := range claims {
				l := c.lane
				l.inStep = false
				if contended != nil {
					if s.postpone(l); l.retry == s.MaxRetry && l.entity != nil {
						s.trouble(l, contended)
					}
				} else if l.deferred.from = min(c.from, l.lowest); !l.deferred.some() {
					l.deferred = emptySpan
				}
			}
			if err != nil {
				s.fail(err)
			}
			s.admit(parcels)
		}
	})
}

// step moves each claim past what it has recalled. contended is set if the page must be looked at
// again, which is usually because another process holds or has taken one of its messages.
func (s *shift) step(from int64, size int, claims map[string]*claim) (parcels []*parcel, contended, err error) {
	page, err := s.reader.Peek(from, size)
	if err != nil {
		return nil, nil, err
	}
	var wanted []int64
	end := int64(math.MaxInt64 - 1)
	for _, encoded := range page {
		label := alias.ReadLabel(encoded)
		end = label.Sequence
		c := claims[names.Key(s.destination(label.Path))]
		if c != nil && label.Deferred && c.has(label.Sequence) && c.quota > 0 {
			wanted, c.from = append(wanted, label.Sequence), label.Sequence+1
			c.quota--
		}
	}
	for _, c := range claims {
		if c.quota > 0 {
			c.from = max(c.from, min(end, c.to)+1)
		}
	}
	if len(wanted) == 0 {
		return nil, nil, nil
	}
	deliveries, err := s.reader.Recall(wanted)
	switch kind := failure.KindOf(err); {
	case kind == failure.Missing, kind == failure.LockLost, kind == failure.Failed: // users report 500 for a locked one
		contended, err = fmt.Errorf("recalling what was set aside: %w", err), nil
	case err == nil && len(deliveries) < len(wanted):
		contended = errors.New("only part of what was set aside could be recalled")
	}
	parcels = s.unpack(deliveries, true)
	slices.SortFunc(parcels, func(a, b *parcel) int { return cmp.Compare(a.Sequence, b.Sequence) })
	return parcels, contended, err
}
