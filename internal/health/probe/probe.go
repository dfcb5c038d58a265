// Package probe finds out when failed-over entities take messages again.
package probe

import (
	"context"
	"sync"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// A group begins probesAtOnce probes every probeGap. That is 250 a second, a quarter of what a
	// Standard namespace allows all its clients.
	probesAtOnce = 50
	probeGap     = 200 * time.Millisecond
	// throttledProbes is how many probes an interval has while the namespace throttles them. At the
	// default interval they are 10 s apart, the pause after throttling for which none is named.
	throttledProbes = 6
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

	groups sync.WaitGroup

	mu     sync.Mutex
	latest *group
	dialAt time.Time // when a group must next do without the senders' connection
}

// A group is the probes that fall due at about the same time. They share a new connection: an old
// one may be half dead, or lead to a host that the namespace's name has left.
//
// But an entity can be disabled for days on a namespace that works, which must not cost a dial for each
// probe. Such a probe goes by a connection on which other entities are taking messages, if there is one.
type group struct {
	begun, closes time.Time
	mayShare      bool          // the senders' connection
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
	g, now := p.latest, time.Now()
	if g == nil || !now.Before(g.closes) {
		openFor := min(p.Interval/2, p.Timeout/10) // so its connection is still new, and no entity joins twice
		g = &group{begun: now, closes: now.Add(openFor), joined: make(chan struct{}, 1)}
		if g.mayShare = now.Before(p.dialAt); !g.mayShare {
			p.dialAt = now.Add(pace.AtMost(conn.RefusalRedial, nil))
		}
		p.latest = g
		p.groups.Go(func() { p.run(g) })
	}
	g.due = append(g.due, dueProbe{e, generation, now})
	select {
	case g.joined <- struct{}{}:
	default:
	}
}

// awaitProbe waits for a probe of the group, until that has closed.
func (p *Prober) awaitProbe(g *group) (due dueProbe, ok bool) {
	for p.Life.Err() == nil {
		p.mu.Lock()
		open := time.Until(g.closes)
		if ok = len(g.due) > 0; ok {
			due, g.due = g.due[0], g.due[1:]
		}
		p.mu.Unlock()
		if ok || open <= 0 {
			break
		}
		select {
		case <-g.joined:
		case <-time.After(open):
		case <-p.Life.Done():
		}
	}
	return due, ok
}

func (p *Prober) run(g *group) {
	dialer := conn.NewDialer(p.Life, p.Links.Endpoint(), p.Timeout)
	defer dialer.Close()
	connect := sync.OnceValue(func() error { return dialer.Connect(p.Life, "") })
	var probes sync.WaitGroup
	defer probes.Wait()
	for begun := 1; ; begun++ {
		due, ok := p.awaitProbe(g)
		if !ok {
			return
		}
		working := p.workingLink(g, due.entity)
		open, unreachable := opener(dialer.OpenSender), error(nil)
		if working != nil {
			open = working.OpenBeside
		} else {
			unreachable = connect()
		}
		ticket, view, admitted := due.entity.Begin(failover.EvenIfFailedOver)
		failoverIsOver := view.Generation != due.generation || due.entity.Forgotten()
		switch {
		case !admitted, failoverIsOver:
			due.scheduleNext(p.Interval)
		case unreachable != nil:
			due.entity.RecordProbe(ticket, unreachable)
			due.scheduleNext(p.Interval)
		default:
			probes.Go(func() { due.scheduleNext(p.probe(g, open, working != nil, due.entity, ticket)) })
			if begun%probesAtOnce == 0 {
				failure.Wait(p.Life, probeGap)
			}
		}
	}
}

// An opener opens a link to an entity, which lasts until life ends.
type opener func(life context.Context, entity string) (*conn.Sender, error)

// workingLink returns a link whose connection will do for the entity's probe, or nil.
func (p *Prober) workingLink(g *group, e *failover.Entity) *conn.Sender {
	if !g.mayShare || !entityRefuses(e.View().Cause) {
		return nil
	}
	return p.Links.ServedSince(g.begun.Add(-p.Interval))
}

// entityRefuses reports whether err says that an entity is disabled, full or missing.
func entityRefuses(err error) bool {
	kind := failure.KindOf(err)
	return kind == failure.Blocked || kind == failure.Missing
}

// scheduleNext sets the entity's next probe, so long after this one fell due.
func (d dueProbe) scheduleNext(after time.Duration) {
	d.entity.ProbeAgain(d.generation, after-time.Since(d.at))
}

// probe makes one probe and records it, and tells how soon the next should follow.
func (p *Prober) probe(g *group, open opener, shared bool, e *failover.Entity, ticket failover.Ticket) time.Duration {
	var ping *amqp.Message
	if p.NewPing != nil {
		ping = p.NewPing()
	}
	err := p.send(open, e.Name, ping)
	if err != nil {
		e.RecordProbe(ticket, err)
	}
	view := e.View()
	if err == nil || view.TrialOpen() { // messages will follow, and must go where the probe went
		p.Links.Redial(e.Name, g.begun.Add(-1))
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
			interval /= throttledProbes
		}
		return max(interval, time.Since(g.begun)+pace.AtLeast(failure.Pause(err), nil))
	case shared && !entityRefuses(err): // the connection may have died since, so a new one is tried at once
		return g.closes.Sub(g.begun)
	case failure.LostConnection(err): // perhaps over another entity, so the group is split up
		return pace.AtMost(interval, nil)
	default:
		return interval
	}
}

// send attaches a link to an entity, and sends the ping unless that is nil.
func (p *Prober) send(open opener, entity string, ping *amqp.Message) error {
	life, end := context.WithCancel(p.Life)
	defer end()
	sender, err := open(life, entity)
	if err != nil || ping == nil {
		return err
	}
	return sender.Send(life, ping, 0)
}

// Wait returns when the probes have ended. Call it once Life has.
func (p *Prober) Wait() {
	p.mu.Lock() // an Enqueue that saw life go on has now started its group
	p.latest = nil
	p.mu.Unlock()
	p.groups.Wait()
}
