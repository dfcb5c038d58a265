package syphonplan

import (
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// A drain may have thousands of destinations, and an event concerns few of them. So a step looks only
// at those that are active. One that is in no trouble, and only waits, is inactive until what it waits
// for: an answer, a message, its place in a line, a change of health, or a time.
//
// Machine.pipelines and queue.pipelines hold just the pipelines of active destinations. That includes every pipeline with
// a failure, or with a message that is deferred or awaited. Nothing of an inactive destination may be
// changed without activating it first.

// inactiveSummary sums up the inactive destinations.
type inactiveSummary struct {
	inHand int       // their messages
	until  time.Time // none needs a look before it; zero if none ever does
}

func (m *Machine) activate(d *destination) {
	if d.active {
		return
	}
	d.active, m.active = true, append(m.active, d)
	for _, pl := range d.pipelines {
		pl.usedAt, pl.from.pipelines, m.pipelines = m.now, append(pl.from.pipelines, pl), append(m.pipelines, pl)
		m.inactive.inHand -= len(pl.inHand)
	}
}

func (m *Machine) activateAll() {
	for _, d := range m.destinations {
		m.activate(d)
	}
	m.inactive.until = time.Time{}
}

// deactivate makes inactive each destination that only waits.
func (m *Machine) deactivate() {
	m.active = slices.DeleteFunc(m.active, func(d *destination) bool {
		if !m.onlyWaits(d) {
			return false
		}
		d.active = false
		for _, pl := range d.pipelines {
			m.inactive.inHand += len(pl.inHand)
		}
		if d.calls > 0 {
			m.inactive.until = deadline.Soonest(m.inactive.until, m.silentAt(d))
		} else if len(d.pipelines) == 0 && !d.inLine {
			m.inactive.until = deadline.Soonest(m.inactive.until, d.forgetAt())
		}
		return true
	})
	inactive := func(pl *pipeline) bool { return !pl.to.active }
	m.pipelines = slices.DeleteFunc(m.pipelines, inactive)
	for _, q := range m.queues {
		q.pipelines = slices.DeleteFunc(q.pipelines, inactive)
	}
}

// onlyWaits reports whether nothing can be done for a destination until something activates it.
func (m *Machine) onlyWaits(d *destination) bool {
	inTrouble := d.cause != nil || d.unreachable || d.awaits != noRecovery || d.handling == deferAll || !m.passed(d.pausedUntil)
	if inTrouble {
		return false
	}
	attaching := d.reach == unattached && (d.calls > 0 || d.inLine)
	return !slices.ContainsFunc(d.pipelines, func(pl *pipeline) bool {
		outOfOrder := pl.unsorted || pl.deferred.some() || pl.awaited.some() || len(pl.failures.by) > 0
		willMove := len(pl.inHand) == 0 || attaching || pl.inLine || pl.sends > 0
		return outOfOrder || !willMove
	})
}
