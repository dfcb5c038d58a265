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
				f.NoteAccepted(c.now, "ORDERS")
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
