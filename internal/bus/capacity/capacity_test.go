package capacity

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const pause = 2 * time.Second

// A clock has flows do all that they may.
type clock struct{ now time.Time }

func newClock() *clock { return &clock{time.Unix(1e9, 0)} }

// run returns the units a second that the flows did between them.
func (c *clock) run(d time.Duration, live bool, flows ...*Flow) float64 {
	units := 0
	for end := c.now.Add(d); c.now.Before(end); c.now = c.now.Add(5 * time.Millisecond) {
		for _, f := range flows {
			if n := f.Available(c.now); n > 0 {
				f.Spend(c.now, float64(n))
				if units += n; live {
					f.NoteLive(n)
				}
			}
		}
	}
	return float64(units) / d.Seconds()
}

// atFullRate returns a flow that has risen as far as it may.
func (c *clock) atFullRate(work Work) *Flow {
	f := New().NewFlow(work)
	c.run(time.Minute, false, f)
	return f
}

func TestFlowsShareTheDefault(t *testing.T) {
	c, n := newClock(), New()
	syphon, spool := n.NewFlow(Syphoning), n.NewFlow(Forwarding)
	c.run(time.Minute, false, syphon, spool)
	require.InEpsilon(t, DefaultRate, c.run(10*time.Second, false, syphon, spool), 0.05)
	c.run(10*time.Second, false, spool)
	require.InEpsilon(t, DefaultRate, c.run(10*time.Second, false, spool), 0.05)
}

func TestLiveTrafficRaisesTheDefaultButNotTheUsersLimit(t *testing.T) {
	limited := Syphoning
	limited.Most = 100
	for work, want := range map[Work]float64{Syphoning: mostCredits / MessageCost, limited: 100} {
		c := newClock()
		f := c.atFullRate(work)
		c.run(5*time.Second, true, f)
		require.InEpsilon(t, want, c.run(10*time.Second, true, f), 0.02)
	}
}

func TestAThrottledFlowSettlesJustUnderItsRateAndProbesLater(t *testing.T) {
	c := newClock()
	f := c.atFullRate(Syphoning)
	f.NoteThrottled(c.now, "orders", pause)
	f.NoteThrottled(c.now, "invoices", pause) // the same event
	require.InEpsilon(t, justUnder*DefaultRate, c.run(probeTime/2, false, f), 0.02)
	c.run(probeTime, false, f)
	require.EqualValues(t, DefaultRate, f.Limit(c.now))
}

func TestLastingThrottlingSlowsAFlowUnlessItIsOneEntitysOwn(t *testing.T) {
	for takesSome, want := range map[bool]float64{true: Syphoning.Least, false: justUnder * DefaultRate} {
		c := newClock()
		f := c.atFullRate(Syphoning)
		for range 7 {
			f.NoteThrottled(c.now, "orders", pause)
			c.run(pause, false, f)
			if takesSome {
				f.NoteAccepted("ORDERS")
			}
		}
		require.InEpsilon(t, want, f.Limit(c.now), 0.01)
		c.run(20*time.Second, false, f)
		require.Greater(t, f.Limit(c.now), DefaultRate/2.0, "it is soon back")
	}
}

func TestPremiumHasNoLimitUntilItThrottles(t *testing.T) {
	c, f := newClock(), New().NewFlow(Syphoning)
	f.NoteSizeLimit(1 << 20)
	require.True(t, math.IsInf(f.Rate(c.now).PerSecond, 1))
	f.Spend(c.now, 8000)
	f.NoteThrottled(c.now, "orders", pause)
	require.InEpsilon(t, justUnder*8000, f.Limit(c.now), 0.01)
}

// throttle has a flow's sends refused for so long, and then accepted. A settlement passes meanwhile.
func (c *clock) throttle(f *Flow, lasting time.Duration) {
	for end := c.now.Add(lasting); c.now.Before(end); c.now = c.now.Add(Tick) {
		f.NoteThrottled(c.now, "orders", pause)
		f.NoteAccepted("orders")
	}
	f.NoteSent(c.now, "orders")
}

func TestTheLengthOfASpellTellsHowMuchToGiveUp(t *testing.T) {
	for lasting, want := range map[time.Duration]float64{Tick: 314, 4 * Tick: 229} {
		c := newClock()
		f := c.atFullRate(Syphoning)
		c.throttle(f, lasting)
		require.InDelta(t, want, f.Limit(c.now), 1)
	}
}

func TestARateLearntInADisturbanceIsSoonGivenUp(t *testing.T) {
	c := newClock()
	f := c.atFullRate(Syphoning)
	c.throttle(f, 8*Tick)
	require.Less(t, f.Limit(c.now), 30.0)
	c.run(15*time.Second, false, f)
	require.EqualValues(t, DefaultRate, f.Limit(c.now))
}

func TestAnothersBurstLeavesTheRoomAlmostAsItWas(t *testing.T) {
	c := newClock()
	f := c.atFullRate(Syphoning)
	for range 20 {
		c.throttle(f, period-Tick)
		c.run(Tick, false, f)
	}
	require.InDelta(t, Syphoning.Least, f.Limit(c.now), 1)
	require.InEpsilon(t, justUnder*DefaultRate*MessageCost, f.room.settled, 0.01)
	c.run(20*time.Second, false, f)
	require.Greater(t, f.Limit(c.now), DefaultRate/2.0)
}

func TestOnlyASendShowsThatTheCreditsAreBack(t *testing.T) {
	n, now := New(), newClock().now
	n.NoteThrottled(now, "orders", pause)
	n.NoteAccepted("orders")
	require.False(t, n.Refilled())
	n.NoteSent(now, "invoices")
	require.True(t, n.Refilled())
	n.NoteSizeLimit(1 << 20)
	require.False(t, n.Refilled(), "Premium has no credits")
}
