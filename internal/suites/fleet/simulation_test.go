package fleet

import (
	"context"
	"flag"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

var (
	simSchedules = flag.Int("schedules", 5, "how many schedules the simulation runs")
	simFirstSeed = flag.Uint64("seed", 1, "the first schedule's seed")
)

func TestAFleetRecoversFromAnyOneDisturbance(t *testing.T) {
	var worst simOutcome
	for seed := *simFirstSeed; seed < *simFirstSeed+uint64(*simSchedules); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			schedule := drawSchedule(seed)
			pair := simulateFleet(t, schedule, startSimPair)
			t.Logf("%v\n%v", schedule, pair)
			if pair.shareOfBound() > worst.shareOfBound() {
				worst = pair
			}
			if pair.Took > pair.Bound {
				sdk := simulateFleet(t, schedule, startSimSDK)
				t.Errorf("the pair did not recover in time. With the SDK, %v. The pair's samples:\n%s", sdk, strings.Join(pair.Samples, "\n"))
			}
		})
	}
	t.Log("the worst:", worst)
}

// The control shows that the bound is fair. It leaves out a silence, after which the SDK keeps its dead connections.
func TestAFleetOfPlainSDKsMeetsTheSameBound(t *testing.T) {
	for _, disturbance := range []simDisturbance{simBurst, simRefusal, simRestart} {
		schedule := simSchedule{Replicas: 2, Load: 30, Rule: rig.StandardTier.Credits, Disturbance: disturbance, Sides: simPrimary, Lasts: 2 * time.Second}
		sdk := simulateFleet(t, schedule, startSimSDK)
		require.LessOrEqual(t, sdk.Took, sdk.Bound, "%s:\n%s", disturbance, strings.Join(sdk.Samples, "\n"))
	}
}

// A simOutcome tells how a fleet recovered. Its times count from the end of the disturbance.
type simOutcome struct {
	Seed        uint64
	Took, Bound time.Duration
	Backlog     int // the most messages that waited, up to the time when every replica could know that it was over
	Failed      int
	Samples     []string
}

func (o simOutcome) shareOfBound() float64 { return o.Took.Seconds() / max(o.Bound.Seconds(), 1) }

func (o simOutcome) String() string {
	return fmt.Sprintf("seed %d took %v of %v, with a backlog of %d and %d failed sends", o.Seed, o.Took, o.Bound.Round(time.Second), o.Backlog, o.Failed)
}

func simulateFleet(t *testing.T, s simSchedule, start simStarter) (outcome simOutcome) {
	synctest.Test(t, func(t *testing.T) {
		w := newSimWorld(t, s, start)
		time.Sleep(3 * time.Minute) // so that the checks that follow a start are no part of the earlier cost

		serving, stop := context.WithCancel(w.Ctx)
		disturbed, calm := context.WithCancel(serving)
		w.disturbed = disturbed
		defer func() {
			stop()
			for _, replica := range w.replicas {
				w.abandon(replica)
			}
			w.running.Wait()
		}()
		w.serve(serving)
		time.Sleep(3 * time.Second) // every link is attached
		earlier := w.sample()
		w.disturb()
		calm()
		outcome = w.awaitRecovery(earlier)
	})
	return outcome
}

// awaitRecovery takes samples until two in a row are like the earlier one, or the bound has passed.
//
// The bound has three parts. A replica notices that the trouble is over within a timeout and a ping.
// The backlog of that moment then drains on two thirds of the spare credits. Two minutes more are for
// locks and leases to run out, and for the checks that follow a restart.
func (w *simWorld) awaitRecovery(earlier simSample) simOutcome {
	const samplesInARow = 2
	s, ended := w.schedule, time.Now()
	noticed := rig.AttemptTimeout + s.PingInterval
	o := simOutcome{Seed: s.Seed, Backlog: w.waiting(), Samples: []string{fmt.Sprintf("earlier %+v", earlier)}}
	for good := 0; good < samplesInARow && o.Took <= o.Bound; {
		sample := w.sample()
		o.Samples = append(o.Samples, fmt.Sprintf("%7v %+v", time.Since(ended), sample))
		if time.Since(ended) <= noticed+simSampleTime {
			o.Backlog = max(o.Backlog, sample.Waiting)
		}
		draining := float64(o.Backlog) / (s.sparePerSecond() * 2 / 3)
		o.Bound = noticed + time.Duration(draining*float64(time.Second)) + 2*time.Minute
		if good++; !sample.isLike(earlier) || w.spooled() > 0 || w.parkedForTheLiving() {
			good, o.Took = 0, time.Since(ended)
		}
	}
	totals, _ := w.totals()
	o.Failed = totals.Failed
	return o
}

// isLike allows for chance in the arrivals, and for the lease, pings and checks, which go on at a low rate.
func (s simSample) isLike(earlier simSample) bool {
	const idleCredits, idleDials = 10 * int(simSampleTime/time.Second), 2
	costsNoMore := func(now, then int) bool { return now <= then*s.Sent/max(earlier.Sent, 1)*11/10+idleCredits }
	if s.Sent < earlier.Sent*3/4 { // a dead entity's sends have ended, and it may have been the cheapest
		costsNoMore = func(now, then int) bool { return now <= then*11/10+idleCredits }
	}
	sending := s.Sent >= earlier.Sent/2 && s.Failed == 0 && s.SentToSecondary == 0
	return sending && s.Latency <= earlier.Latency*3/2 && s.Dials <= earlier.Dials+idleDials &&
		costsNoMore(s.PrimaryCredits, earlier.PrimaryCredits) && costsNoMore(s.SecondaryCredits, earlier.SecondaryCredits)
}
