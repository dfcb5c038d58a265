package ordering

import (
	"cmp"
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestOrderHoldsThroughEachFaultOfThePrimary(t *testing.T) {
	faults := map[string]rig.Fault{
		"silent": rig.OnSend(rig.Silent), "answers are lost": {LoseAck: true}, "disabled": rig.Disabled, "throttling": rig.BusyForTwoSeconds,
	}
	for name, options := range map[string]rig.Options{
		"by default":        {},
		"with ParkAfter":    {ParkAfter: 300 * time.Millisecond, FailoverInterval: 5 * time.Second},
		"without any pings": {ProbeWithoutPings: true},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, faults, func(r *rig.Rig, fault rig.Fault) {
				r.Latency(4 * time.Millisecond)
				syphon(r, 1)
				p := start(r, options)
				stop := p.keepSending(2, "a", "-")
				rig.Pass(time.Second)
				r.Primary.Break("orders", fault)
				rig.Pass(15 * time.Second)
				r.Primary.Mend("orders")
				rig.Pass(30 * time.Second)
				require.False(r, p.status().Following)
				r.RequireState(p.Sender, "orders", pairedns.StateHealthy)
				stop()
				p.requireOrder()
			})
		})
	}
}

func TestAnAbandonedAttemptThatLandsLateIsOnlyADuplicate(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		syphon(r, 1)
		p := start(r, rig.Options{ParkAfter: 100 * time.Millisecond})
		p.send("a")
		r.Primary.SetLatency(4 * time.Second)
		p.send("a")
		r.Primary.SetLatency(0)
		p.send("a", "a")
		rig.Pass(time.Minute)
		require.Len(r, r.Arrived("orders"), 5)
		p.requireOrder()
	})
}

func TestOrderOutlastsAMishapOfTheBacklogQueue(t *testing.T) {
	rig.Cases(t, map[string]func(*fakebus.Namespace){
		"a lost answer": func(ns *fakebus.Namespace) { ns.Break("", rig.Fault{LoseAck: true, Times: 1}) },
		"a passing error": func(ns *fakebus.Namespace) {
			ns.Break("", rig.Fault{Error: rig.InternalError.Error, Match: rig.HasBody("a 000002"), Times: 1})
		},
		"a dead connection": (*fakebus.Namespace).FreezeConnections,
		"a lost connection": (*fakebus.Namespace).DropConnections,
		"ten seconds of throttling": func(ns *fakebus.Namespace) {
			ns.Break("", rig.BusyForTwoSeconds)
			time.AfterFunc(9*time.Second, func() { ns.Mend("") })
		},
	}, func(r *rig.Rig, mishap func(*fakebus.Namespace)) {
		p := start(r, rig.Options{BacklogQueueCount: 3})
		p.parkDuringDrill("a")
		mishap(r.Secondary)
		p.send("a", "a")
		require.Len(r, r.QueuesInUse(), 1)
		syphon(r, 3)
		p.requireOrder()
	})
}

func TestABatchFollowsIfAnyOfItsKeysDoesAndThenAllOfThemDo(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, rig.Options{})
		p.parkDuringDrill("a")
		orders := r.Entity(p.Sender, "orders")
		for _, sessions := range [][]string{{"b", "c"}, {"b", "a", "-"}} {
			batch, err := orders.NewMessageBatch(r.Ctx, nil)
			require.NoError(r, err)
			for _, session := range sessions {
				require.NoError(r, batch.AddMessage(p.next(session), nil))
			}
			require.NoError(r, orders.SendMessageBatch(r.Ctx, batch, nil))
		}
		p.send("b", "-", "c")
		require.Equal(r, []string{"b 000002", "c 000003", "c 000009"}, r.Arrived("orders"))
		syphon(r, 1)
		p.requireOrder()
	})
}

func TestAPartitionKeyIsAKeyAndAScheduledMessageIsExempt(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, rig.Options{})
		send := func(body, key string, at *time.Time) {
			require.NoError(r, p.Send(r.Ctx, "/ORDERS", &rig.Message{Body: []byte(body), PartitionKey: &key, ScheduledEnqueueTime: at}))
		}
		require.NoError(r, p.FailOver("orders"))
		send("parked", "a", nil)
		send("scheduled and parked", "b", new(time.Now()))
		require.NoError(r, p.FailBack("orders"))
		send("follows", "a", nil)
		send("scheduled", "a", new(time.Now()))
		send("follows nothing", "b", nil)
		require.Equal(r, []string{"scheduled", "follows nothing"}, r.Arrived("orders"))
		require.Empty(r, p.lost())
	})
}

func TestAMessageThatFailsAloneHoldsUpItsKeyAndNoOther(t *testing.T) {
	rig.Cases(t, map[string]string{"in a session": "a", "with no key": "-"}, func(r *rig.Rig, session string) {
		p := start(r, rig.Options{})
		p.parkDuringDrill(session, session, "b")
		r.Primary.Break("orders", rig.Fault{Error: rig.InternalError.Error, Match: rig.HasBody(session + " 000001")})
		syphon(r, 1)
		rig.Pass(20 * time.Second)
		require.Positive(r, r.Secondary.Counts("").Deferred)
		require.Equal(r, 1, p.status().Keys)
		p.send(session, "b")
		require.Equal(r, []string{"b 000003", "b 000005"}, r.Arrived("orders"))
		r.Primary.Mend("orders")
		p.requireOrder()
	})
}

func TestOrderHoldsWhenTheSyphonIsReplacedInMidDrain(t *testing.T) {
	rig.Cases(t, map[string]func(*pairedns.Sender){
		"it crashes":              crash,
		"it hands over its lease": func(s *pairedns.Sender) { _ = s.Close(context.Background()) },
	}, func(r *rig.Rig, end func(*pairedns.Sender)) {
		r.Latency(20 * time.Millisecond)
		p := start(r, rig.Options{})
		for range 200 {
			p.parkDuringDrill("a", "b")
		}
		stop := p.keepSending(2, "a", "b")
		first := syphon(r, 1)
		awaitDrain(first)
		r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true})
		require.Positive(r, first.Status().Syphon.Held)
		end(first)
		rig.Pass(150 * time.Second)
		require.False(r, p.status().Following)
		stop()
		p.requireOrder()
	})
}

func TestAHoldIsShortAndLeavesTheSendHalfOfItsTime(t *testing.T) {
	type limits struct{ parkAfter, deadline, hold time.Duration }
	rig.Cases(t, map[string]limits{
		"by default":      {0, time.Hour, time.Second},
		"with ParkAfter":  {600 * time.Millisecond, time.Hour, 300 * time.Millisecond},
		"with a deadline": {0, 400 * time.Millisecond, 200 * time.Millisecond},
	}, func(r *rig.Rig, l limits) {
		// The syphon is seen to keep up with another entity, while it cannot deliver this one's message.
		r.Primary.Break("orders", rig.Fault{Error: rig.InternalError.Error, Match: rig.HasBody("a 000001")})
		p, other := start(r, rig.Options{ParkAfter: l.parkAfter}), r.Pair(rig.Options{BacklogQueueCount: 1})
		require.NoError(r, other.FailOver("invoices"))
		p.parkDuringDrill("a")
		syphon(r, 1)
		var longest time.Duration
		for range 100 {
			r.Send(other, "invoices", "passes through")
			longest = max(longest, rig.Took(func() { require.NoError(r, p.Send(r.Within(l.deadline), "orders", p.next("a"))) }))
			rig.Pass(100 * time.Millisecond)
		}
		require.Equal(r, l.hold, longest)
		r.Primary.Mend("orders")
		p.requireOrder()
	})
}

func TestKeysReturnUnderTrafficThatNeverPauses(t *testing.T) {
	type traffic struct {
		roundTrip           time.Duration
		sessions, perSecond int
	}
	// The syphon drains 100 a second.
	rig.Cases(t, map[string]traffic{
		"one session at 80%":          {2 * time.Millisecond, 1, 80},
		"eighty sessions at 80%":      {2 * time.Millisecond, 80, 1},
		"distant namespaces, at 80%":  {150 * time.Millisecond, 16, 5},
		"one distant session, no gap": {150 * time.Millisecond, 1, 1000},
	}, func(r *rig.Rig, load traffic) {
		r.Latency(load.roundTrip)
		r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, Syphon: rig.SyphonOptions{MaxRate: 100}})
		p := start(r, rig.Options{})
		require.NoError(r, p.FailOver("orders"))
		stop := p.keepSending(load.perSecond, sessions(load.sessions)...)
		rig.Pass(3 * time.Second)
		require.NoError(r, p.FailBack("orders"))
		p.awaitReturn(30 * time.Second)
		stop()
		p.requireOrder()
	})
}

func TestOrderHoldsOverASlowLink(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Latency(50 * time.Millisecond)
		r.Secondary.SetNetwork(fakebus.Network{Upload: 100 << 10, Download: 100 << 10})
		p := start(r, rig.Options{})
		require.NoError(r, p.FailOver("orders"))
		for i := range 40 {
			if i == 10 {
				require.NoError(r, p.FailBack("orders"))
				syphon(r, 1)
			}
			m := p.next("a")
			m.Body = fmt.Appendf(m.Body, "%*s", 100<<10, "")
			require.NoError(r, p.Send(r.Ctx, "orders", m))
			rig.Pass(3 * time.Second)
		}
		require.False(r, p.status().Following)
		p.requireOrder()
	})
}

func TestAnotherMessageThatLeavesTheBacklogDoesNotReleaseAKey(t *testing.T) {
	rig.Cases(t, map[string]rig.Message{
		"a scheduled one with no key": {ScheduledEnqueueTime: new(time.Now())},
		"one that has expired":        {SessionID: new("a"), TimeToLive: new(time.Second)},
	}, func(r *rig.Rig, second rig.Message) {
		session := *cmp.Or(second.SessionID, new("-"))
		r.Primary.Break("orders", rig.Fault{Error: rig.InternalError.Error, Match: rig.HasBody(session + " 000001")})
		p := start(r, rig.Options{})
		require.NoError(r, p.FailOver("orders"))
		r.Fill("invoices", 1)
		p.send(session)
		second.Body = []byte("second")
		require.NoError(r, p.Send(r.Ctx, "orders", &second))
		require.NoError(r, p.FailBack("orders"))
		r.Fill("invoices", 1)
		p = restart(p)
		rig.Pass(10 * time.Second)
		r.Syphon(rig.SyphonOptions{DeductBacklogTime: true})
		rig.Pass(20 * time.Second)
		p.send(session)
		r.Primary.Mend("orders")
		r.Drained()
		_, overtaken := audit(r)
		require.Zero(r, overtaken)
		require.Equal(r, second.TimeToLive != nil, r.Reasons()["second"] == "ExpiredInBacklog")
	})
}

func TestACallerThatGivesUpOnASlowSecondaryCostsNoOtherItsOrder(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, rig.Options{BacklogQueueCount: 3})
		p.parkDuringDrill("a")
		r.Secondary.SetLatency(2 * time.Second)
		ctx, cancel := context.WithCancel(r.Ctx)
		time.AfterFunc(1500*time.Millisecond, cancel)
		require.ErrorIs(r, p.Send(ctx, "orders", p.next("a")), context.Canceled)
		p.send("a")
		r.Secondary.SetLatency(0)
		syphon(r, 3)
		p.requireOrder()
	})
}

func TestAThrottledQueueIsAskedAgainBeforeAnyOther(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.Break("", rig.Refuse)
		p := start(r, rig.Options{BacklogQueueCount: 2})
		own := p.status().BacklogQueue
		r.Secondary.Break(own, rig.BusyForTwoSeconds)
		time.AfterFunc(25*time.Second, func() { r.Secondary.Mend(own) })
		p.send("a")
		require.Equal(r, []string{own}, r.QueuesInUse())
		require.Empty(r, p.lost())
	})
}
