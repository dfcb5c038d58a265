package orderplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// creditRate is the credits a second that all of a process's polls take of a Standard secondary,
	// so that twenty processes take under a tenth of its 1,000. Premium gets premiumFactor times that,
	// which makes one credit a full page.
	creditRate, premiumFactor = 4, reader.PageSize
	// bytesPerCredit makes a large message count as several, to spare the network too. The largest
	// that Standard takes counts as five.
	bytesPerCredit = 64 << 10
	// The start-up read may take startupCredits, about 200 pages, to show that nothing is parked. Once it
	// has found something, an outage or its drain is under way, and it takes no more than a drain leaves over.
	startupCredits, startupCreditsInOutage = 50_000, 200
)

// A budget is what a queue's peeks may cost.
type budget struct {
	bucket pace.Bucket
	// startup is the credits that may yet be spent without a pause, on finding an earlier process's
	// messages. The first sign of throttling ends it.
	startup int
}

func (q *Queue) scaled(credits int) int {
	if q.tracker.config.Capacity.Premium() {
		return credits * premiumFactor
	}
	return credits
}

// Starting reports whether the first look at what is parked is still going well.
func (q *Queue) Starting() bool {
	if q.acrossProcesses() {
		slowToDial := q.answered == 1 && q.across.slow()
		return q.peekErr == nil && (q.answered == 0 || slowToDial)
	}
	return q.budget.startup > 0 && (q.peekErr == nil || failure.KindOf(q.peekErr) == failure.Throttled)
}

// costOf counts an empty page twice, as it has been asked for twice.
func costOf(page []Message) (credits int) {
	if len(page) == 0 {
		return 2 * capacity.PeekCost
	}
	for _, m := range page {
		credits += capacity.PeekCost + m.Bytes/bytesPerCredit
	}
	return credits
}

// rate is the queue's share of creditRate, which goes to the queues that wait.
func (q *Queue) rate() pace.Rate {
	sharers := 1
	for _, other := range q.tracker.Queues {
		if other != q && other.Waiting() {
			sharers++
		}
	}
	rate := pace.Rate{PerSecond: float64(q.scaled(creditRate)) / float64(sharers)}
	if q.acrossProcesses() {
		rate.Burst = readingBurst
	}
	return rate
}

// pay puts the next poll off by what a page has cost.
func (q *Queue) pay(now time.Time, credits int) {
	if b := &q.budget; b.startup > 0 {
		b.startup -= credits
		q.shortenStartup()
		return
	}
	q.budget.bucket.Spend(now, q.rate(), float64(credits))
	q.tracker.config.Capacity.Charge(now, credits)
}

// affordableAt is the earliest time for a peek that no send waits for.
func (q *Queue) affordableAt() time.Time {
	return pace.Later(q.budget.bucket.ReadyAt(), q.tracker.config.Capacity.BusyUntil())
}

// shortenStartup leaves the start-up read no more credits than what it can still find out is worth.
func (q *Queue) shortenStartup() {
	switch b := &q.budget; {
	case q.unsearched() == nil || q.keyCount() >= q.maxKeys:
		b.startup, q.poll.reading.credits = 0, 0
	case q.keyCount() > 0:
		b.startup = min(b.startup, startupCreditsInOutage)
		q.poll.reading.credits = min(q.poll.reading.credits, b.startup)
	}
}

// unsearched returns a range that may hold messages of keys that are not known yet.
func (q *Queue) unsearched() *seqRange {
	for _, e := range q.entities {
		if e.others != nil {
			return e.others
		}
	}
	return nil
}
