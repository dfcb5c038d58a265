package fakebus

import (
	"slices"
	"time"
)

// A CreditRule says whether a Basic or Standard namespace is held to its 1,000
// credits a second, and what becomes of a batch that costs more than is left,
// on which the service's documentation is silent.
//
// A message that is sent, scheduled, received, recalled or peeked costs 1, as
// does each filter that a topic tries on it, and an admin call costs 10. What
// cannot be paid for is refused as server-busy, except that deliveries on a
// link wait for the next second.
type CreditRule int

// The credit rules.
const (
	Unmetered        CreditRule = iota
	StrictCredits               // the batch is refused whole
	OverdrawnCredits            // the batch passes, and uses up what is left
)

const (
	creditsPerSecond = 1000
	adminCallCost    = 10
)

// A meter keeps a namespace's credits. Its seconds count from the namespace's creation.
type meter struct {
	rule    CreditRule
	left    int
	spent   int       // in all
	refill  time.Time // when the current second ends
	starved []*queue  // with deliveries that wait for it
	alarm   alarm
}

// spend takes credits, or reports that too few are left.
func (m *meter) spend(now time.Time, cost int) bool {
	if m.rule == Unmetered {
		return true
	}
	if late := now.Sub(m.refill); late >= 0 {
		m.left, m.refill = creditsPerSecond, m.refill.Add(late.Truncate(time.Second)+time.Second)
	}
	if m.left == 0 || m.rule == StrictCredits && cost > m.left {
		return false
	}
	m.left = max(m.left-cost, 0)
	m.spent += cost
	return true
}

// CreditsSpent tells how many credits a metered namespace has charged so far.
func (ns *Namespace) CreditsSpent() int {
	ns.lock()
	defer ns.unlock()
	return ns.meter.spent
}

func (m *meter) wake() {
	for _, q := range m.starved {
		q.markForDispatch()
	}
	m.starved = nil
}

// charge pays for an operation, or returns its refusal.
func (ns *Namespace) charge(counts *Counts, cost int) *failure {
	if ns.meter.spend(ns.now, cost) {
		return nil
	}
	return throttled(counts)
}

// payForDelivery pays for one delivery on a link, or has the queue dispatched
// again in the next second.
func (q *queue) payForDelivery() bool {
	m := &q.ns.meter
	if m.spend(q.ns.now, 1) {
		return true
	}
	if !slices.Contains(m.starved, q) {
		m.starved = append(m.starved, q)
		q.ns.clock.set(&m.alarm, m.refill, m)
	}
	return false
}

func throttled(counts *Counts) *failure {
	counts.Throttled++
	return fail(condServerBusy, "The request was terminated because the entity is being throttled. "+
		"Error code: 50009. Please wait 2 seconds and try again.")
}
