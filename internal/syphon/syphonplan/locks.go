package syphonplan

import (
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/bus/reader"
)

// lockState is one message's part of its queue's locks.
type lockState struct {
	active     bool
	index      int            // in locks.all, while it is active
	busy       bool           // a request about it is under way
	outcome    reader.Outcome // zero until it is decided
	refusals   int            // to settle it
	renewEvery time.Duration  // after the first renewal, which may have to come sooner
	renewAt    time.Time
	cost       int64
}

// locks are the messages that one queue has locked. A lock is kept, and renewed, until the service
// has confirmed its outcome or said that it is lost: through throttling, and across connections.
//
// bytes, bySequence and abandoning always sum up all. A message is in at most one request at a time.
type locks struct {
	all        []*Message // in no order
	bytes      int64
	bySequence map[int64]int // a message whose lock has run out can come a second time
	decided    []*Message    // waiting for a request to settle them
	abandoning int           // how many have that outcome
	renewAt    time.Time     // no lock is due before it
	length     lockterm.Estimate
}

// add takes a new lock, and returns how long it is likely to last.
func (ls *locks) add(now time.Time, m *Message) time.Duration {
	ls.length.Observe(m.Enqueued, m.LockedUntil)
	term := ls.length.Term(now, m.LockedUntil)
	every := term.RenewEvery
	m.lock = lockState{active: true, index: len(ls.all), renewEvery: max(every, lockterm.SafeRenewal), cost: m.cost()}
	if len(ls.all) == 0 {
		ls.bySequence, ls.renewAt = map[int64]int{}, now.Add(every)
	}
	ls.all = append(ls.all, m)
	ls.bytes += m.lock.cost
	ls.bySequence[m.Sequence]++
	ls.renewBy(m, now.Add(every))
	return term.Ends.Sub(now)
}

func (ls *locks) has(sequence int64) bool { return ls.bySequence[sequence] > 0 }

// decide lets go of a message's content now, and of its lock once the outcome is confirmed.
func (ls *locks) decide(m *Message, outcome reader.Outcome) {
	ls.bytes -= m.lock.cost - overhead
	m.Body, m.lock.cost, m.lock.outcome = nil, overhead, outcome
	ls.decided = append(ls.decided, m)
	if outcome == reader.Abandon {
		ls.abandoning++
	}
}

// takeToSettle takes the decided messages that are not being renewed.
func (ls *locks) takeToSettle() (taken []*Message) {
	ls.decided = slices.DeleteFunc(ls.decided, func(m *Message) bool {
		if !m.lock.active || m.lock.busy {
			return !m.lock.active
		}
		m.lock.busy, taken = true, append(taken, m)
		return true
	})
	return taken
}

// settleAgain takes back a message whose settlement has failed.
func (ls *locks) settleAgain(m *Message) {
	m.Lock = m.Lock.ByToken()
	ls.decided = append(ls.decided, m)
	ls.renewBy(m, m.lock.renewAt)
}

// takeToRenew takes the messages that are due, and those that soon will be.
func (ls *locks) takeToRenew(now time.Time) (taken []*Message) {
	ls.renewAt = now.Add(lockterm.MaxRenewal)
	for _, m := range ls.all {
		switch {
		case m.lock.busy: // its answer sets a new time
		case m.lock.renewAt.Sub(now) <= m.lock.renewEvery/2:
			m.lock.busy, taken = true, append(taken, m)
		default:
			ls.renewBy(m, m.lock.renewAt)
		}
	}
	slices.SortFunc(taken, bySequence)
	return taken
}

// renewBy sets when a message that is no longer in a request is to be renewed.
func (ls *locks) renewBy(m *Message, at time.Time) {
	m.lock.busy, m.lock.renewAt = false, at
	if at.Before(ls.renewAt) {
		ls.renewAt = at
	}
}

// renewAll has every lock renewed at once, which shows which are still good.
func (ls *locks) renewAll(now time.Time) {
	for _, m := range ls.all {
		ls.renewBy(m, now)
	}
}

func (ls *locks) remove(messages []*Message) {
	for _, m := range messages {
		last := ls.all[len(ls.all)-1]
		ls.all[m.lock.index], last.lock.index = last, m.lock.index
		ls.all = slices.Delete(ls.all, len(ls.all)-1, len(ls.all))
		m.lock.active = false
		ls.bytes -= m.lock.cost
		if m.lock.outcome == reader.Abandon {
			ls.abandoning--
		}
		ls.bySequence[m.Sequence]--
		if ls.bySequence[m.Sequence] == 0 {
			delete(ls.bySequence, m.Sequence)
		}
	}
	ls.decided = slices.DeleteFunc(ls.decided, unlocked)
}

func unlocked(m *Message) bool { return !m.lock.active }
