package pairedns

import (
	"context"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/google/uuid"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
)

const (
	pingContentType = "application/vnd.ms-servicebus-ping"
	// maxProbes bounds the probes under way, however many entities are failed over.
	maxProbes = 64
)

// IsPing reports whether a received message is a ping, which the receiver should complete and
// otherwise ignore. Microsoft once documented that the service never delivers one, but nothing
// confirms that of today's service.
func IsPing(m *azservicebus.ReceivedMessage) bool {
	return m != nil && m.ContentType != nil && *m.ContentType == pingContentType
}

// sendPing gives the ping a SessionID and a MessageID, since some entities refuse a message without.
func sendPing(ctx context.Context, link *links.Link) error {
	ping, err := message.FromPlain(&azservicebus.Message{
		ContentType: new(pingContentType), TimeToLive: new(time.Second), SessionID: new(uuid.NewString()),
	})
	if err != nil {
		return err
	}
	return link.Send(ctx, ping)
}

// A prober finds out when failed-over entities are back. Each entity's timer queues it for one
// probe, and the probe sets the timer again.
type prober struct {
	life    context.Context
	links   *links.Pool
	options *SendAvailabilityOptions
	workers sync.WaitGroup

	mu      sync.Mutex
	due     []dueProbe
	running int
}

type dueProbe struct {
	entity     *failover.Entity
	generation uint64
}

func (p *prober) enqueue(e *failover.Entity, generation uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		return
	}
	if p.due = append(p.due, dueProbe{e, generation}); p.running < maxProbes {
		p.running++
		p.workers.Go(p.work)
	}
}

func (p *prober) work() {
	for {
		next, ok := p.take()
		if !ok {
			return
		}
		begun := time.Now()
		p.probe(next)
		next.entity.ProbeAgain(next.generation, p.options.PingPrimaryInterval-time.Since(begun))
	}
}

func (p *prober) take() (next dueProbe, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.due) == 0 || p.life.Err() != nil {
		p.due = nil
		p.running--
		return next, false
	}
	next, p.due = p.due[0], p.due[1:]
	return next, true
}

// wait is called once life has ended.
func (p *prober) wait() {
	p.mu.Lock() // an enqueue that saw life go on has now started its worker
	p.due = nil
	p.mu.Unlock()
	p.workers.Wait()
}

func (p *prober) probe(due dueProbe) {
	e := due.entity
	// A timeout may only have shown that an old connection is half dead, so a new one is tried.
	for range 2 {
		ticket, view, ok := e.Begin(true)
		if !ok || view.Generation != due.generation || e.Forgotten() {
			return
		}
		call := links.Call{Entity: e.Name, Run: sendPing}
		if p.options.ProbeWithoutPings {
			if view.Open(time.Now()) {
				return // the trial is still waiting for a message
			}
			call.Run = nil
		}
		err := p.links.Do(p.life, call)
		// An entity that is there but refuses pings can only be tried with a real message too.
		if err == nil && call.Run == nil || failure.BadMessage(err) {
			e.OfferTrial(ticket)
			return
		}
		if e.Record(ticket, err); failure.KindOf(err) != failure.TimedOut {
			return
		}
	}
}
