package syphonplan

import (
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// A drain may have thousands of destinations, and an event concerns few of them. So a step looks only
// at those that are active. One that is in no trouble, and only waits, lies dormant until what it waits
// for: an answer, a message, its place in a line, a change of health, or a time.
//
// Machine.lanes and queue.lanes hold just the lanes of active destinations. That includes every lane with
// a failure, or with a message that is deferred or awaited. Nothing of a dormant destination may be
// changed without activating it first.

// dormancy sums up the dormant destinations.
type dormancy struct {
	inHand int       // their messages
	until  time.Time // none needs a look before it; zero if none ever does
}

func (m *Machine) activate(d *destination) {
	if d.active {
		return
	}
	d.active, m.active = true, append(m.active, d)
	for _, l := range d.lanes {
		l.usedAt, l.from.lanes, m.lanes = m.now, append(l.from.lanes, l), append(m.lanes, l)
		m.dormant.inHand -= len(l.inHand)
	}
}

func (m *Machine) activateAll() {
	for _, d := range m.destinations {
		m.activate(d)
	}
	m.dormant.until = time.Time{}
}

// deactivate makes dormant each destination that only waits.
func (m *Machine) deactivate() {
	m.active = slices.DeleteFunc(m.active, func(d *destination) bool {
		if !m.onlyWaits(d) {
			return false
		}
		d.active = false
		for _, l := range d.lanes {
			m.dormant.inHand += len(l.inHand)
		}
		if d.calls > 0 {
			m.dormant.until = deadline.Soonest(m.dormant.until, m.silentAt(d))
		} else if len(d.lanes) == 0 && !d.inLine {
			m.dormant.until = deadline.Soonest(m.dormant.until, d.forgetAt())
		}
		return true
	})
	dormant := func(l *lane) bool { return !l.to.active }
	m.lanes = slices.DeleteFunc(m.lanes, dormant)
	for _, q := range m.queues {
		q.lanes = slices.DeleteFunc(q.lanes, dormant)
	}
}

// onlyWaits reports whether nothing can be done for a destination until something activates it.
func (m *Machine) onlyWaits(d *destination) bool {
	inTrouble := d.cause != nil || d.unreachable || d.awaits != noRecovery || d.handling == deferAll || !m.passed(d.pausedUntil)
	if inTrouble {
		return false
	}
	attaching := d.reach == unattached && (d.calls > 0 || d.inLine)
	return !slices.ContainsFunc(d.lanes, func(l *lane) bool {
		outOfOrder := l.unsorted || l.deferred.some() || l.awaited.some() || len(l.failures.by) > 0
		willMove := len(l.inHand) == 0 || attaching || l.inLine || l.sends > 0
		return outOfOrder || !willMove
	})
}
