package spoolplan

import (
	"cmp"
	"time"
)

const (
	// leastInFlight takes a quarter of a second on a link of half a megabit. mostInFlight fills a
	// link of a gigabit that has a round trip of 60 ms.
	leastInFlight, mostInFlight = 16 << 10, 8 << 20
	// queueing is how much longer than the quickest a transfer may take before the limit shrinks,
	// and so about the most that the spool adds to a live send.
	queueing = 250 * time.Millisecond
	// stalled is when a transfer is taken to wait for its entity, and not for the network. That is
	// far beyond queueing, and sooner than an attempt times out by default.
	stalled = 5 * time.Second
)

// A byteLimit bounds the bytes in flight. Live sends share the forwarder's connection, and on a slow
// link they would wait behind it.
type byteLimit struct {
	bytes    int64            // from leastInFlight to mostInFlight
	quickest [2]time.Duration // by side; zero until it has accepted a transfer
}

func (b *byteLimit) adapt(t *Transfer, took time.Duration) {
	quickest := min(cmp.Or(b.quickest[t.To], took), took)
	b.quickest[t.To] = max(quickest, time.Nanosecond)
	if took > quickest+queueing {
		b.bytes = max(b.bytes/2, leastInFlight)
	} else {
		b.bytes = min(b.bytes+t.expected, mostInFlight)
	}
}

// bytesInFlight is how much of the limit a transfer takes.
func (t *Transfer) bytesInFlight(now time.Time) int64 {
	if now.Sub(t.begun) >= stalled {
		return 0
	}
	return t.expected
}
