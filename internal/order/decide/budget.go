package decide

import (
	"time"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// creditRate is the credits a second that all of a process's peeks take of a Standard secondary,
	// so that twenty processes take under a tenth of its 1,000. Premium gets premiumFactor times that.
	creditRate, premiumFactor = 4, 250
	// bytesPerCredit makes a large message count as several, to spare the network too.
	bytesPerCredit = 64 << 10
	// A sprint may take sprintLength credits to show that nothing is parked. Once it has found something,
	// an outage or its drain is under way, and it takes no more than a drain leaves over.
	sprintLength, shortSprint = 50_000, 200
)

// A budget is what a queue's peeks may cost.
type budget struct {
	premium   bool
	paidUntil time.Time
	// sprint is the credits that may yet be spent without a pause, on finding an earlier process's
	// messages. The first sign of throttling ends it.
	sprint int
}

func (b *budget) scaled(credits int) int {
	if b.premium {
		return credits * premiumFactor
	}
	return credits
}

// SetPremium tells whether the secondary is known not to count credits.
func (q *Queue) SetPremium(premium bool) { q.budget.premium = premium }

// Starting reports whether the first search for an earlier process's messages is still going well.
func (q *Queue) Starting() bool {
	return q.budget.sprint > 0 && (q.peekErr == nil || failure.KindOf(q.peekErr) == failure.Throttled)
}

func costOf(page []Message) (credits int) {
	for _, m := range page {
		credits += 1 + m.Bytes/bytesPerCredit
	}
	return max(credits, 1)
}

// pay puts the next round off by what a page has cost. The queues that wait share the rate.
func (q *Queue) pay(now time.Time, credits int) {
	b := &q.budget
	if b.sprint > 0 {
		b.sprint -= credits
		q.shortenSprint()
		return
	}
	sharers := 1
	for _, other := range q.book.Queues {
		if other != q && other.Waiting() {
			sharers++
		}
	}
	perCredit := time.Second / time.Duration(b.scaled(creditRate))
	b.paidUntil = later(b.paidUntil, now).Add(time.Duration(credits*sharers) * perCredit)
}

// shortenSprint leaves the sprint no more credits than what it can still find out is worth.
func (q *Queue) shortenSprint() {
	switch b := &q.budget; {
	case q.unsearched() == nil || q.keyCount() >= q.maxKeys:
		b.sprint, q.round.reading.credits = 0, 0
	case q.keyCount() > 0:
		b.sprint = min(b.sprint, shortSprint)
		q.round.reading.credits = min(q.round.reading.credits, b.sprint)
	}
}

// unsearched returns a span that may hold messages of keys that are not known yet.
func (q *Queue) unsearched() *span {
	for _, e := range q.entities {
		if e.others != nil {
			return e.others
		}
	}
	return nil
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
