package syphon

import (
	"cmp"
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/reader"
)

// A shift is a pump's work on one connection. Only the goroutine in run touches its state: a task
// does I/O on another and returns a function for that one to call.
type shift struct {
	*pump
	ctx    context.Context
	reader *reader.Reader

	finished chan func()
	tasks    int
	now      time.Time
	alarm    time.Time // the earliest moment at which something falls due

	// winding ends when the shift starts to wind down: to take nothing new, finish the sends under
	// way, and give the rest back.
	winding     context.Context
	windDown    context.CancelFunc
	err         error
	unreachable string

	hand   hand
	intake intake
	lanes  lanes
	aside  aside
}

func newShift(ctx context.Context, p *pump, r *reader.Reader) *shift {
	s := &shift{pump: p, ctx: ctx, reader: r, finished: make(chan func()), hand: newHand(), lanes: newLanes()}
	s.winding, s.windDown = context.WithCancel(ctx)
	return s
}

// run returns when the shift has wound down. cut ends its connection at once.
func (s *shift) run(stop context.Context, cut func()) {
	defer s.dropLanes()
	timer := time.NewTimer(0)
	defer timer.Stop()
	stopped, changed := stop.Done(), s.Entities.Changed()
	for {
		s.advance()
		if s.ending() && s.intake.link == nil && len(s.hand.parcels) == 0 && !s.aside.recalling {
			cut() // whatever still runs holds nothing
			for s.tasks > 0 {
				(<-s.finished)()
			}
			return
		}
		if timer.Stop(); !s.alarm.IsZero() {
			timer.Reset(s.alarm.Sub(s.now))
		}
		select {
		case then := <-s.finished:
			s.now = time.Now()
			then()
		case <-changed:
			changed, s.lanes.review = s.Entities.Changed(), true
		case <-stopped:
			stopped = nil
			s.windDown()
		case <-timer.C:
		}
	}
}

// advance starts all the work that the state allows.
func (s *shift) advance() {
	s.now, s.alarm = time.Now(), time.Time{}
	wasEnding := s.ending()
	for l := range s.lanes.active {
		s.serve(l)
	}
	if !s.ending() {
		s.reviewWaiting()
	}
	s.flush()
	s.renew()
	if !s.ending() {
		s.survey()
		s.recall()
	}
	s.poll()
	if s.ending() && !wasEnding {
		s.alarm = s.now // the lanes served before it began have yet to give back
	}

	blocked := cmp.Or(s.err, s.lanes.trouble())
	if blocked != nil || s.intake.started { // until then, the last shift's trouble stands
		s.publish(len(s.hand.parcels), s.hand.bytes, blocked)
	}
}

// task runs work on its own goroutine, and what that returns on the shift's.
func (s *shift) task(work func() (then func())) {
	s.tasks++
	go func() {
		then := work()
		s.finished <- func() {
			s.tasks--
			then()
		}
	}()
}

// due reports whether at has come, and if not sees to it that the shift wakes then.
func (s *shift) due(at time.Time) bool {
	if !at.After(s.now) {
		return true
	}
	if s.alarm.IsZero() || at.Before(s.alarm) {
		s.alarm = at
	}
	return false
}

func (s *shift) ending() bool { return s.winding.Err() != nil }

// fail winds the shift down because of trouble with the secondary.
func (s *shift) fail(err error) {
	if s.ctx.Err() == nil {
		s.err = cmp.Or(s.err, err)
	}
	s.windDown()
}
