package ordering

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var fullSize = flag.Bool("full", false, "run the fleets at 100 sends a second, through an outage of 30 s")

var (
	across   = rig.Options{OrderAcrossProcesses: true}
	bothWays = map[string]rig.Options{"in one process": {}, "across processes": across}
)

// A fleet is replicas behind a load balancer. Each step of a session goes to one of them at random,
// once the step before it has returned.
type fleet struct {
	r        *rig.Rig
	options  rig.Options
	replicas []atomic.Pointer[process]
	retired  []*process
	sessions int
	longest  atomic.Int64 // send, in nanoseconds
}

const steps = 4 // of a session

func startFleet(r *rig.Rig, size int, o rig.Options) *fleet {
	f := &fleet{r: r, options: o, replicas: make([]atomic.Pointer[process], size)}
	for i := range f.replicas {
		f.replicas[i].Store(start(r, o))
		rig.Pass(137 * time.Millisecond) // so that their pings are out of step
	}
	return f
}

// serve begins sessions at random times, for so many sends a second, until stop is called.
func (f *fleet) serve(perSecond int) (stop func()) {
	ctx, cancel := context.WithCancel(f.r.Ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for dice := rand.New(rand.NewPCG(1, 0)); ctx.Err() == nil; f.sessions++ {
			time.Sleep(time.Duration(dice.ExpFloat64() * steps * float64(time.Second) / float64(perSecond)))
			number := f.sessions
			running.Go(func() { f.runSession(number) })
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	f.r.Cleanup(stop)
	return stop
}

func (f *fleet) runSession(number int) {
	dice, session := rand.New(rand.NewPCG(2, uint64(number))), fmt.Sprint("s", number)
	for step := range steps {
		m := &rig.Message{SessionID: &session, Body: fmt.Append(nil, session, " ", step)}
		p := f.replicas[dice.IntN(len(f.replicas))].Load()
		took := int64(rig.Took(func() { assert.NoError(f.r, p.Send(context.Background(), "orders", m)) }))
		for longest := f.longest.Load(); took > longest && !f.longest.CompareAndSwap(longest, took); {
			longest = f.longest.Load()
		}
		time.Sleep(time.Duration(dice.IntN(300)) * time.Millisecond)
	}
}

// deploy replaces one replica after another, over so much time.
func (f *fleet) deploy(over time.Duration) {
	for i := range f.replicas {
		old := f.replicas[i].Swap(start(f.r, f.options))
		time.Sleep(over / time.Duration(len(f.replicas)))
		require.NoError(f.r, old.Close(f.r.Ctx))
		f.retired = append(f.retired, old)
	}
}

func (f *fleet) requireOrder() {
	f.r.Helper()
	arrived, overtaken := audit(f.r)
	f.r.Logf("%d sessions, %d messages overtaken, longest send %s", f.sessions, overtaken, time.Duration(f.longest.Load()))
	require.Zero(f.r, overtaken)
	require.Equal(f.r, steps*f.sessions, arrived)
	for i := range f.replicas {
		f.retired = append(f.retired, f.replicas[i].Load())
	}
	for _, p := range f.retired {
		require.Empty(f.r, p.lost())
	}
}

// peekRate is the credits a second that peeks take while something happens. An empty page costs one.
func peekRate(r *rig.Rig, during func()) float64 {
	onPeeks := func() int {
		counts := r.Secondary.Counts("")
		return r.Secondary.CreditsSpent() - counts.Sent - counts.Delivered
	}
	before := onPeeks()
	took := rig.Took(during)
	return float64(onPeeks()-before) / took.Seconds()
}

func TestSessionsKeepTheirOrderBehindALoadBalancer(t *testing.T) {
	perSecond, outage, calm := 30, 6*time.Second, 8*time.Second
	if *fullSize {
		perSecond, outage, calm = 100, 30*time.Second, 30*time.Second
	}
	cutOff := func(f *fleet) {
		f.r.Primary.Break("", rig.Refuse)
		time.AfterFunc(outage, func() { f.r.Primary.Mend("") })
	}
	type scenario struct {
		replicas int
		trouble  func(*fleet)
	}
	for name, s := range map[string]scenario{
		"three replicas":  {3, func(f *fleet) { cutOff(f); time.Sleep(outage) }},
		"twenty replicas": {20, func(f *fleet) { cutOff(f); time.Sleep(outage) }},
		"a rolling restart": {5, func(f *fleet) {
			cutOff(f)
			time.Sleep(outage / 2)
			f.deploy(outage)
		}},
		"one replica sees trouble": {20, func(f *fleet) {
			require.NoError(f.r, f.replicas[0].Load().FailOver("orders"))
			time.Sleep(outage)
			require.NoError(f.r, f.replicas[0].Load().FailBack("orders"))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
				r.Latency(20 * time.Millisecond)
				syphon(r, 1)
				f := startFleet(r, s.replicas, rig.Options{OrderAcrossProcesses: true, PingPrimaryInterval: 3 * time.Second})
				stop := f.serve(perSecond)
				healthy := peekRate(r, func() { time.Sleep(outage / 3) })
				troubled := peekRate(r, func() { s.trouble(f) })
				recovering := peekRate(r, func() { time.Sleep(calm) })
				r.Logf("credits a second on peeks: %.0f healthy, %.0f in trouble, %.0f afterwards", healthy, troubled, recovering)

				parked := r.Secondary.Counts("").Sent
				time.Sleep(outage / 3)
				stop()
				require.Positive(r, parked)
				require.Equal(r, parked, r.Secondary.Counts("").Sent, "the fleet has left the backlog under steady traffic")
				require.Empty(r, r.Parked())
				f.requireOrder()
				require.Less(r, max(healthy, troubled, recovering), 250.0)
			})
		})
	}
}

func TestAFleetLeavesABacklogThatItsTrafficNeverLetsRunEmpty(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"nearby": 2 * time.Millisecond, "distant": 150 * time.Millisecond}, func(r *rig.Rig, roundTrip time.Duration) {
		r.Latency(roundTrip)
		r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, PingPrimaryInterval: time.Second, Syphon: rig.SyphonOptions{MaxRate: 60}})
		f := startFleet(r, 5, across)
		stop := f.serve(48)
		for _, change := range []func(*pairedns.Sender, string) error{(*pairedns.Sender).FailOver, (*pairedns.Sender).FailBack} {
			time.Sleep(2 * time.Second)
			for i := range f.replicas {
				require.NoError(r, change(f.replicas[i].Load().Sender, "orders"))
			}
		}
		for i := range f.replicas {
			f.replicas[i].Load().awaitReturn(time.Minute)
		}
		time.Sleep(2 * time.Second)
		parked := r.Secondary.Counts("").Sent
		time.Sleep(2 * time.Second)
		stop()
		require.Equal(r, parked, r.Secondary.Counts("").Sent)
		f.requireOrder()
	})
}

func TestAFleetLeavesTheBacklogUnderSteadyTraffic(t *testing.T) {
	type setting struct {
		entities             []string
		roundTrip, parkAfter time.Duration
	}
	rig.Cases(t, map[string]setting{
		"two entities share the queue": {[]string{"orders", "invoices"}, 100 * time.Millisecond, 0},
		"ParkAfter shortens the holds": {[]string{"orders"}, 20 * time.Millisecond, 500 * time.Millisecond},
	}, func(r *rig.Rig, s setting) {
		r.Latency(s.roundTrip)
		syphon(r, 1)
		replicas := r.Replicas(3, rig.Options{OrderAcrossProcesses: true, OrderedEntities: s.entities, BacklogQueueCount: 1, ParkAfter: s.parkAfter})
		ctx, stop := context.WithCancel(r.Ctx)
		var sending sync.WaitGroup
		defer sending.Wait()
		defer stop()
		sending.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				m := &rig.Message{SessionID: new(fmt.Sprint(i % 23))}
				sending.Go(func() { assert.NoError(r, replicas[i%3].Send(r.Ctx, s.entities[i%len(s.entities)], m)) })
				time.Sleep(17 * time.Millisecond)
			}
		})
		for _, change := range []func(*pairedns.Sender, string) error{(*pairedns.Sender).FailOver, (*pairedns.Sender).FailBack} {
			time.Sleep(3 * time.Second)
			for _, replica := range replicas {
				for _, entity := range s.entities {
					require.NoError(r, change(replica, entity))
				}
			}
		}
		for range 15 {
			parked := r.Secondary.Counts("").Sent
			require.Positive(r, parked)
			if time.Sleep(2 * time.Second); r.Secondary.Counts("").Sent == parked {
				return
			}
		}
		r.Fatal("sends are still being parked")
	})
}

func TestAnEntityLeavesAQueueInWhichAnotherOrderedOneIsStuck(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.Break("invoices", rig.Disabled)
		s := r.Pair(rig.Options{OrderAcrossProcesses: true, OrderedEntities: []string{"orders", "invoices"}, BacklogQueueCount: 1})
		require.NoError(r, s.FailOver("invoices"))
		require.NoError(r, s.FailOver("orders"))
		for _, body := range rig.Numbered("m", 5) {
			r.Send(s, "invoices", body)
			r.Send(s, "orders", body)
		}
		require.NoError(r, s.FailBack("orders"))
		syphon(r, 1)
		rig.Pass(30 * time.Second)
		require.False(r, s.Status().Ordered[0].Following)
		require.True(r, s.Status().Ordered[1].Following)
		require.Equal(r, rig.Numbered("m", 5), r.Arrived("orders"))
	})
}

func TestAnEmptyPagePastAnEntitysMessagesSaysNothingOfThatEntity(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Latency(20 * time.Millisecond)
		s := r.Pair(rig.Options{OrderAcrossProcesses: true, OrderedEntities: []string{"orders", "invoices"}, BacklogQueueCount: 1})
		r.Fill("invoices", 1)
		held := rig.Later(func() error { return s.Send(r.Ctx, "invoices", rig.Text("later")) })
		r.Send(s, "orders", rig.Numbered("m", 10)...) // each of which asks what lies after the parked message
		require.NoError(r, held())
		require.Len(r, r.Arrived("orders"), 10)
		require.Empty(r, r.Arrived("invoices"))
	})
}

func TestAnIdleReplicaNeedsNoDialToAskADistantSecondary(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig){
		"idle for long": func(*rig.Rig) { rig.Pass(70 * time.Minute) },
		"its connection was cut": func(r *rig.Rig) {
			r.Secondary.Break("", rig.Refuse)
			rig.Pass(time.Second)
			r.Secondary.Mend("")
			rig.Pass(70 * time.Second)
		},
	}, func(r *rig.Rig, idle func(*rig.Rig)) {
		r.Latency(150 * time.Millisecond)
		p := start(r, rig.Options{OrderAcrossProcesses: true, CheckInterval: -1})
		p.send("a")
		idle(r)
		r.Fill("orders", 1)
		p.send("-")
		require.Len(r, r.Parked(), 2)
		require.Empty(r, p.lost())
	})
}

func TestAHealthySendAsksInOneRoundTripWhichConcurrentSendsShare(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		const roundTrip = 20 * time.Millisecond
		r.Latency(roundTrip)
		p := start(r, rig.Options{OrderAcrossProcesses: true, CheckInterval: -1})
		p.send("a")
		rig.Pass(time.Second)
		require.Less(r, peekRate(r, func() { rig.Pass(4*time.Minute + 30*time.Second) }), 0.05, "an idle replica asks once a minute")
		before := r.Secondary.Counts("")
		require.Equal(r, 2*roundTrip, p.send("a"))

		var sending sync.WaitGroup
		for _, session := range sessions(64) {
			sending.Go(func() { assert.LessOrEqual(r, p.send(session), 3*roundTrip) })
		}
		sending.Wait()
		require.LessOrEqual(r, r.Secondary.Counts("").Peeks-before.Peeks, 6)
		require.Equal(r, before.Dials, r.Secondary.Counts("").Dials)
		p.requireOrderSoFar()
	})
}

func TestSendsThatReturnTogetherShareTheirNextPeek(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		const roundTrip, each = 20 * time.Millisecond, 10
		r.Latency(roundTrip)
		p := start(r, across)
		p.send("a")
		var sending sync.WaitGroup
		for i, session := range sessions(8) {
			sending.Go(func() {
				var last time.Duration
				for range each {
					time.Sleep(time.Duration(i) * time.Microsecond)
					last = p.send(session)
				}
				assert.Less(r, last, 5*roundTrip/2, "it has waited for another's peek as well as its own")
			})
		}
		sending.Wait()
		p.requireOrderSoFar()
	})
}

func TestAnAnswerToAQuestionThatWasAskedBeforeASendBeganDoesNotServeIt(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, across)
		p.send("b")
		r.Secondary.SetLatency(400 * time.Millisecond)
		earlier := rig.Later(func() error { return p.Send(r.Ctx, "orders", p.next("b")) })
		rig.Pass(300 * time.Millisecond) // the empty page is on its way back
		r.Fill("orders", 1)
		p.send("-")
		require.NoError(r, earlier())
		require.Len(r, r.Parked(), 2)
	})
}

func TestWithALongBacklogASendIsParkedWithoutAHold(t *testing.T) {
	rig.BubbleWith(t, nil, rig.StandardTier, func(r *rig.Rig) {
		const roundTrip, parking = 2 * time.Millisecond, 100 * time.Millisecond
		r.Latency(roundTrip)
		p := start(r, across)
		r.Fill("orders", 2000)
		r.Syphon(rig.SyphonOptions{MaxRate: 20})
		rig.Pass(5 * time.Second)
		for range 20 {
			require.Less(r, p.send("-"), parking+20*roundTrip)
		}
		require.True(r, p.status().Following)
		require.NotContains(r, r.Arrived("orders"), "- 000001")
		require.Empty(r, p.lost())
	})
}

func TestOnlyTheFirstSendIsHeldForABacklogThatDoesNotMove(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, across)
		r.Fill("orders", 1)
		require.LessOrEqual(r, p.send("-"), 1100*time.Millisecond)
		rig.Pass(time.Second)
		require.Equal(r, 100*time.Millisecond, p.send("-", "-", "-"))
		require.Empty(r, r.Arrived("orders"))
	})
}

func TestWithoutAnAnswerSendsGoToThePrimaryAndOnlyTheFirstWaits(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig){
		"refusing":   func(r *rig.Rig) { r.Secondary.Break("", rig.Refuse) },
		"silent":     func(r *rig.Rig) { r.Secondary.Break("", rig.Silent) },
		"throttling": func(r *rig.Rig) { r.Secondary.Break("", rig.BusyForTwoSeconds) },
		"slow":       func(r *rig.Rig) { r.Secondary.SetLatency(1500 * time.Millisecond) },
	}, func(r *rig.Rig, trouble func(*rig.Rig)) {
		p := start(r, across)
		for episode := 1; episode <= 2; episode++ {
			trouble(r)
			require.LessOrEqual(r, p.send("a"), time.Second)
			for range 100 {
				require.Zero(r, p.send("a"))
				rig.Pass(300 * time.Millisecond)
			}
			require.Len(r, p.lost(), episode)
			require.ErrorContains(r, p.status().Lost, "cannot see what is parked")

			r.Secondary.Mend("")
			r.Secondary.SetLatency(0)
			rig.Pass(20 * time.Second)
			p.send("a")
			require.NoError(r, p.status().Lost)
		}
		require.Len(r, r.Arrived("orders"), p.sent)
	})
}

func TestAReplicaReadsPastAnotherEntitysMessagesOnceAndSlowly(t *testing.T) {
	rig.BubbleWith(t, nil, rig.StandardTier, func(r *rig.Rig) {
		p := start(r, across)
		r.Fill("dead", 10)
		p.send("a")
		require.Len(r, r.Arrived("orders"), 1, "a few are read at once")

		r.Fill("dead", 500)
		require.Less(r, peekRate(r, func() {
			p.send("a")
			rig.Pass(30 * time.Second)
		}), 10.0)
		require.Len(r, r.Parked(), 511, "what has not been read may hide anything")
		syphon(r, 1)
		p.awaitReturn(3 * time.Minute)

		before := r.Secondary.Counts("").Peeked
		p.send("a", "a")
		require.LessOrEqual(r, r.Secondary.Counts("").Peeked-before, 1)
		p.requireOrderSoFar()
	})
}

func TestAReplicaNoticesThatItsQueueHasBeenCreatedAgain(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, across)
		r.Fill("dead", 10)
		p.send("a")
		r.Secondary.Delete(rig.FirstQueue)
		rig.Pass(2 * time.Second)
		other := start(r, across)
		other.sent = p.sent
		other.parkDuringDrill("a")
		p.sent = other.sent
		p.send("a")
		syphon(r, 1)
		p.requireOrder()
	})
}

func TestAParkedSendThatCannotWaitForPeeksToShowItIsReported(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, across)
		require.NoError(r, p.FailOver("orders"))
		require.NoError(r, r.SendWithin(p.Sender, "orders", time.Second))
		require.Empty(r, p.lost())
		require.Equal(r, 50*time.Millisecond, rig.Took(func() { require.NoError(r, r.SendWithin(p.Sender, "orders", 50*time.Millisecond)) }))
		p.requireOneLoss("before other processes")
	})
}
