package decide

import (
	"cmp"
	"math"
	"time"

	"github.com/pairedns/pairedns/internal/message"
)

// Every replica has a spool, and none knows of the others. A Standard namespace has 1,000 credits a
// second for them all, their live sends and their consumers. So each starts at a rate that leaves
// room beside twenty, and keeps to it for a while. Only then does it speed up, until it runs out of
// credits. That costs live senders a pause, so it is left to happen only every few minutes.
const (
	firstRate    = 15  // messages a second
	leastRate    = 2   // after throttling
	standardRate = 330 // the most, as for the syphon
	premiumRate  = 1e6

	// firstMessages go at firstRate, which takes three minutes.
	firstMessages = 180 * firstRate
	// After them the rate doubles in so many seconds: at first, and once the namespace has been busy.
	doubling, wary = 2, 240

	// tick is how much time's worth goes in one transfer, unless the round trip is longer.
	tick = 50 * time.Millisecond
)

// A pacer is a token bucket for one namespace, whose rate grows until that is busy.
type pacer struct {
	rate      float64 // zero for firstRate
	sent      int
	premium   bool
	throttled bool // it has been
	roundTrip time.Duration
	tokens    float64
	filled    time.Time // when tokens was worked out; ahead of now during a pause
}

func (p *pacer) perSecond() float64 { return cmp.Or(p.rate, firstRate) }

func (p *pacer) paused(now time.Time) bool { return now.Before(p.filled) }

// allowance is how many messages may go now or, if none, how soon some may.
func (p *pacer) allowance(now time.Time) (n int, wait time.Duration) {
	if p.paused(now) {
		return 0, p.filled.Sub(now)
	}
	rate := p.perSecond()
	least := max(math.Floor(rate*tick.Seconds()), 1)
	most := least + rate*min(p.roundTrip, time.Second).Seconds()
	p.tokens, p.filled = min(p.tokens+rate*now.Sub(p.filled).Seconds(), most), now
	if p.tokens < least {
		return 0, time.Duration((least-p.tokens)/rate*float64(time.Second)) + time.Microsecond
	}
	return int(p.tokens), 0
}

// spend pays for n messages. A negative n is a refund.
func (p *pacer) spend(n int) { p.tokens -= float64(n) }

// accepted raises the rate by so much for each message that it doubles in its time, if it is used.
func (p *pacer) accepted(n int, took time.Duration, premium bool) {
	p.premium, p.roundTrip = premium, took
	seconds, most := float64(doubling), float64(standardRate)
	if p.throttled {
		seconds = wary
	}
	if premium {
		most = premiumRate
	}
	p.sent += n
	if p.sent > firstMessages || p.throttled {
		p.rate = min(p.perSecond()+float64(n)*math.Ln2/seconds, most)
	}
	if premium && !p.throttled {
		p.rate = most
	}
}

// slowDown halves the rate and pauses. Transfers that were under way together count once.
func (p *pacer) slowDown(now time.Time, pause time.Duration) {
	if !p.paused(now) {
		p.rate = max(min(p.perSecond()/2, standardRate), leastRate)
		p.throttled, p.tokens, p.filled = true, 0, now.Add(pause)
	}
}

// largestTransfer is the limit of a batch, in bytes.
func (p *pacer) largestTransfer() int64 {
	if p.premium {
		return 1 << 20
	}
	return message.StandardSize
}
