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
		if link := &q.link; link.credit > 0 {
			at(link.grantedAt.Add(quietAfter), link.heardAt.Add(quietAfter), link.heardAt.Add(idleScanAfter), link.heardAt.Add(q.receiveWait()))
		}
	}
	for _, d := range m.active {
		at(d.pausedUntil, d.retry.until, d.missingSince.Add(m.MissingGrace), d.forgetAt())
		if d.calls > 0 {
			at(m.silentAt(d))
		}
	}
	for _, pl := range m.pipelines {
		at(pl.pause.until, pl.pause.checkAt, pl.usedAt.Add(remembered), pl.nextPassAt(), pl.recallRetry.until, pl.awaited.since.Add(quietAfter), pl.awaited.checkAt)
	}
	return wake
}
