package pace

// leastHeld is how many messages at least go in smaller batches after a refusal. An entity that
// refuses every batch, as a partitioned one may, then costs one wasted transfer in seventeen.
const leastHeld = 16

// A Split limits the size of batches after one has been refused. The service does not say which
// message was at fault, or whether it was their being together. So each refusal halves the limit,
// until the messages are accepted or one is refused alone. The limit then doubles until it no longer
// binds. The zero Split sets no limit.
type Split struct {
	limit int // zero for none
	held  int // messages to be accepted before limit grows; zero if there is no limit
}

// Most is how many of the messages that are ready may go in the next batch.
func (s Split) Most(ready int) int {
	if s.limit == 0 {
		return ready
	}
	return min(ready, s.limit)
}

// Refused notes that a batch of n messages was refused.
func (s *Split) Refused(n int) {
	if n <= 1 { // the message at fault has been found, so the rest are not suspect
		s.StartSmall()
		return
	}
	s.limit, s.held = n/2, max(s.held, n, leastHeld)
}

// StartSmall has the next batch hold one message, for when each further failure could be slow.
func (s *Split) StartSmall() { *s = Split{limit: 1} }

// Accepted notes that a batch of n messages was accepted.
func (s *Split) Accepted(n int) {
	s.held = max(s.held-n, 0)
	switch {
	case s.held > 0:
	case n >= s.limit:
		s.limit *= 2
	default:
		s.limit = 0
	}
}
