// Package pace has the one token bucket, the one backoff and the one kind of jitter. It reads no
// clock, and its randomness can be passed in, so that the packages which only decide can use it.
package pace

import (
	"math/rand/v2"
	"time"
)

// A Random returns a number in [0, 1), as the Float64 method of a seeded *rand.Rand does. The nil
// Random draws on the process's own source.
type Random func() float64

// NoJitter is the Random of a script, which shows each pause as it is named.
func NoJitter() float64 { return 0 }

// share is a random part of d, less than half of it. That spreads those who were told to wait two
// seconds over a whole period of the service's credits.
func (r Random) share(d time.Duration) time.Duration {
	if r == nil {
		r = rand.Float64
	}
	return time.Duration(r() * float64(d/2))
}

// AtMost is d less a random share, for a pause that must not be longer than d. Processes that begin
// such a pause together do not end it together.
func AtMost(d time.Duration, random Random) time.Duration { return d - random.share(d) }

// About is d less up to a quarter, for an interval that the user has chosen. Replicas that start together
// do not spend their credits together, and yet it is nearly what was asked for.
func About(d time.Duration) time.Duration { return d/2 + AtMost(d/2, nil) }

// AtLeast is d and a random share, for a pause that the service has asked for.
func AtLeast(d time.Duration, random Random) time.Duration { return d + random.share(d) }

// A Backoff is a pause between attempts that doubles. The zero Backoff has seen no failure, so
// assign it after a success.
type Backoff struct {
	last time.Duration // the latest pause, before its jitter
}

// Next returns the pause after one more failure: [AtMost] first, then twice that, and so on up to
// longest. The bounds may differ from call to call, and longest wins.
func (b *Backoff) Next(first, longest time.Duration, random Random) time.Duration {
	b.last = min(max(2*b.last, first), longest)
	return AtMost(b.last, random)
}

// Last is the latest pause before its jitter, or zero if there has been none.
func (b Backoff) Last() time.Duration { return b.last }
