package syphon

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/reader"
)

const (
	firstRetry    = 100 * time.Millisecond
	maxShiftRetry = 30 * time.Second
)

var (
	errStarting = errors.New("the syphon is connecting to the secondary")
	errStopped  = errors.New("the syphon has stopped")
)

// A pump empties one backlog queue.
type pump struct {
	*Syphon
	queue  string
	budget int64
	// failing is set from a failed shift until one gets as far as receiving.
	failing bool
	// partitioned is set once a sequence number has shown that the queue is.
	partitioned bool

	// Under the syphon's lock.
	held      int
	heldBytes int64
	blocked   error
}

func (p *pump) run(life, stop context.Context) {
	defer p.publish(0, 0, errStopped)
	for retry := time.Duration(0); stop.Err() == nil; {
		begun := time.Now()
		unreachable, err := p.work(life, stop)
		if time.Since(begun) > maxShiftRetry {
			retry = 0
		}
		if unreachable != "" {
			p.awaitPrimary(stop, unreachable)
		}
		if err == nil || stop.Err() != nil {
			continue
		}
		err = fmt.Errorf("reading %s: %w", p.queue, err)
		p.noteError(err)
		p.publish(0, 0, err)
		if !p.failing {
			p.failing = true
			p.Log.Warn("the syphon cannot read a backlog queue", "queue", p.queue, "cause", err)
		}
		retry = backOff(retry, maxShiftRetry)
		switch failure.KindOf(err) {
		case failure.Throttled:
			retry = max(retry, failure.ThrottlePause)
		case failure.Missing:
			if p.Recreate != nil {
				if err := p.Recreate(stop, p.queue); err != nil {
					p.noteError(fmt.Errorf("creating %s again: %w", p.queue, err))
				}
			}
		}
		failure.Wait(stop, retry)
	}
}

// work runs one shift. If that ended because the primary is unreachable, it names an entity
// that showed it.
func (p *pump) work(life, stop context.Context) (unreachable string, err error) {
	ctx, cancel := context.WithCancel(life)
	defer cancel()
	keep := context.AfterFunc(stop, cancel) // nothing is held yet, so stopping need not be gentle
	r, err := reader.Open(ctx, p.Secondary, p.queue, p.Timeout)
	keep()
	if err != nil {
		return "", err
	}
	defer r.Close()
	s := newShift(ctx, p, r)
	s.run(stop, cancel)
	return s.unreachable, s.err
}

// awaitPrimary leaves the queue alone until the primary shows a sign of life. Setting messages
// aside would cost two more operations each, and let no others past.
func (p *pump) awaitPrimary(stop context.Context, entity string) {
	e := p.Entities.Acquire(entity)
	defer p.Entities.Put(e)
	retry := firstRetry
	timer := time.NewTimer(retry)
	defer timer.Stop()
	for stop.Err() == nil {
		changed, view := p.Entities.Changed(), e.View()
		if !view.Unreachable() {
			return
		}
		p.publish(0, 0, fmt.Errorf("waiting for the primary: %w", view.Cause))
		select {
		case <-changed:
		case <-stop.Done():
		case <-timer.C:
			// Once the entity has failed over, its probe does the asking.
			if e.View().Phase == failover.Failing {
				if p.attach(stop, e) == nil {
					return
				}
				retry = backOff(retry, p.MaxRetry)
				timer.Reset(retry)
			}
		}
	}
}

// attach finds out whether an entity is worth trying, without touching a message.
func (s *Syphon) attach(ctx context.Context, e *failover.Entity) error {
	ticket, view, ok := e.Begin(true)
	if !ok {
		return view.Cause
	}
	return s.Primary.Do(ctx, links.Call{Entity: e.Name, Record: func(err error) {
		if err != nil { // a link alone is no success
			e.Record(ticket, err)
		}
	}})
}

func (p *pump) publish(held int, heldBytes int64, blocked error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.held, p.heldBytes, p.blocked = held, heldBytes, blocked
}

func backOff(last, limit time.Duration) time.Duration {
	return min(max(2*last, firstRetry), limit)
}
