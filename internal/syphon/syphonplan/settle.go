package syphonplan

import (
	"fmt"
	"slices"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
)

// maxRefusals is how often the service may refuse an outcome before the lock is left to run out. A
// refusal may only be that of a link that is closing, but one that repeats would keep the lock for good.
const maxRefusals = 3

// decide gives a message its outcome, unless its lock was lost while it was being sent.
func (m *Machine) decide(msg *Message, outcome reader.Outcome) {
	if !unlocked(msg) {
		msg.pipeline.from.locks.decide(msg, outcome)
	}
}

func (m *Machine) deadLetter(msg *Message, reason string, cause error) {
	const maxDescription = 1000 // it becomes a property, and all of those must fit in 64 KB
	msg.Reason, msg.Cause = reason, cause
	description := []rune(cause.Error())
	m.decide(msg, reader.DeadLetter(reason, string(description[:min(len(description), maxDescription)])))
}

// settle renews the locks that are due, and asks for the outcomes that are decided.
func (m *Machine) settle(q *queue) {
	if len(q.locks.all) == 0 {
		return
	}
	if q.sends == 0 && m.tooLate(q) {
		if q.requests == 0 {
			m.forgetLocks(q, slices.Clone(q.locks.all), false) // they run out by themselves
		}
		return
	}
	if !q.connected() {
		return
	}
	if m.passed(q.locks.renewAt) {
		for _, messages := range groupForRequests(q.locks.takeToRenew(m.now), false) {
			m.request(q, Renew{q.index, messages})
		}
	}
	if len(q.locks.decided) > 0 && m.passed(q.pausedUntil) {
		for _, messages := range groupForRequests(q.locks.takeToSettle(), true) {
			m.request(q, Settle{q.index, messages, messages[0].lock.outcome})
		}
	}
}

// groupForRequests groups messages into requests. The service refuses one that spans partitions.
func groupForRequests(messages []*Message, byOutcome bool) (groups [][]*Message) {
	for _, msg := range messages {
		i := slices.IndexFunc(groups, func(group []*Message) bool {
			return group[0].partition() == msg.partition() && (!byOutcome || group[0].lock.outcome == msg.lock.outcome)
		})
		if i < 0 {
			i, groups = len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], msg)
	}
	return groups
}

func (e Settled) apply(m *Machine) {
	q := m.endRequest(e.Queue)
	var settled, lost []*Message
	var trouble error
	for i, msg := range e.Messages {
		kind := failure.KindOf(e.Errs[i])
		if kind == failure.Refused || kind == failure.TooLarge {
			msg.lock.refusals++
		}
		switch {
		case e.Errs[i] == nil:
			settled = append(settled, msg)
		case kind == failure.LockLost || msg.lock.refusals == maxRefusals:
			lost = append(lost, msg)
		default:
			q.locks.settleAgain(msg)
			trouble = e.Errs[i]
		}
	}
	if len(lost) > 0 {
		m.noteError(fmt.Errorf("settling in %s: %w", q.name, e.Errs[slices.Index(e.Messages, lost[0])]))
	}
	m.forgetLocks(q, settled, true)
	m.forgetLocks(q, lost, false)
	q.throttled = nil
	if trouble != nil {
		m.requestFailed(q, trouble)
	}
}

func (e Renewed) apply(m *Machine) {
	q := m.endRequest(e.Queue)
	var lost []*Message
	var trouble error
	for i, msg := range e.Messages {
		switch err := e.Errs[i]; {
		case err == nil:
			q.locks.renewBy(msg, m.now.Add(msg.lock.renewEvery))
		case failure.KindOf(err) == failure.LockLost:
			lost = append(lost, msg)
			if !q.unconfirmed { // or it ran out while there was no connection to renew it on
				q.locks.length.NoteLostEarly()
			}
			m.noteError(fmt.Errorf("renewing a lock in %s: %w", q.name, err))
		default:
			q.locks.renewBy(msg, m.now.Add(min(failure.Pause(err), msg.lock.renewEvery/2)))
			trouble = err
		}
	}
	m.forgetLocks(q, lost, false)
	if trouble != nil {
		m.requestFailed(q, trouble)
	} else {
		q.unconfirmed = false
	}
}

// forgetLocks drops locks that have ended. A message whose outcome is not confirmed comes again: by
// the link or, if it was recalled, by its pipeline's next look at it.
func (m *Machine) forgetLocks(q *queue, messages []*Message, confirmed bool) {
	if len(messages) == 0 {
		return
	}
	q.locks.remove(messages)
	q.unconfirmed = q.unconfirmed && len(q.locks.all) > 0
	for _, msg := range messages {
		pl := msg.pipeline
		m.activate(pl.to)
		pl.locked--
		outcome := msg.lock.outcome
		if outcome == reader.Defer {
			pl.deferred.noteDeferAnswered(msg.Sequence)
		}
		cannotBeRemoved := msg.lock.refusals >= maxRefusals && outcome != reader.Defer && outcome != reader.Abandon
		switch {
		case confirmed && outcome == reader.Defer:
			m.status.SetAside++
		case confirmed && msg.Cause != nil:
			m.status.DeadLettered++
			m.do(DeadLettered{q.index, msg})
		case confirmed && outcome == reader.Complete:
		case msg.recalled:
			pl.deferred.add(only(msg.Sequence))
			pl.unsorted = true
		// One that cannot be settled must not stop its pipeline each time that it comes.
		case !q.locks.has(msg.Sequence) && !cannotBeRemoved:
			pl.awaited.replace(m.now, only(msg.Sequence), msg.Sequence)
			pl.unsorted = true
		}
	}
	if !confirmed {
		for _, pl := range q.pipelines {
			pl.inHand = slices.DeleteFunc(pl.inHand, unlocked)
		}
	}
}
