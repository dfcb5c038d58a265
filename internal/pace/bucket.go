package pace

import (
	"math"
	"time"
)

// A Rate is how a [Bucket] fills.
type Rate struct {
	PerSecond float64 // above zero; may be infinite
	// Burst is how much unused time can be made up for, and so the size of the bucket.
	Burst time.Duration
}

// Worth is how many whole tokens come in d: at least one.
func (r Rate) Worth(d time.Duration) int {
	if math.IsInf(r.PerSecond, 1) {
		return math.MaxInt32
	}
	return int(min(max(r.PerSecond*d.Seconds(), 1), math.MaxInt32))
}

// A Bucket is a token bucket that may go into debt, since what a call costs is often known only
// from its answer. Its user waits for ReadyAt, does the work and calls Spend. The zero Bucket is full.
type Bucket struct {
	paidUntil time.Time // when the tokens spent so far will have come in
}

// ReadyAt is when the bucket is out of debt. It may be long past.
func (b Bucket) ReadyAt() time.Time { return b.paidUntil }

// Available is how many tokens may be spent now: none in debt, and otherwise at least one. It counts
// those that come in the time ahead too, which lets work go in batches.
func (b Bucket) Available(now time.Time, rate Rate, ahead time.Duration) int {
	if now.Before(b.paidUntil) {
		return 0
	}
	return rate.Worth(ahead + now.Sub(b.emptyAt(now, rate)))
}

// Spend takes tokens out. A negative number is a refund.
func (b *Bucket) Spend(now time.Time, rate Rate, tokens float64) {
	b.paidUntil = b.emptyAt(now, rate).Add(time.Duration(tokens / rate.PerSecond * float64(time.Second)))
}

// PauseUntil keeps the bucket in debt until t at least.
func (b *Bucket) PauseUntil(t time.Time) {
	if t.After(b.paidUntil) {
		b.paidUntil = t
	}
}

// emptyAt is the moment from which the tokens that are not spent yet have been coming in.
func (b Bucket) emptyAt(now time.Time, rate Rate) time.Time {
	if full := now.Add(-rate.Burst); full.After(b.paidUntil) {
		return full
	}
	return b.paidUntil
}
