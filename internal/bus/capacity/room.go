package capacity

import (
	"math"
	"time"
)

// For throttling whose length is known. The values come from the scenarios in internal/suites/fleet, where
// they trade the speed of a drain against the share of a neighbour's sends that is refused.
const (
	// chance is the shortfall, in credits a second, that random arrivals cause now and then at a rate that
	// is right. It is a little more than a spell of two Ticks shows.
	chance = 120.0
	// chanceWeight is the part of such a shortfall that is taken off the room.
	chanceWeight = 0.6
	// creep is the credits a second that the room gains in each second. That balances what chance takes off
	// when the namespace is out of credits for creep/chanceWeight ms a second: a thousandth of the time.
	creep = 0.6
	// Random arrivals need a margin of about 60 credits for that, which is most of a small room. So a flow
	// that presses creeps faster the further it is under smallRoom, by up to pressingCreep. With no room at
	// all, the namespace is then out of credits for 1.5% of the time.
	smallRoom, pressingCreep = 240, 8.4
	// After a search time without throttling, more has probably come free. The room has then gained
	// searchStep, and after twice that time 64 times as much, which is all of a namespace.
	searchStep = 15.0
	// The search time is as long as the load had been steady, within these bounds. What is learnt just after
	// an outage, while consumers catch up, is soon out of date.
	soonestSearch, latestSearch = 8 * time.Second, 35 * time.Second
)

// For throttling whose length is not known.
const (
	// justUnder is the part of the rate that met throttling at which the flows settle. The rest is
	// for the ups and downs of live traffic.
	justUnder = 0.93
	// probeTime is how long the flows take to come back to the rate that met throttling. Each time
	// that they pass it, they lose a pause, and some of the neighbours' sends are refused.
	probeTime = 40 * time.Second
	// trialTime is how long a lowered rate must pass, after the pause, to show that it is low enough.
	trialTime = 2 * time.Second
)

const (
	// regain is the rise in a second on the way back from another's burst: from leastRoom to the default in 19 s.
	regain = 1.25
	// leastRoom, in credits a second, is where halving stops, so that the way back is short.
	leastRoom = 10
)

// A room is what throttling has shown of the credits a second that the flows can have.
//
// The service hands out credits once a period, and refuses all work from when they run out until the
// next. So the length of a spell of throttling tells how many were lacking, and the room shrinks by that.
// Only a process whose other sends go on sees the spell end. One that does not has to guess.
//
// Throttling that the flows cannot have caused is taken for another's burst. They halve their rate each
// time, and return to where they had settled once it is over.
//
// lowered is never above settled. Both are zero until throttling has met a flow at work.
type room struct {
	settled, lowered float64
	since            time.Time // the end of the spell or pause that last changed them
	measured         bool      // that spell's length was known
	disturbedAt      time.Time // the latest spell that may have been more than chance
}

// credits is the room at a moment. It may be infinite. live is the credits a second of it that live traffic takes.
func (r room) credits(now time.Time, pressing bool, live float64) float64 {
	if r.settled == 0 {
		return math.Inf(1)
	}
	quiet := max(now.Sub(r.since), 0)
	if !r.regaining(now) {
		return r.probed(quiet, pressing, live)
	}
	return r.regained(quiet)
}

// regaining reports whether the flows are still on their way back from a burst.
func (r room) regaining(now time.Time) bool { return r.regained(now.Sub(r.since)) < r.settled }

func (r room) regained(quiet time.Duration) float64 {
	return r.lowered * math.Pow(regain, max(quiet-trialTime, 0).Seconds())
}

// probed rises from settled by a high power of the time without throttling. That stays flat for long, and
// then soon finds any room that has come free.
func (r room) probed(quiet time.Duration, pressing bool, live float64) float64 {
	if r.measured {
		searchTime := min(max(r.since.Sub(r.disturbedAt), soonestSearch), latestSearch)
		gain := creep
		if pressing {
			gain += pressingCreep * max(1-max(r.settled-live, 0)/smallRoom, 0)
		}
		return r.settled + gain*quiet.Seconds() + searchStep*math.Pow(float64(quiet)/float64(searchTime), 6)
	}
	return r.settled / math.Pow(justUnder, math.Pow(float64(quiet)/float64(probeTime), 4))
}

// afterGuess is the room after a spell of which only the beginning is known. The first is taken for the
// flows' doing, and they settle just under their rate. One that comes in spite of that is mostly another's.
func (r room) afterGuess(s spell, pauseEnds time.Time) room {
	next := room{settled: justUnder * s.inUse, lowered: justUnder * s.inUse, since: pauseEnds, disturbedAt: s.first}
	if lasting := r.settled > 0 && s.first.Sub(r.since) < trialTime; lasting || r.regaining(s.first) {
		next.lowered = min(halved(s.inUse), r.settled)
		next.settled = max(justUnder*r.settled, next.lowered)
	}
	return next
}

// afterMeasure is the room after a spell that was seen to end.
func (r room) afterMeasure(s spell, ended time.Time) room {
	lacking := s.shortfall(ended)
	left := s.inUse - chanceWeight*min(lacking, chance) - max(lacking-chance, 0)
	next := room{settled: left, lowered: left, since: ended, measured: true, disturbedAt: r.disturbedAt}
	if lacking > chance {
		next.disturbedAt = ended
	}
	switch anothers := left < leastRoom; {
	case r.regaining(s.first) && anothers:
		next.settled, next.lowered = r.settled, min(halved(s.inUse), r.settled)
	case anothers:
		next.settled = justUnder * s.inUse
		next.lowered = min(halved(s.inUse), next.settled)
	}
	return next
}

func halved(credits float64) float64 { return max(credits/2, leastRoom) }

// A spell is a run of throttled answers with no accepted send among them.
type spell struct {
	first, last time.Time // of those answers
	inUse       float64   // the flows' credits a second when it began; above zero
	before      room      // as it was then
}

// open reports whether the spell may still be one period's want of credits.
func (s spell) open(now time.Time) bool { return now.Sub(s.first) < period }

// shortfall is the credits a second that were asked for beyond the namespace's, if they were asked for
// evenly. The spell must be open when it ends. Its last answer stands for the time until the next call, or
// a Tick if that is longer in coming.
func (s spell) shortfall(ended time.Time) float64 {
	refusing := min(ended.Sub(s.first), s.last.Sub(s.first)+Tick)
	return periodCredits * float64(refusing) / float64(period-refusing)
}
