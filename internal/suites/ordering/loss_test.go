package ordering

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestWithTheSecondaryDownASendOvertakesAndEachEpisodeIsReportedOnce(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent, "full": rig.Full}, func(r *rig.Rig, fault rig.Fault) {
		p := start(r, rig.Options{BacklogQueueCount: 3})
		for episode := 1; episode <= 2; episode++ {
			p.parkDuringDrill("a")
			r.Secondary.Break("", fault)
			p.send("b")
			require.Len(r, p.lost(), episode-1, "b has nothing parked")
			require.LessOrEqual(r, p.send("a"), rig.AttemptTimeout*5/4)
			require.Zero(r, p.send("a", "b", "a"))
			require.Len(r, p.lost(), episode)
			require.Equal(r, p.status().BacklogQueue, p.lost()[episode-1].BacklogQueue)
			require.ErrorContains(r, p.status().Lost, "sent to the primary")

			r.Secondary.Mend("")
			carrier := syphon(r, 3)
			p.awaitReturn(time.Minute)
			require.NoError(r, carrier.Close(r.Ctx))
			p.send("a")
			require.NoError(r, p.status().Lost)
			require.EqualValues(r, episode, p.status().Losses)
		}
	})
}

func TestWhenItsQueueFailsAMessageIsParkedInAnother(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"silent": rig.Silent, "disabled": rig.Disabled, "busy": rig.BusyForTwoSeconds}, func(r *rig.Rig, fault rig.Fault) {
		r.Primary.Break("", rig.Refuse)
		p := start(r, rig.Options{BacklogQueueCount: 2})
		r.Secondary.Break(p.status().BacklogQueue, fault)
		p.send("a", "a")
		require.Len(r, r.Parked(), 2)
		p.requireOneLoss("another backlog queue")
	})
}

func TestAnAttemptThatMayHaveOvertakenIsReportedThoughItsSendFails(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, rig.Options{})
		p.parkDuringDrill("a")
		r.Secondary.Break("", rig.Refuse)
		r.Primary.Break("orders", rig.Fault{LoseAck: true})
		require.Error(r, p.Send(r.Within(3*time.Second), "orders", p.next("a")))
		require.NotEmpty(r, r.Arrived("orders"))
		p.requireOneLoss("sent to the primary")
	})
}

func TestNoLossIsReportedWhileNeitherNamespaceTakesAnything(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"refusing": rig.Refuse, "full": rig.Full}, func(r *rig.Rig, fault rig.Fault) {
		p := start(r, rig.Options{BacklogQueueCount: 3})
		p.parkDuringDrill("a")
		r.Primary.Break("", fault)
		r.Secondary.Break("", fault)
		require.Error(r, r.SendWithin(p.Sender, "orders", 5*time.Second))
		require.Error(r, p.Send(r.Within(5*time.Second), "orders", p.next("a")))
		require.Empty(r, p.lost())
	})
}

func TestAMessageTooLargeToParkOvertakes(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		p := start(r, rig.Options{})
		p.parkDuringDrill("a")
		require.NoError(r, p.Send(r.Ctx, "orders", &rig.Message{SessionID: new("a"), Body: make([]byte, 300<<10)}))
		p.requireOneLoss("too large")
		p.send("a")
		require.Len(r, r.Parked(), 2)
	})
}

func TestWithoutTheListenRightCheckSaysSoAndSendsGoOn(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		require.NoError(r, start(r, rig.Options{}).Check(r.Ctx))
		p := start(r, rig.Options{Secondary: r.FactoryWithRights(r.Secondary, fakebus.Send), SkipProvisioning: true})
		err := p.Check(r.Ctx)
		require.ErrorContains(r, err, "the order of orders cannot be kept")
		require.ErrorContains(r, err, "Listen")
		require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		p.parkDuringDrill("a")
		require.Zero(r, p.send("a", "a"))
		require.Len(r, r.Arrived("orders"), 2)
		p.requireOneLoss("cannot see what is parked")
	})
}

func TestAPartitionedBacklogQueueIsReported(t *testing.T) {
	for name, fromZero := range map[string]bool{"by its sequence numbers": false, "by its settings": true} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, nil, &fakebus.Options{PartitionsFromZero: fromZero}, func(r *rig.Rig) {
				r.Secondary.CreateQueue(rig.FirstQueue, rig.SoundQueue(func(o *fakebus.QueueOptions) { o.Partitioned = true }))
				p := start(r, rig.Options{SkipProvisioning: !fromZero})
				p.send("a")
				require.Empty(r, p.lost())
				p.parkDuringDrill("a", "a")
				p.requireOneLoss("partitioned")
				p.send("a")
				p.parkDuringDrill("a")
				require.Len(r, r.Arrived("orders"), 2)
				p.requireOneLoss("partitioned")
				require.ErrorContains(r, p.Check(r.Ctx), "partitioned")
			})
		})
	}
}

func TestAQueueThatCouldLoseAMessageIsNotUsedForTheSakeOfOrder(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DefaultTTL: time.Hour})
		p := start(r, rig.Options{BacklogQueueCount: 2})
		require.Equal(r, rig.FirstQueue, p.status().BacklogQueue)
		require.ErrorContains(r, p.Check(r.Ctx), "the order of orders cannot be kept")
		p.parkDuringDrill("a")
		require.Equal(r, []string{rig.SecondQueue}, r.QueuesInUse())
		p.requireOneLoss("DefaultMessageTimeToLive")
	})
}

func TestADeadLetterIsALossOfOrderAndItsKeyGoesOn(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, rig.Options{})
		carrier := start(r, rig.Options{EnableSyphon: true, Syphon: rig.SyphonOptions{AllowedEntities: []string{"orders"}, DeductBacklogTime: true}})
		for episode := 1; episode <= 2; episode++ {
			r.Primary.Break("", rig.Refuse)
			for range 2 {
				require.NoError(r, p.Send(r.Ctx, "orders", &rig.Message{SessionID: new("a"), TimeToLive: new(time.Second)}))
			}
			p.send("a")
			rig.Pass(time.Minute)
			r.Primary.Mend("")
			p.awaitReturn(time.Minute)
			require.Len(r, r.Arrived("orders"), episode)
			require.Len(r, carrier.lost(), episode)
			require.ErrorContains(r, carrier.status().Lost, "dead-lettered")
		}
	})
}

func TestASyphonWithoutALeaseReportsWhenItPassesLockedMessages(t *testing.T) {
	rig.Cases(t, map[string]bool{"alone": false, "after a crash": true}, func(r *rig.Rig, crashed bool) {
		p := start(r, rig.Options{})
		for range 400 {
			p.parkDuringDrill("a")
		}
		r.Latency(20 * time.Millisecond)
		options := rig.Options{EnableSyphon: true, SkipProvisioning: true, Syphon: rig.SyphonOptions{MaxRate: 50}}
		if crashed {
			first := start(r, options)
			awaitDrain(first.Sender)
			crash(first.Sender)
		}
		carrier := start(r, options)
		r.Drained()
		_, overtaken := audit(r)
		require.Equal(r, crashed, overtaken > 0)
		if crashed {
			carrier.requireOneLoss("no lease")
		} else {
			require.Empty(r, carrier.lost())
		}
	})
}

func TestASyphonThatCannotPeekReportsWhenItPassesDeferredMessages(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p, carrier := start(r, rig.Options{}), start(r, rig.Options{EnableSyphon: true})
		r.Fill("dead", 100) // beyond which a stuck peek never sees
		r.Primary.Break("orders", rig.Disabled)
		p.send("a")
		rig.Pass(10 * time.Second)
		require.GreaterOrEqual(r, r.Secondary.Counts("").Deferred, 101)
		r.Secondary.SetManners(fakebus.Manners{StuckPeeks: true})
		r.Primary.Mend("orders")
		rig.Pass(10 * time.Second)
		require.Empty(r, carrier.lost())
		p.parkDuringDrill("a")
		rig.Pass(10 * time.Second)
		r.Secondary.SetManners(fakebus.Manners{})
		r.AwaitArrivals("orders", 2)
		_, overtaken := audit(r)
		require.Positive(r, overtaken)
		carrier.requireOneLoss("a peek does not advance")
	})
}

func TestBadListsOfOrderedEntitiesAreRefused(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		_, err := r.TryPair(r.Factory(r.Primary), rig.Options{OrderedEntities: []string{"/Orders"}, StandbyEntities: []string{"orders"}})
		require.ErrorContains(r, err, "in both OrderedEntities and StandbyEntities: a standby's messages never reach the primary")
		_, err = r.TryPair(r.Factory(r.Primary), rig.Options{OrderedEntities: []string{"orders", ""}})
		require.ErrorContains(r, err, "entry 1 of OrderedEntities")
		_, err = r.TryPair(r.Factory(r.Primary), rig.Options{OrderAcrossProcesses: true})
		require.ErrorContains(r, err, "OrderAcrossProcesses is set, but OrderedEntities names no")
		require.Len(r, r.Pair(rig.Options{OrderedEntities: []string{"orders", "/ORDERS"}}).Status().Ordered, 1)
	})
}

func TestTheRestOfABatchThatPassesItsParkedPartIsReported(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		p := start(r, rig.Options{})
		orders := r.Entity(p.Sender, "orders")
		batch, err := orders.NewMessageBatch(r.Ctx, nil)
		require.NoError(r, err)
		var last *rig.Message
		for range 2 { // which the secondary takes one at a time
			last = p.next("a")
			last.Body = fmt.Appendf(last.Body, "%*s", 200<<10, "")
			require.NoError(r, batch.AddMessage(last, nil))
		}
		r.Secondary.Break("", rig.Fault{Error: rig.InternalError.Error, Match: rig.HasBody(string(last.Body))})
		r.Primary.Break("", rig.Refuse)
		time.AfterFunc(3*time.Second, func() { r.Primary.Mend("") })
		require.NoError(r, orders.SendMessageBatch(r.Ctx, batch, nil))
		require.Len(r, r.Parked(), 1)
		require.Len(r, r.Arrived("orders"), 1)
		p.requireOneLoss("sent to the primary")
	})
}

func TestImpatientCallersSoonStopWaitingForASilentQueue(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, rig.Options{BacklogQueueCount: 3})
		p.parkDuringDrill("a")
		r.Secondary.Break(p.status().BacklogQueue, rig.Fault{LoseAck: true}) // so peeks go on working
		send := func() { require.NoError(r, p.Send(r.Within(4*time.Second), "orders", p.next("a"))) }
		for begun := time.Now(); time.Since(begun) <= rig.AttemptTimeout; rig.Pass(time.Second) {
			require.LessOrEqual(r, rig.Took(send), 2*time.Second)
		}
		require.Zero(r, rig.Took(send))
		p.requireOneLoss("sent to the primary")
	})
}

func TestWithoutTheListenRightAnEntityReturnsToItsQueueAfterAFailure(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		own := start(r, rig.Options{BacklogQueueCount: 2}).status().BacklogQueue
		p := start(r, rig.Options{BacklogQueueCount: 2, Secondary: r.FactoryWithRights(r.Secondary, fakebus.Send), SkipProvisioning: true})
		r.Secondary.Break(own, rig.Full)
		p.parkDuringDrill("a")
		r.Secondary.Mend(own)
		p.parkDuringDrill("a")
		require.Equal(r, 1, r.Secondary.Depth(own))
	})
}
