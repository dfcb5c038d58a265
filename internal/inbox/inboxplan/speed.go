package inboxplan

import "time"

// longestTransfer bounds how much of a delay is put down to a message's size.
func longestTransfer(size int) time.Duration {
	const slowest = 10 << 10 // bytes a second, which is below any link that a service would run on
	return time.Duration(size) * time.Second / slowest
}

// A burst is the messages that the service sent together. Their locks end together, so the time
// between their arrivals is the link's.
type burst struct {
	lockedUntil time.Time // of the first
	began       time.Time
	count       int
	askedFor    bool // by a call
	keepUntil   time.Time
}

// speed is what is known of how fast a side's link is.
type speed struct {
	roundTrip time.Duration
	download  time.Duration // how long one message takes to come, beyond the round trip
	measured  bool          // download has been
	size      int           // of the latest message
	latest    *burst
	// comesAgain is the sequence number of a released message. It is there before the next credit,
	// so its delay is no wait for a sender.
	comesAgain int64
}

// observe learns from an arrival, and returns its burst. since is when the link last delivered, or
// if sinceGrant is set, when it got credit.
func (s *speed) observe(now, since time.Time, sinceGrant bool, sequence int64, size int, lockedUntil time.Time) *burst {
	s.size = size
	if b := s.latest; b != nil && lockedUntil.Sub(b.lockedUntil).Abs() < Slack {
		behindFirst := now.Sub(b.began) - lockedUntil.Sub(b.lockedUntil)
		s.download, s.measured = max(behindFirst, 0)/time.Duration(b.count), true
		b.count++
		return b
	}
	took := now.Sub(since)
	if sinceGrant {
		took = max(took-s.roundTrip, 0)
	}
	s.download = min(s.download, took)
	if sequence == s.comesAgain {
		s.download, s.comesAgain = min(took, time.Second+longestTransfer(size)), none
	}
	s.latest = &burst{lockedUntil: lockedUntil, began: now, count: 1}
	return s.latest
}

// deliveryTime is how soon after getting credit the side delivers, if it has a message.
func (s *speed) deliveryTime() time.Duration { return Slack + 2*(s.roundTrip+s.download) }

// deliversWithin is how many messages come within d of the first.
func (s *speed) deliversWithin(d time.Duration) int {
	if s.download == 0 {
		return unlimited
	}
	return 1 + int(min(d/s.download, unlimited-1))
}
