package inbox

import (
	"context"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/gate"
	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
)

// A sideLink is its side's until it fails or is drained. It stays open for as long as a message may still
// come by it, or be settled on it.
type sideLink struct {
	*reader.ReceiveLink
	side      *side
	unsettled *gate.Gate // counts the deliveries that are still to be settled on it
	reading   context.Context
	drained   context.CancelFunc // ends reading
	detached  chan error         // why it is no longer the side's; nil if it was drained
}

func (s *side) newLink(attached *reader.ReceiveLink) *sideLink {
	l := &sideLink{ReceiveLink: attached, side: s, unsettled: gate.New(), detached: make(chan error, 1)}
	l.reading, l.drained = context.WithCancel(context.Background())
	return l
}

// read is the link's whole life.
func (l *sideLink) read() {
	defer l.drained()
	for {
		deliveries, err := l.Receive(l.reading)
		if err != nil {
			if l.reading.Err() != nil {
				err = nil
			}
			l.side.in.tell(func() { l.detach(err) })
			break
		}
		l.deliver(deliveries)
	}
	l.unsettled.Shut(context.Canceled)
	select {
	case <-l.unsettled.Empty():
	case <-time.After(lockterm.Longest):
	case <-l.side.life.Done():
	}
	_ = l.Close() // it ends either way
}

// detach is called under the lock.
func (l *sideLink) detach(err error) {
	if s := l.side; s.link == l {
		s.link = nil
		s.in.flow.NoteDetached(s.index)
		l.detached <- err
	}
}

func (l *sideLink) deliver(deliveries []reader.Delivery) {
	s, now := l.side, time.Now()
	arrivals := make([]arrival, 0, len(deliveries))
	for _, d := range deliveries {
		_ = l.unsettled.Enter() // it is shut only once the link is no longer read
		r := newOrigin(s, l, d.Lock)
		m, disposal := s.decode(d)
		if m == nil {
			r.dispose(disposal)
			continue
		}
		r.stamps = stampsOf(m)
		arrivals = append(arrivals, arrival{
			Item: lockedMessage{m, r}, Side: s.index, Sequence: r.sequence, Size: len(d.Encoded), LockedUntil: r.lockedUntil,
		})
	}
	s.in.tell(func() {
		for _, a := range arrivals {
			s.locks.Observe(a.Item.origin.enqueued, a.LockedUntil)
			a.Item.origin.term = s.locks.Term(now, a.LockedUntil)
		}
		s.delivered = now
		if s.link == l {
			s.in.flow.NoteArrived(now, s.index, len(deliveries), arrivals)
		} else {
			s.in.flow.NoteUnwanted(s.index, arrivals)
		}
	})
}

// decode returns the message for the application, or else nil and what is to become of the delivery.
func (s *side) decode(d reader.Delivery) (*Message, reader.Outcome) {
	m, err := message.Received(d.Encoded)
	switch {
	case err != nil:
		// The decoder's error may quote the message, so it goes nowhere else.
		s.Log.Warn("pairedns: a message that Go's AMQP client cannot decode is left to the dead-letter queue")
		return nil, reader.DeadLetter("Undecodable", "go-amqp cannot decode the message.")
	case s.in.options.Discard(m):
		return nil, reader.Complete
	}
	m.LockToken, m.RawAMQPMessage.DeliveryTag = d.Lock.Token(), d.Lock.Tag()
	return m, reader.Outcome{}
}

// carryOut does a side's part of a plan. It is called under the lock.
func (s *side) carryOut(plan inboxplan.SidePlan[lockedMessage]) {
	if s.life == nil || s.life.Err() != nil {
		return
	}
	switch l := s.link; {
	case l == nil:
		s.wanted = s.wanted || s.in.flow.Wanted()
		if s.wanted {
			signal(s.wake)
		}
	case plan.Grant > 0:
		_ = l.Grant(plan.Grant) // a dead link shows in its Receive
	case plan.Drain:
		s.work.Go(l.drain)
	case plan.Replace:
		l.detach(nil)
	}
	for _, a := range plan.Release {
		s.work.Go(func() { s.release(a) })
	}
	if len(plan.Renew) > 0 {
		s.work.Go(func() { s.renewUnreleased(plan.Renew) })
	}
	if s.released != nil && !s.in.flow.Releasing(s.index) {
		close(s.released)
		s.released = nil
	}
}

func (l *sideLink) drain() {
	ctx, cancel := context.WithTimeout(l.side.life, lockterm.Longest)
	defer cancel()
	_ = l.RevokeCredit(ctx) // whatever the answer, nothing more is awaited from the link
	l.drained()
}

func (s *side) release(a arrival) {
	r, answer := a.Item.origin, s.in.flow.NoteReleaseFailed
	if r.takeLink() {
		if r.lock.Release(s.life) == nil {
			answer = s.in.flow.NoteReleased
		}
		r.leaveLink()
	}
	s.in.tell(func() { answer(a) })
}

// renewUnreleased finds out which messages are still ours. It sits out an outage for as long as their
// locks last, since later messages would overtake any that it gave up.
func (s *side) renewUnreleased(unreleased []arrival) {
	until := make([]time.Time, len(unreleased))
	begun := time.Now()
	var renewals sync.WaitGroup
	for i, a := range unreleased {
		r := a.Item.origin
		renewals.Go(func() {
			_ = persist(s.life, s.users.Done(), before(r.term.Ends), func() (err error) { // a failure leaves until zero
				until[i], err = r.renew(s.life)
				return err
			})
		})
	}
	renewals.Wait()
	s.in.tell(func() {
		var ours, lost []arrival
		for i, a := range unreleased {
			if until[i].IsZero() {
				lost = append(lost, a)
				continue
			}
			a.Item.message.LockedUntil, a.Item.origin.term = &until[i], s.locks.Term(begun, until[i])
			ours = append(ours, a)
		}
		s.in.flow.NoteRenewed(begun, s.index, ours, lost)
	})
}

// awaitReleases returns once the side's drain and releases have been answered, or it has gone silent.
func (s *side) awaitReleases() {
	s.in.mu.Lock()
	if s.life == nil || !s.in.flow.Releasing(s.index) {
		s.in.mu.Unlock()
		return
	}
	if s.released == nil {
		s.released = make(chan struct{})
	}
	released, allowed := s.released, answerWait+s.attachTime
	s.in.mu.Unlock()
	for wait := allowed; wait > 0; wait = allowed - time.Since(s.reader.Heard()) {
		select {
		case <-released:
			return
		case <-s.life.Done():
			return
		case <-time.After(wait):
		}
	}
}
