package syphonplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// nextWake is the next moment at which a decision may change though no event has come, or zero if
// there is none. Every time that the machine compares with its clock must be listed here. One too many
// costs only a step that does nothing.
func (m *Machine) nextWake() (wake time.Time) {
	at := func(times ...time.Time) {
		for _, t := range times {
			if !m.passed(t) {
				wake = deadline.Soonest(wake, t)
			}
		}
	}
	at(m.leaveBy, m.inactive.until, m.reads.ReadyAt(), m.lease.askAt)
	if !m.lease.yieldAt.IsZero() {
		at(m.lease.yieldAt, m.progressAt().Add(noProgress))
	}
	if len(m.toSend) > 0 {
		at(m.sends.ReadyAt())
	}
	for _, q := range m.queues {
		at(q.reconnect.until, q.pausedUntil, q.peeks.retry.until, q.peeks.scanAt)
		if len(q.locks.all) > 0 {
			at(q.locks.renewAt)
		}
		if k := &q.link; k.credit > 0 {
			at(k.grantedAt.Add(quietAfter), k.heardAt.Add(quietAfter), k.heardAt.Add(idleScanAfter), k.heardAt.Add(q.receiveWait()))
		}
	}
	for _, d := range m.active {
		at(d.pausedUntil, d.retry.until, d.missingSince.Add(m.MissingGrace), d.forgetAt())
		if d.calls > 0 {
			at(m.silentAt(d))
		}
	}
	for _, l := range m.pipelines {
		at(l.pause.until, l.pause.checkAt, l.usedAt.Add(remembered), l.nextPassAt(), l.recallRetry.until, l.awaited.since.Add(quietAfter), l.awaited.checkAt)
	}
	return wake
}
