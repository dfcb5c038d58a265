package capacity

import (
	"math"
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

// A Work is a kind of background work. Its rates are in its own units a second, such as messages.
type Work struct {
	Cost float64 // of a unit, in credits
	// It starts at First, and in each second may go Rise times as fast as it lately did. Throttling
	// never brings it under Least.
	First, Rise, Least float64
	// Needed is a rate that it may have even if its share of the default is less.
	Needed float64
	// Most, if not zero, is a limit that the user has set. It replaces the default and the gentle start.
	Most float64
	// Presses has it put up with more throttling where there is little room. That is only for work
	// which one process of a fleet does.
	Presses bool
}

var (
	// Syphoning is done by one process of a fleet, so it starts at half the default, and is there in two seconds.
	Syphoning = Work{Cost: MessageCost, First: DefaultRate / 2, Rise: 1.42, Least: 20, Presses: true}
	// Forwarding is done by every replica's spool at once, and none knows of the others. Twenty start
	// within the default between them, and rise so slowly that they overshoot by little.
	Forwarding = Work{Cost: MessageCost, First: 13, Rise: 1.11, Least: 2}
	// errands are counted in credits. Every replica has them, and nobody waits for them.
	errands = Work{Cost: 1, First: 4 * AdminCost, Rise: 1.11, Least: AdminCost}
)

const (
	// Tick is how much time's worth may go at once, so it sets the size of a batch.
	Tick = 50 * time.Millisecond
	// longestCatchUp bounds the unused time that can be made up for, and so the size of a burst.
	longestCatchUp = 200 * time.Millisecond
	// period is how often the service hands out credits.
	period = time.Second
	// idleAfter is when a flow that has spent nothing gives up its share. It outlasts the usual pause.
	idleAfter = 4 * time.Second
	// memory is the time in which a rate that is no longer used counts for half.
	memory = 15 * time.Second
)

// A Flow is one worker's draw on a namespace. It waits for ReadyAt, does what Available allows, and
// calls Spend. It is safe for concurrent use.
type Flow struct {
	*Namespace
	work Work

	// Under the namespace's lock.
	bucket    pace.Bucket
	roundTrip time.Duration
	use       use
}

// NewFlow adds a flow, which lasts as long as the namespace does.
func (n *Namespace) NewFlow(work Work) *Flow {
	n.mu.Lock()
	defer n.mu.Unlock()
	f := &Flow{Namespace: n, work: work}
	n.flows = append(n.flows, f)
	return f
}

// Rate is the units a second that may go now. It may be infinite.
func (f *Flow) Rate(now time.Time) pace.Rate {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.rate(now)
}

// Limit is the units a second up to which the flow may rise now. It may be infinite.
func (f *Flow) Limit(now time.Time) float64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.limit(now)
}

// ReadyAt is when the flow has paid for what it has spent. It may be long past.
func (f *Flow) ReadyAt() time.Time {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.bucket.ReadyAt()
}

// Available is how many units may go at once: none before ReadyAt, and at least one from then on.
func (f *Flow) Available(now time.Time) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.bucket.Available(now, f.rate(now), Tick)
}

// Spend pays for so many units. A negative number is a refund.
func (f *Flow) Spend(now time.Time, units float64) { f.reserve(now, units) }

// reserve pays for so many units, and tells when they may go.
func (f *Flow) reserve(now time.Time, units float64) (at time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	at = f.bucket.ReadyAt()
	f.bucket.Spend(now, f.rate(now), units)
	f.use.add(now, units*f.work.Cost)
	return at
}

// NoteLive tells that so many of the units which the flow carries are live traffic, which would have
// cost its credits anyway. They do not count against the default.
func (f *Flow) NoteLive(units int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.use.live += float64(units) * f.work.Cost
}

// NoteRoundTrip tells how long a batch took. A worker that has one under way at a time makes up for that.
func (f *Flow) NoteRoundTrip(took time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.roundTrip = took
}

func (f *Flow) working(now time.Time) bool { return now.Sub(f.use.latest) < idleAfter }

func (f *Flow) credits(now time.Time) float64 { return f.rate(now).PerSecond * f.work.Cost }

func (f *Flow) rate(now time.Time) pace.Rate {
	rate := pace.Rate{PerSecond: f.limit(now), Burst: min(max(f.roundTrip, Tick), longestCatchUp)}
	if startsGently := f.work.Most == 0 && !f.premium; startsGently {
		rate.PerSecond = min(rate.PerSecond, f.use.next(f.work)/f.work.Cost)
	}
	return rate
}

func (f *Flow) limit(now time.Time) float64 {
	for _, each := range f.flows {
		each.use.roll(now)
	}
	most := f.work.Most
	if most == 0 {
		most = max(f.shareOf(now, f, f.defaultCredits())/f.work.Cost, f.work.Needed)
	}
	return min(most, max(f.shareOf(now, f, f.room.credits(now, f.work.Presses, f.liveCredits()))/f.work.Cost, f.work.Least))
}

// A use is the credits that a flow has spent, measured a period at a time.
type use struct {
	latest time.Time // its latest spending

	begun          time.Time // the present period
	spent, live    float64   // in that period; live is part of spent
	last, lastLive float64   // the same a second, in the period before
	reached        float64   // the highest last, faded by the time from then until begun
}

func (u *use) add(now time.Time, credits float64) {
	u.latest, u.spent = now, u.spent+credits
}

// roll begins a new period if the present one is over.
func (u *use) roll(now time.Time) {
	lasted := now.Sub(u.begun)
	if lasted < period {
		return
	}
	u.last, u.lastLive = max(u.spent, 0)/lasted.Seconds(), u.live/lasted.Seconds()
	u.reached = max(u.last, u.reached*math.Exp2(-float64(lasted)/float64(memory)))
	u.begun, u.spent, u.live = now, 0, 0
}

// next is the credits a second that follow from what was used lately.
func (u *use) next(work Work) float64 {
	return max(work.First*work.Cost, work.Rise*u.reached)
}
