// Package probe finds out when failed-over entities take messages again.
package probe

import (
	"context"
	"sync"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/conn"
	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// A round begins probesAtOnce probes every probeGap. That is 250 a second, a quarter of what a
	// Standard namespace allows all its clients.
	probesAtOnce = 50
	probeGap     = 200 * time.Millisecond
)

// A Prober probes the entities of one pair. Each entity's timer queues it for one probe, and the
// probe sets the timer again.
type Prober struct {
	Life context.Context
	// Links are those that messages go by. They are moved to where a probe has got through.
	Links             *links.Pool
	Interval, Timeout time.Duration
	// NewPing is nil if a probe is only to attach a link.
	NewPing func() *amqp.Message

	rounds sync.WaitGroup

	mu     sync.Mutex
	latest *round
}

// A round is the probes that fall due at about the same time. They share a new connection: an old
// one may be half dead, or lead to a host that the namespace's name has left.
type round struct {
	begun, closes time.Time
	due           []dueProbe    // under the prober's lock
	joined        chan struct{} // tells of more in due
}

type dueProbe struct {
	entity     *failover.Entity
	generation uint64
	at         time.Time
}

// Enqueue has the entity probed, unless its failover of that generation is over by then.
func (p *Prober) Enqueue(e *failover.Entity, generation uint64) {
	if view := e.View(); view.TrialOpen() && p.NewPing == nil { // the trial waits for a message
		e.ProbeAgain(generation, p.Interval)
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.Life.Err() != nil {
		return
	}
	r, now := p.latest, time.Now()
	if r == nil || !now.Before(r.closes) {
		window := min(p.Interval/2, p.Timeout/10)
		r = &round{begun: now, closes: now.Add(window), joined: make(chan struct{}, 1)}
		p.latest = r
		p.rounds.Go(func() { p.run(r) })
	}
	r.due = append(r.due, dueProbe{e, generation, now})
	select {
	case r.joined <- struct{}{}:
	default:
	}
}

// next waits for a probe of the round, until that has closed.
func (p *Prober) next(r *round) (due dueProbe, ok bool) {
	for p.Life.Err() == nil {
		p.mu.Lock()
		open := time.Until(r.closes)
		if ok = len(r.due) > 0; ok {
			due, r.due = r.due[0], r.due[1:]
		}
		p.mu.Unlock()
		if ok || open <= 0 {
			break
		}
		select {
		case <-r.joined:
		case <-time.After(open):
		case <-p.Life.Done():
		}
	}
	return due, ok
}

func (p *Prober) run(r *round) {
	dialer := conn.NewDialer(p.Life, p.Links.Endpoint(), p.Timeout)
	defer dialer.Close()
	unreachable := dialer.Connect(p.Life, "")
	var probes sync.WaitGroup
	defer probes.Wait()
	for begun := 1; ; begun++ {
		due, ok := p.next(r)
		if !ok {
			return
		}
		ticket, view, admitted := due.entity.Begin(true)
		switch {
		case !admitted || view.Generation != due.generation || due.entity.Forgotten():
			due.again(p.Interval)
		case unreachable != nil:
			due.entity.RecordProbe(ticket, unreachable)
			due.again(p.Interval)
		default:
			probes.Go(func() { due.again(p.probe(r, dialer, due.entity, ticket)) })
			if begun%probesAtOnce == 0 {
				failure.Wait(p.Life, probeGap)
			}
		}
	}
}

// again sets the entity's next probe, so long after this one fell due.
func (d dueProbe) again(after time.Duration) {
	d.entity.ProbeAgain(d.generation, after-time.Since(d.at))
}

// probe makes one probe and records it, and tells how soon the next should follow.
func (p *Prober) probe(r *round, dialer *conn.Dialer, e *failover.Entity, ticket failover.Ticket) time.Duration {
	var ping *amqp.Message
	if p.NewPing != nil {
		ping = p.NewPing()
	}
	err := p.send(dialer, e.Name, ping)
	if err != nil {
		e.RecordProbe(ticket, err)
	}
	view := e.View()
	if err == nil || view.TrialOpen() { // messages will follow, and must go where the probe went
		p.Links.Redial(e.Name, r.begun.Add(-1))
	}
	switch interval := p.Interval; {
	case err == nil && ping == nil:
		e.OfferTrial(ticket)
		return interval
	case err == nil:
		e.RecordProbe(ticket, nil)
		return interval
	case failure.KindOf(err) == failure.Throttled:
		if !view.TrialOpen() { // the namespace is back, and no message will find out when it has room
			interval /= 6
		}
		return max(interval, time.Since(r.begun)+pace.AtLeast(failure.Pause(err), nil))
	case failure.LostConnection(err): // perhaps over another entity, so the round is split up
		return pace.AtMost(interval, nil)
	default:
		return interval
	}
}

// send attaches a link to an entity, and sends the ping unless that is nil.
func (p *Prober) send(dialer *conn.Dialer, entity string, ping *amqp.Message) error {
	life, end := context.WithCancel(p.Life)
	defer end()
	sender, err := dialer.OpenSender(life, entity)
	if err != nil || ping == nil {
		return err
	}
	return sender.Send(life, ping, 0)
}

// Wait returns when the probes have ended. Call it once Life has.
func (p *Prober) Wait() {
	p.mu.Lock() // an Enqueue that saw life go on has now started its round
	p.latest = nil
	p.mu.Unlock()
	p.rounds.Wait()
}
