package syphonplan

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
)

func atAttach(k failure.Kind, text string) error {
	err := failure.Judge(kind(k, text))
	err.Opening = true
	return err
}

// faults are what the model's primary can answer, by name.
var faults = map[string]error{
	"unreachable": atAttach(failure.Unreachable, "unreachable"),
	"disabled":    atAttach(failure.Blocked, "disabled"),
	"missing":     atAttach(failure.Missing, "not found"),
	"denied":      atAttach(failure.Denied, "unauthorized"),
	"full":        kind(failure.Blocked, "full"),
	"busy":        errBusy,
	"failing":     kind(failure.Failed, "internal error"),
	"silent":      kind(failure.TimedOut, "no answer"),
	"refusing":    kind(failure.Refused, "not allowed"),
	"losing-acks": errLostAck,
}

var errLostAck = kind(failure.TimedOut, "no answer")

// primary is the model of the entities' namespace.
type primary struct {
	faults  map[string]error // by "" for all, an entity, or "entity/key"
	rules   map[string]grouping
	large   bool       // it is Premium
	fits    func() int // how many messages the next transfer has room for, unless nil
	arrived []*parked
}

func (w *world) fault(entity string) error { return cmp.Or(w.faults[""], w.faults[entity]) }

func (p *process) state(entity string) *failover.State {
	if p.health[entity] == nil {
		p.health[entity] = &failover.State{}
	}
	return p.health[entity]
}

func (p *process) healthOf(entity string) Health {
	s := p.state(entity)
	failedOver := s.Phase == failover.FailedOver
	return Health{FailedOver: failedOver, NoSends: failedOver && !s.Open(), Cause: s.Cause, Accepted: s.Accepted}
}

// record notes a result as a pair with no FailoverInterval would, and starts to ping after a failover.
func (p *process) record(entity string, err error) {
	s := p.state(entity)
	was := s.Phase
	ticket, ok := s.Insist()
	if !ok {
		return
	}
	s.Record(ticket, err, p.now)
	s.Expire(0, p.now)
	if s.Phase == was {
		return
	}
	p.healthChanged()
	if generation := s.Generation; s.Phase == failover.FailedOver {
		p.ping(entity, generation)
	}
}

func (p *process) ping(entity string, generation uint64) {
	p.after(p.config.MaxRetry, func() {
		if p.dead || p.state(entity).Generation != generation {
			return
		}
		if err := p.fault(entity); failure.KindOf(err) != failure.Throttled {
			p.record(entity, err)
		}
		p.healthChanged()
		p.ping(entity, generation)
	})
}

// reply answers a call, late if it timed out.
func (p *process) reply(entity string, err error, conclusive bool, event Event) {
	wait := p.delay()
	if failure.KindOf(err) == failure.TimedOut {
		wait = p.config.Timeout
	}
	p.after(wait, func() {
		p.tell(p.machine.PrimaryCapacity, entity, err)
		if conclusive && failure.KindOf(err) != failure.Throttled && !failure.Ambiguous(err) {
			p.record(entity, err)
		}
		if queued := p.queued(); queued > 0 {
			p.after(queued, func() { p.step(event) })
		} else {
			p.step(event)
		}
	})
}

// tell is what a connection does with each answer.
func (p *process) tell(namespace *capacity.Namespace, entity string, err error) {
	if err == nil {
		namespace.NoteSent(p.now, entity)
	} else if failure.KindOf(err) == failure.Throttled {
		namespace.NoteThrottled(p.now, entity, failure.Pause(err))
	}
}

var errNotNow = kind(failure.Abandoned, "not now")

func (p *process) onPrimary(action Action) {
	switch a := action.(type) {
	case Attach:
		e := Attached{Entity: a.Entity, Limits: links.Limits{Message: message.StandardSize, Batch: message.StandardSize}}
		if p.large {
			e.Limits = links.Limits{Message: 1 << 20, Batch: 1 << 20}
		}
		if err := p.fault(a.Entity); p.healthOf(a.Entity).NoSends {
			e.Err = errNotNow
		} else if failure.Opening(err) {
			e.Err = err
		}
		if e.Err == nil {
			p.machine.PrimaryCapacity.NoteSizeLimit(e.Limits.Message)
		}
		p.reply(a.Entity, e.Err, e.Err != nil, e)
	case Send:
		err, fitted := errNotNow, a
		if p.fits != nil {
			fitted.Messages = a.Messages[:min(p.fits(), len(a.Messages))]
		}
		if a.EvenIfFailedOver || !p.healthOf(a.Entity).NoSends {
			err = p.transfer(fitted)
		}
		p.reply(a.Entity, err, true, Sent{a, len(fitted.Messages), err})
	case ReportFailure:
		p.record(a.Entity, a.Err)
	}
}

func (p *process) transfer(a Send) error {
	p.checkPace(a.Messages)
	err := p.fault(a.Entity)
	if len(a.Messages) > 1 && forbiddenBy(a.Messages) <= p.rules[a.Entity] {
		err = cmp.Or(err, faults["refusing"])
	}
	for _, locked := range a.Messages {
		m := p.find(a.Queue, locked)
		if m.entity != a.Entity {
			p.Fatalf("message %d for %s is sent to %s", m.sequence, m.entity, a.Entity)
		}
		if err == errLostAck || err == nil { //nolint:errorlint // it is never wrapped
			err = cmp.Or(m.poison, p.faults[m.entity+"/"+m.key], err)
		}
	}
	if err == errLostAck || err == nil { //nolint:errorlint // it is never wrapped
		for _, locked := range a.Messages {
			m := p.find(a.Queue, locked)
			m.arrivals++
			p.arrived = append(p.arrived, m)
		}
	}
	return err
}

func (p *process) checkPace(batch []*Message) {
	if p.config.MaxRate == 0 && p.large { // only the secondary's pace holds
		return
	}
	const allCredits = 1000 / capacity.MessageCost
	rate := cmp.Or(p.config.MaxRate, capacity.DefaultRate)
	if p.config.MaxRate == 0 && slices.ContainsFunc(batch, func(m *Message) bool { return m.Key != "" }) {
		p.carriedKeys = true
	}
	if p.carriedKeys { // which may be live traffic
		rate = allCredits
	}
	p.sent = slices.DeleteFunc(p.sent, func(at time.Time) bool { return p.now.Sub(at) >= time.Second })
	p.sent = append(p.sent, slices.Repeat([]time.Time{p.now}, len(batch))...)
	if len(p.sent) > rate+rate/4+1 {
		p.Fatalf("%d messages are sent within a second, at a rate of %d", len(p.sent), rate)
	}
}

// holdOver fails an entity over by hand, and back after a time.
func (p *process) holdOver(entity string, lasting time.Duration) {
	p.state(entity).FailOver(errByHand, p.now)
	p.healthChanged()
	p.after(lasting, func() {
		p.state(entity).FailBack(p.now)
		p.healthChanged()
	})
}

var errByHand = errors.New("failed over by hand")
