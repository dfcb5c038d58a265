package inboxplan

import "time"

// calls is what is known of the application's calls to ReceiveMessages.
//
// A call gives credit to both sides and returns with whatever comes first, so a slow consumer would
// only ever get the nearer side's messages, and the other's would be sent again and again. So a side
// that loses that race is favoured: it has the start of the next call to itself. From then on the
// sides are favoured alternately, until one has nothing.
type calls struct {
	want int // by the call that is waiting; zero between calls
	// span is for how long after its first message the call, or one that follows it closely, takes more.
	span      time.Duration
	ended     time.Time
	foundNone bool       // the last call
	served    [Sides]int // in the last call that got any

	favouring bool
	favoured  int
	headStart time.Time // when that ends
}

// BeginCall tells of a call for so many messages, which waits linger after the first for the rest.
// Its deadline may be zero.
func (f *Flow[T]) BeginCall(now time.Time, want int, linger time.Duration, deadline time.Time) {
	c := &f.calls
	c.want, c.span = want, linger
	if now.Sub(c.ended) < keepFor/2 {
		c.span = max(linger, keepFor)
	}
	wait := 3 * f.sides[c.favoured].deliveryTime() // it may have a release to finish, and a link to open
	if !deadline.IsZero() {
		wait = min(wait, deadline.Sub(now)/2)
	}
	c.headStart = now.Add(wait)
}

// EndCall ends the call, and returns up to so many messages for it.
func (f *Flow[T]) EndCall(now time.Time, most int) []Message[T] {
	c, taken := &f.calls, f.take(most)
	c.want, c.ended, c.foundNone = 0, now, len(taken) == 0
	if c.foundNone {
		return nil
	}
	c.served = [Sides]int{}
	for _, m := range taken {
		c.served[m.Side]++
	}
	if c.served[c.favoured] > 0 {
		c.favoured = other(c.favoured)
	}
	return taken
}

// nextExpectedBy is until when a message that no call asked for is kept. It counts from the last
// call and not from the arrival, so that a message which passes many idle consumers waits only once.
func (c *calls) nextExpectedBy() time.Time {
	if c.foundNone { // the application has nothing to do, so it calls again at once or has gone away
		return c.ended.Add(Slack)
	}
	return c.ended.Add(keepFor)
}

// noteWaste tells that a side's messages came for nothing.
func (c *calls) noteWaste(side int) {
	if c.served[side] == 0 && c.served[other(side)] > 0 {
		c.favouring, c.favoured = true, side
	}
}

// grantToCall lets either side fill the call by itself, as far as its link can in time.
func (f *Flow[T]) grantToCall(now time.Time, next *alarm) (grants [Sides]int) {
	c := &f.calls
	if c.want == 0 {
		return grants
	}
	if c.favouring {
		next.wakeAt(now, c.headStart)
		c.favouring = now.Before(c.headStart)
	}
	for i := range f.sides {
		s := &f.sides[i]
		more := min(c.want, s.deliversWithin(c.span)) - s.ready - s.asked
		yields := c.favouring && c.favoured != i
		if more > 0 && s.room > 0 && !yields {
			s.ask(now, more)
			grants[i] = more
		}
	}
	return grants
}
