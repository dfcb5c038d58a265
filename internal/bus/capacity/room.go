package capacity

import (
	"math"
	"time"
)

const (
	// justUnder is the part of the rate that met throttling at which the flows settle. The rest is
	// for the ups and downs of live traffic.
	justUnder = 0.93
	// probeTime is how long the flows take to come back to the rate that met throttling. Each time
	// that they pass it, some of the neighbours' sends are refused.
	probeTime = 40 * time.Second
	// trialTime is how long a lowered rate must pass, after the pause, to show that it is low enough.
	trialTime = 2 * time.Second
	// regain is the rise in a second on the way back from lasting throttling.
	regain = 1.25
	// leastRoom, in credits a second, is where halving stops, so that the way back is short.
	leastRoom = 10
)

// A room is what throttling has shown of the credits a second that the flows can have. The service
// does not tell who used the rest, so the first throttling is taken for the flows' doing: they
// settle just under their rate. Throttling that goes on in spite of that is mostly another's. They
// then halve their rate each time, and return to a little under where they had settled once it is over.
//
// lowered is never above settled. Both are zero until throttling has met a flow at work.
type room struct {
	settled, lowered float64
	// since is the end of the latest pause that changed them, and is never after busyUntil.
	since, busyUntil time.Time
}

// credits is the room at a moment. It may be infinite.
func (r *room) credits(now time.Time) float64 {
	if r.settled == 0 {
		return math.Inf(1)
	}
	quiet := max(now.Sub(r.since), 0)
	regained := r.lowered * math.Pow(regain, max(quiet-trialTime, 0).Seconds())
	// The fourth power stays flat for most of probeTime, and then soon finds any room that has come free:
	// the rate has tripled after twice that time.
	probed := r.settled / math.Pow(justUnder, math.Pow(float64(quiet)/float64(probeTime), 4))
	return min(regained, probed)
}

// throttled takes in throttling that came while the flows were using so many credits a second.
func (r *room) throttled(now time.Time, pause time.Duration, inUse float64) {
	r.busyUntil = now.Add(pause)
	switch lasting := r.settled > 0 && now.Sub(r.since) < trialTime; {
	case inUse == 0:
		return
	case lasting:
		r.lowered = min(max(r.lowered/2, leastRoom), r.settled)
		r.settled = max(justUnder*r.settled, r.lowered)
	default:
		r.settled = justUnder * inUse
		r.lowered = r.settled
	}
	r.since = r.busyUntil
}
