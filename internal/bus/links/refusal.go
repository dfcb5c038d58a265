package links

import (
	"time"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/failure"
)

// Pacing is which refusals of the last second a call takes for its own, so that an outage does not
// cost a dial or an attach for each send.
type Pacing int

// The kinds of pacing.
const (
	Unpaced              Pacing = iota // none: the call's result is always new
	PaceDials                          // the namespace's refusal to connect
	PaceDialsAndAttaches               // and the entity's refusal of a link or a message
)

// A refusal is why an entity's latest link was of no use. It is kept until the entity serves a call.
type refusal struct {
	conn.HoldOff
	cause *failure.Error
}

// refusesAll reports whether a failure would meet the next link too, whatever that carried. Of a
// transfer's failures only "disabled or full" does: any other may be due to its message. The dialer
// holds off for a namespace that cannot be reached, and a throttled call does its own waiting.
func refusesAll(failed *failure.Error) bool {
	switch failed.Kind {
	case failure.Blocked:
		return true
	case failure.Abandoned, failure.Unreachable, failure.Throttled:
		return false
	}
	return failed.Opening
}

// noteRefusal is called under the pool's lock, before l is discarded. A link counts once, however
// many transfers fail on it.
func (p *Pool) noteRefusal(l *SendLink, failed *failure.Error, begun time.Time) {
	if l.element == nil || !refusesAll(failed) {
		return
	}
	if len(p.refusals) >= maxRemembered {
		clear(p.refusals)
	}
	r := p.refusals[l.key]
	r.NoteRefused(begun)
	r.cause = failed
	p.refusals[l.key] = r
}
