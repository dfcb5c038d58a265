package syphon

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/reader"
)

const (
	// pollTime is how long one receive call waits on an idle queue.
	pollTime = 15 * time.Minute
	// maxHeld bounds the locks of one pump: enough for several batches, and few enough to leave
	// other processes a share.
	maxHeld = 2000
)

// intake is the state of the link that brings a shift the queue's active messages.
type intake struct {
	link      *reader.Link // nil between polls
	spent     *reader.Link // the last poll's, not yet closed
	cancel    context.CancelFunc
	attaching bool
	draining  bool
	started   bool
	credit    int
	lastHeard time.Time
	idleLimit time.Duration
	typical   int64 // the cost to expect of a message; quick to rise and slow to fall
}

func (in *intake) observe(cost int64) {
	in.typical = max(cost, in.typical-(in.typical-cost)/32)
}

// window is how many messages of the typical size the shift may hold, and room how many more.
// A quarter of the budget is kept for messages that turn out larger.
func (s *shift) window() (window, room int) {
	typical, budget := s.intake.typical, s.budget-s.budget/4
	if typical == 0 {
		typical = message.StandardSize
	}
	window = int(min(max(budget/typical, 1), maxHeld))
	if len(s.hand.parcels) == 0 {
		return window, window
	}
	return window, int(min((budget-s.hand.bytes)/typical, int64(maxHeld-len(s.hand.parcels))))
}

// poll keeps a receive call open with as much credit as there is room for.
func (s *shift) poll() {
	in := &s.intake
	switch {
	case in.attaching, in.draining:
	case in.link == nil:
		if s.aside.surveyed && !s.ending() { // what was set aside is older, and goes first
			s.startPoll()
		}
	case s.ending() || s.due(in.lastHeard.Add(in.idleLimit)):
		s.endPoll()
	case !s.aside.pressing:
		window, room := s.window()
		if room -= in.credit; room >= max(window/8, 1) || room > 0 && in.credit == 0 {
			in.credit += room
			if err := in.link.Grant(room); err != nil {
				s.fail(err)
				s.endPoll()
			}
		}
	}
}

func (s *shift) startPoll() {
	in := &s.intake
	spent := in.spent
	in.attaching, in.spent = true, nil
	s.task(func() func() {
		if spent != nil {
			_ = spent.Close() // trouble with the connection shows in the attach
		}
		link, err := s.reader.Attach()
		return func() {
			if in.attaching = false; err != nil || s.ending() {
				s.fail(err)
				return
			}
			if s.failing {
				s.failing = false
				s.Log.Info("the syphon reads a backlog queue again", "queue", s.queue)
			}
			var ctx context.Context
			ctx, in.cancel = context.WithCancel(s.ctx)
			in.link, in.credit, in.started, in.lastHeard = link, 0, true, s.now
			in.idleLimit = pollTime + time.Millisecond + rand.N(time.Second) // so that pumps drift apart
			s.receive(ctx, link)
		}
	})
}

func (s *shift) receive(ctx context.Context, link *reader.Link) {
	in := &s.intake
	s.task(func() func() {
		deliveries, err := link.Receive(ctx)
		parcels := s.unpack(deliveries, false)
		return func() {
			if err != nil {
				if ctx.Err() == nil {
					s.fail(err)
				}
				in.cancel()
				in.link, in.spent, in.draining = nil, link, false
				return
			}
			in.credit, in.lastHeard = in.credit-len(parcels), s.now
			s.admit(parcels)
			s.receive(ctx, link)
		}
	})
}

// endPoll drains first, so that no message is left locked on its way to a closed link.
func (s *shift) endPoll() {
	link, cancel := s.intake.link, s.intake.cancel
	s.intake.draining = true
	s.task(func() func() {
		err := link.Drain()
		cancel()
		return func() {
			if err != nil {
				s.fail(err)
			}
		}
	})
}

// admit takes newly locked messages in hand.
func (s *shift) admit(parcels []*parcel) {
	for _, p := range parcels {
		s.hold(p)
		s.intake.observe(p.cost)
		if p.cause != nil {
			s.deadLetter(p, p.reason, p.cause)
			continue
		}
		l := s.lane(p.entity)
		// Credit is counted in messages, so a run of large ones can overshoot the budget.
		overshoot := s.hand.bytes > s.budget && len(s.hand.parcels) > 1
		if !s.ending() && (l.waiting || !p.recalled && (l.deferred.some() || overshoot)) {
			s.setAside(l, p)
		} else {
			l.queue = append(l.queue, p)
		}
	}
}
