package inbox

import (
	"context"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/gate"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/reader"
)

const (
	// drainWait is how long the answer to a drain is awaited. It can be minutes late, or never come.
	drainWait = time.Second
	// patience is how long an answer is awaited that changes nothing for a caller.
	patience = 2 * time.Second
	// longestLock is the service's limit on LockDuration.
	longestLock = 5 * time.Minute
)

// A link is read until it fails or has been drained.
type link struct {
	*reader.Link
	side      *side
	unsettled *gate.Gate // counts the deliveries that are still to be settled on it

	// Under the inbox's lock while this is the side's link, and otherwise serve's own.
	credit    int
	unwanted  []arrival
	interrupt context.CancelFunc
}

// serve reads the link, and returns its error, or nil once it is of no more use.
func (l *link) serve() error {
	s := l.side
	defer s.work.Go(l.retire)
	if s.users.Enter() != nil {
		return nil
	}
	defer s.users.Leave()
	for {
		ctx, open := l.offer()
		if !open {
			return nil
		}
		if err := l.read(ctx); err != nil {
			return err
		}
		if l.credit > 0 {
			l.drain()
			return nil
		}
		l.release(nil)
	}
}

// offer makes this the side's link until ctx ends, unless the side has stopped.
func (l *link) offer() (ctx context.Context, open bool) {
	s := l.side
	s.in.mu.Lock()
	defer s.in.mu.Unlock()
	if s.users.Err() != nil {
		return nil, false
	}
	ctx, l.interrupt = context.WithCancel(context.Background())
	s.link, s.asked = l, false
	s.grant()
	return ctx, true
}

// read returns nil once the link has been recalled.
func (l *link) read(ctx context.Context) error {
	s := l.side
	for {
		deliveries, err := l.Receive(ctx)
		arrivals := l.sort(deliveries)

		s.in.mu.Lock()
		l.credit -= len(deliveries)
		recalled := s.link != l
		for _, a := range arrivals {
			if recalled {
				l.unwanted = append(l.unwanted, a)
			} else {
				s.in.add(a)
			}
		}
		switch {
		case recalled:
			s.in.mu.Unlock()
			return nil
		case err != nil:
			s.link = nil
			s.in.mu.Unlock()
			l.interrupt()
			return err
		}
		s.grant() // in place of what was not for the application
		s.in.mu.Unlock()
	}
}

// sort returns the deliveries that are for the application, and disposes of the others.
func (l *link) sort(deliveries []reader.Delivery) []arrival {
	s, now := l.side, time.Now()
	arrivals := make([]arrival, 0, len(deliveries))
	for _, d := range deliveries {
		switch m, err := message.Received(d.Encoded); {
		case err != nil:
			// The decoder's error may quote the message, so it goes nowhere else.
			s.Log.Warn("pairedns: a message that Go's AMQP client cannot decode is left to the dead-letter queue")
			if !s.in.options.DeadLetters {
				l.newReceipt(d).dispose(reader.DeadLetter("Undecodable", "go-amqp cannot decode the message."))
			}
		case s.in.options.Discard(m):
			l.newReceipt(d).dispose(reader.Complete)
		default:
			m.LockToken, m.RawAMQPMessage.DeliveryTag = d.Lock.Token(), d.Lock.Tag()
			arrivals = append(arrivals, arrival{m, l.newReceipt(d), now})
		}
	}
	return arrivals
}

func (l *link) newReceipt(d reader.Delivery) *receipt {
	_ = l.unsettled.Enter() // it is shut only once the link is no longer read
	return &receipt{side: l.side, link: l, lock: d.Lock}
}

// drain takes back the link's credit before it releases what came, or that would only come again.
func (l *link) drain() {
	ctx, cancel := context.WithTimeout(l.side.life, drainWait)
	err := l.Revoke(ctx)
	cancel()
	late, _ := l.Receive(ctx) // those that have come
	if l.credit -= len(late); err == nil {
		l.credit = 0
	}
	l.release(late)

	l.side.in.mu.Lock()
	defer l.side.in.mu.Unlock()
	if l.side.stopped() == nil {
		l.side.ask() // so that the next call need not wait for a link
	}
}

// release gives back the unwanted messages, and late.
func (l *link) release(late []reader.Delivery) {
	s := l.side
	ctx, cancel := context.WithTimeout(s.life, patience)
	defer cancel()
	var releases sync.WaitGroup
	for _, a := range append(l.unwanted, l.sort(late)...) {
		releases.Go(func() {
			if r := a.receipt; !r.tried.Swap(true) {
				defer r.link.unsettled.Leave()
				if r.lock.GiveBack(ctx) == nil {
					return
				}
			}
			s.work.Go(func() { s.keep(a) })
		})
	}
	releases.Wait()
	l.unwanted = nil
}

// keep renews the lock of a message that could not be released, until a call comes for it. The
// only other way to give it back is to abandon it, at the price of a delivery count.
func (s *side) keep(a arrival) {
	for s.stopped() == nil {
		// Only this shows that the message is still ours, as a release may have gone unanswered.
		until, err := a.receipt.renew(s.life)
		if err != nil {
			return
		}
		a.message.LockedUntil = &until
		select {
		case <-s.in.nextCall():
			s.in.mu.Lock()
			defer s.in.mu.Unlock()
			if a.at = time.Now(); s.users.Err() == nil {
				s.in.add(a)
			}
			return
		case <-time.After(reader.RenewEvery(time.Until(until))):
		case <-s.life.Done():
		}
	}
}

// retire closes the link, though not while a message may still come by it, or be settled on it.
func (l *link) retire() {
	ctx, cancel := context.WithTimeout(l.side.life, longestLock)
	defer cancel()
	defer l.Close()
	for l.credit > 0 {
		late, err := l.Receive(ctx)
		if err != nil {
			return
		}
		l.credit -= len(late)
		l.release(late)
	}
	l.unsettled.Shut(context.Canceled)
	select {
	case <-l.unsettled.Empty():
	case <-ctx.Done():
	}
}
