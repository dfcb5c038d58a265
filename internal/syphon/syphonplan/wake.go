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
	at(m.leaveBy, m.dormant.until, m.reads.ReadyAt(), m.lease.askAt)
	if !m.lease.passOnAt.IsZero() {
		at(m.lease.passOnAt, m.progressAt().Add(noProgress))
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
			at(k.grantedAt.Add(creditLife), k.heardAt.Add(quickCheck), k.heardAt.Add(quietCheck), k.heardAt.Add(q.pollTime()))
		}
	}
	for _, d := range m.active {
		at(d.pausedUntil, d.retry.until, d.missingSince.Add(m.MissingGrace), d.forgetAt())
		if d.calls > 0 {
			at(m.silentAt(d))
		}
	}
	for _, l := range m.lanes {
		at(l.pause.until, l.pause.checkAt, l.usedAt.Add(remembered), l.nextPassAt(), l.recallRetry.until, l.awaited.since.Add(creditLife), l.awaited.checkAt)
	}
	return wake
}
