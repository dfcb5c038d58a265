package decide

import (
	"math"
	"time"
)

const (
	// tick is how much time's worth is allowed at once, so it sets the size of a batch.
	tick = 50 * time.Millisecond
	// maxCatchUp bounds how much unused time can be made up for, and so the size of a burst.
	maxCatchUp = 200 * time.Millisecond
	// After throttling the rate is halved, to no less than slowest, and doubles again in doublingTime.
	slowest      = 30
	doublingTime = 30 * time.Second
	// creditPeriod is how often the service hands out credits.
	creditPeriod = time.Second
)

// A pacer spreads messages evenly over time. Each moves paidUntil on, and none may go before that.
type pacer struct {
	limit     float64 // messages a second; may be infinite
	roundTrip time.Duration
	paidUntil time.Time

	slowedTo float64 // zero if it has never been throttled
	slowedAt time.Time

	// What was spent in this period and the last shows the real rate where the limit is far above it.
	period           time.Time
	spent, lastSpent float64
}

func (p *pacer) rate(now time.Time) float64 {
	if p.slowedTo == 0 {
		return p.limit
	}
	return min(p.limit, p.slowedTo*math.Exp2(float64(now.Sub(p.slowedAt))/float64(doublingTime)))
}

// worth is how many messages go in so much time: at least one.
func (p *pacer) worth(now time.Time, d time.Duration) int {
	return int(min(max(p.rate(now)*d.Seconds(), 1), math.MaxInt32))
}

// allowance is how many messages may go at once, now that paidUntil has passed.
func (p *pacer) allowance(now time.Time) int { return p.worth(now, tick+now.Sub(p.start(now))) }

// start is where spending resumes. One batch is under way at a time, so a round trip longer than
// a tick has to be made up for.
func (p *pacer) start(now time.Time) time.Time {
	catchUp := min(max(p.roundTrip, tick), maxCatchUp)
	return later(now.Add(-catchUp), p.paidUntil)
}

// spend pays for n messages. A negative n is a refund.
func (p *pacer) spend(now time.Time, n float64) {
	p.paidUntil = p.start(now).Add(time.Duration(n / p.rate(now) * float64(time.Second)))
	if now.Sub(p.period) >= creditPeriod {
		p.period, p.spent, p.lastSpent = now, 0, p.spent
	}
	p.spent += n
}

// slowDown halves the rate and waits for new credits. It reports false for the further refusals
// of the same period, which are one event.
func (p *pacer) slowDown(now time.Time) bool {
	if p.slowedTo > 0 && now.Sub(p.slowedAt) < creditPeriod {
		return false
	}
	was := min(p.rate(now), max(p.spent, p.lastSpent, DefaultRate))
	p.slowedTo, p.slowedAt, p.paidUntil = max(was/2, slowest), now, now.Add(creditPeriod)
	return true
}
