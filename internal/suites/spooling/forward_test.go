package spooling

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// outage starts a service, takes both namespaces down, and spools messages for "orders".
func outage(r *rig.Rig, o rig.Options, bodies ...string) *service {
	s := start(r, o)
	breakBoth(r, rig.Refuse)
	s.send("orders", bodies...)
	return s
}

func TestAForwardedMessageIsWhatADirectSendWouldHaveBeen(t *testing.T) {
	rig.Cases(t, map[string]bool{"to the primary": false, "by the backlog": true}, func(r *rig.Rig, parked bool) {
		var given any
		s := start(r, rig.Options{EnableSyphon: true, Hooks: pairedns.Hooks{
			Forwarded: func(_ string, m *rig.Annotated, _ pairedns.Route, _, _, _ time.Time) { given = m.Properties.MessageID },
		}})
		send := func(entity string) {
			sender := r.Entity(s.Sender, entity)
			require.NoError(r, sender.SendMessage(r.Ctx, rig.FullMessage(), nil))
			require.NoError(r, sender.SendAMQPAnnotatedMessage(r.Ctx, rig.FullAnnotatedMessage(), nil))
			withoutID := &rig.Annotated{Header: rig.FullAnnotatedMessage().Header, Body: rig.AnnotatedBody{Value: amqp.Symbol("value")}}
			require.NoError(r, sender.SendAMQPAnnotatedMessage(r.Ctx, withoutID, nil))
		}
		send("invoices")
		breakBoth(r, rig.Refuse)
		send("orders")
		if parked {
			r.Secondary.Mend("")
			s.emptied()
		}
		mendBoth(r)
		s.emptied()
		r.Drained()
		want, got := r.AsSent("invoices"), r.AsSent("orders")
		want[2].Properties.MessageID = given
		require.Equal(r, want, got)
	})
}

func TestALostAcknowledgementBringsACopyWithTheSameMessageID(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := start(r, rig.Options{ParkAfter: parkAfter})
		r.Secondary.Break("", rig.Refuse)
		r.Primary.Break("orders", rig.Fault{LoseAck: true, Times: 2})
		s.send("orders", "thrice")
		s.emptied()
		copies := slices.DeleteFunc(r.Primary.Messages("orders"), func(m *amqp.Message) bool { return len(m.GetData()) == 0 })
		require.Len(r, copies, 3)
		require.Equal(r, copies[0].Properties.MessageID, copies[2].Properties.MessageID)
	})
}

func TestANewProcessEmptiesTheSpoolWithNoSend(t *testing.T) {
	rig.Cases(t, map[string]bool{"started after the outage": true, "started during it": false}, func(r *rig.Rig, mended bool) {
		bodies := rig.Numbered("left", 50)
		first := outage(r, rig.Options{}, bodies...)
		first.stop()
		if mended {
			mendBoth(r)
		}
		second := startIn(r, first.dir, rig.Options{})
		rig.Pass(time.Minute)
		mendBoth(r)
		second.emptied()
		require.Equal(r, bodies, r.Arrived("orders"))
		require.Len(r, second.told(pairedns.EventSpooling), 1)
	})
}

func TestWithOnlyTheSecondaryBackMessagesAreParkedInOrderAcrossARestart(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		bodies := rig.Numbered("parked", 150)
		first := outage(r, rig.Options{}, bodies...)
		r.Secondary.Mend("")
		awaitTenParked(r)
		first.stop()
		r.Primary.Mend("") // and still the rest must go behind them
		second := startIn(r, first.dir, rig.Options{BacklogQueueCount: 30})
		second.emptied()
		require.Len(r, r.QueuesInUse(), 1)
		require.Equal(r, bodies, rig.Bodies(r.Parked()))
	})
}

func TestSpooledMessagesStayInOneBacklogQueueThatIsOnlyBusy(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		bodies := rig.Numbered("parked", 60)
		s := outage(r, rig.Options{}, bodies...)
		r.Secondary.Mend("")
		awaitTenParked(r)
		queue, busy := r.QueuesInUse()[0], rig.BusyForTwoSeconds
		busy.Times = 5
		r.Secondary.Break(queue, busy)
		s.emptied()
		require.Equal(r, bodies, rig.Bodies(r.Secondary.Messages(queue)))
	})
}

func TestSpooledMessagesLeaveABacklogQueueThatFails(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		bodies := rig.Numbered("parked", 60)
		s := outage(r, rig.Options{}, bodies...)
		r.Secondary.Mend("")
		awaitTenParked(r)
		r.Secondary.Break(r.QueuesInUse()[0], rig.Disabled)
		s.emptied()
		require.Len(r, r.QueuesInUse(), 2)
		require.ElementsMatch(r, bodies, rig.Bodies(r.Parked()))
	})
}

func TestSpooledMessagesLeaveABacklogQueueThatHasBecomeUnsafe(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		first := outage(r, rig.Options{}, rig.Numbered("parked", 150)...)
		r.Secondary.Mend("")
		awaitTenParked(r)
		first.stop()
		queue, left := r.QueuesInUse()[0], 150-len(r.Parked())
		require.Positive(r, left)
		r.Secondary.Delete(queue)
		r.Secondary.CreateQueue(queue, rig.SoundQueue(func(o *fakebus.QueueOptions) {
			o.DefaultTTL, o.DeadLetterExpired = 30*24*time.Hour, false
		}))

		startIn(r, first.dir, rig.Options{}).emptied()
		require.Zero(r, r.Secondary.Depth(queue), "there they would expire")
		require.Len(r, r.Parked(), left)
	})
}

func TestAnEntityWithAStandbyIsForwardedThere(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue("orders", nil)
		bodies := rig.Numbered("standby", 20)
		s := outage(r, rig.Options{StandbyEntities: []string{"orders"}}, bodies...)
		r.Secondary.Mend("")
		s.emptied()
		require.Equal(r, bodies, rig.Bodies(r.Secondary.Messages("orders")))
		require.Len(r, r.Parked(), len(bodies), "and nowhere else")
	})
}

func TestMessagesThatHaveBegunToParkDoNotPassThoseByWayOfTheStandby(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue("orders", nil)
		bodies := rig.Numbered("parked", 60)
		s := outage(r, rig.Options{StandbyEntities: []string{"orders"}}, bodies...)
		r.Secondary.Break("orders", rig.Disabled)
		r.Secondary.Mend("")
		awaitTenParked(r)
		r.Secondary.Mend("orders")
		s.emptied()
		require.Empty(r, r.Secondary.Messages("orders"))
		require.Equal(r, bodies, rig.Bodies(r.Parked()))
	})
}

func TestWhatThePrimaryRefusesIsNotGivenToTheStandby(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue("orders", nil)
		s := outage(r, rig.Options{StandbyEntities: []string{"orders"}}, "poison")
		r.Primary.Break("orders", refusesPoison)
		mendBoth(r)
		s.emptied()
		require.Empty(r, r.Secondary.Messages("orders"))
		require.Equal(r, []string{"poison"}, rig.Bodies(r.Parked()))
	})
}

func TestAnEntityThatIsFailedOverByHandIsNotForwardedTo(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := outage(r, rig.Options{}, "held")
		require.NoError(r, s.FailOver("orders"))
		mendBoth(r)
		s.emptied()
		require.Empty(r, r.Arrived("orders"))
		require.Len(r, r.Parked(), 1)
	})
}

func TestAnEntityThatStaysDownHoldsUpNoOtherAndGoesToTheBacklog(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"disabled": rig.Disabled, "silent": rig.Silent}, func(r *rig.Rig, fault rig.Fault) {
		stuck, free := rig.Numbered("stuck", 20), rig.Numbered("free", 20)
		s := outage(r, rig.Options{}, stuck...)
		s.send("typo", "astray")
		s.send("invoices", free...)
		r.Primary.Break("orders", fault)
		r.Primary.Mend("")
		require.Less(r, rig.Took(func() { r.AwaitArrivals("invoices", len(free)) }), 8*time.Second)
		require.Equal(r, free, r.Arrived("invoices"))
		r.Secondary.Mend("")
		s.emptied()
		require.ElementsMatch(r, append(stuck, "astray"), rig.Bodies(r.Parked()))
	})
}

// The primary's pace alone would take 20 s. A silent send holds the bytes in flight for 5 s, once.
func TestManyOlderEntitiesThatStayDownOrBusyDoNotStarveOneThatWorks(t *testing.T) {
	type trouble struct {
		fault    rig.Fault
		entities int
		limit    time.Duration
	}
	rig.Cases(t, map[string]trouble{
		"silent":           {rig.Silent, 10, 30 * time.Second},
		"silent on a send": {rig.OnSend(rig.Silent), 60, 60*5*time.Second + 30*time.Second},
		"busy":             {rig.Busy, 60, 30 * time.Second},
		"busy on a send":   {rig.BusyForTwoSeconds, 10, 2 * time.Minute},
	}, func(r *rig.Rig, c trouble) {
		r.Latency(20 * time.Millisecond)
		s := outage(r, rig.Options{})
		for _, entity := range rig.NumberedEntities(r.Primary, "stuck", c.entities) {
			s.send(entity, strings.Repeat("x", 32<<10))
			r.Primary.Break(entity, c.fault)
		}
		s.sendBatch(300)
		r.Primary.Mend("")
		rig.Pass(c.limit)
		require.Equal(r, 300, r.Primary.Depth("orders"))
	})
}

func TestWhenThePrimaryStaysBusyEveryEntityGoesToTheBacklogAfterAMinute(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"to links": rig.Busy, "to sends": rig.OnSend(rig.Busy)}, func(r *rig.Rig, fault rig.Fault) {
		s := outage(r, rig.Options{})
		for _, entity := range rig.NumberedEntities(r.Primary, "entity", 40) {
			s.send(entity, "waiting")
		}
		r.Primary.Break("", fault)
		r.Secondary.Mend("")
		require.Less(r, rig.Took(s.emptied), 2*time.Minute)
		require.Len(r, r.Parked(), 40)
	})
}

func TestManyEntitiesOnADistantNamespaceAreForwardedSideBySide(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		r.Latency(300 * time.Millisecond)
		s := outage(r, rig.Options{})
		bodies := rig.Numbered(strings.Repeat("x", 32<<10), 2)
		for _, entity := range rig.NumberedEntities(r.Primary, "entity", 100) {
			s.send(entity, bodies...)
		}
		mendBoth(r)
		require.Less(r, rig.Took(s.emptied), 20*time.Second, "one at a time takes two minutes")
		require.Equal(r, 200, r.Primary.Counts("").Sent)
	})
}

func TestASlowLinkIsKeptFullAndCarriesEachMessageOnce(t *testing.T) {
	const total, perSecond = 1 << 20, 16 << 10
	rig.Cases(t, map[string]int{"small": 8 << 10, "longer than a timeout": 200 << 10}, func(r *rig.Rig, size int) {
		r.Latency(100 * time.Millisecond)
		s := outage(r, rig.Options{})
		entities := rig.NumberedEntities(r.Primary, "entity", 5)
		for i := range total / size {
			s.send(entities[i%len(entities)], strings.Repeat("x", size))
		}
		r.Primary.SetNetwork(fakebus.Network{Upload: perSecond, Buffer: 64 << 10})
		mendBoth(r)
		require.Less(r, rig.Took(s.emptied), total/perSecond*time.Second*5/4)
		require.Equal(r, total/size, r.Primary.Counts("").Sent)
	})
}

func TestClosingInMidForwardLosesNothingAndRepeatsOnlyWhatWasCutOff(t *testing.T) {
	rig.Cases(t, map[string]bool{"let finish": false, "cut off": true}, func(r *rig.Rig, cut bool) {
		r.Latency(200 * time.Millisecond)
		bodies := rig.Numbered("m", 100)
		s := outage(r, rig.Options{}, bodies...)
		mendBoth(r)
		for s.spooled() > 0 {
			for before := r.Primary.Depth("orders"); r.Primary.Depth("orders") < min(before+10, len(bodies)); {
				rig.Pass(10 * time.Millisecond)
			}
			if cut {
				_ = s.Close(r.Within(0)) // which reports that it ran out of time
			}
			s.stop()
			s = startIn(r, s.dir, rig.Options{})
			if r.Primary.Depth("orders") >= len(bodies) {
				s.emptied()
			}
		}
		require.Equal(r, bodies, firstCopies(r.Arrived("orders")))
		require.Equal(r, cut, r.Primary.Depth("orders") > len(bodies))
	})
}

var refusesPoison = rig.Fault{Error: amqp.ErrCondNotAllowed, OnSend: true, Match: rig.Poisonous}

func TestAMessageThatThePrimaryRefusesHoldsUpNoOtherAndIsLeftToTheSyphon(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		good := rig.Numbered("good", 30)
		s := outage(r, rig.Options{EnableSyphon: true}, slices.Insert(slices.Clone(good), 17, "poison")...)
		r.Primary.Break("orders", refusesPoison)
		r.Primary.Mend("")
		rig.Pass(time.Minute)
		require.Equal(r, good, r.Arrived("orders"))
		require.Equal(r, 1, s.spooled())
		r.Secondary.Mend("")
		s.emptied()
		r.Drained()
		require.Contains(r, r.Reasons(), "poison")
	})
}

func TestWhatNeitherSideWillTakeIsSetAsideAndReported(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := outage(r, rig.Options{}, "first")
		huge := bytes.Repeat([]byte("huge"), 100<<10) // and no namespace has told its limit yet
		require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{MessageID: new("the id"), Body: huge}))
		s.send("orders", "last")
		mendBoth(r)
		s.emptied()
		require.Equal(r, []string{"first", "last"}, r.Arrived("orders"))
		require.Equal(r, 1, s.Status().Spool.SetAside)

		event := s.told(pairedns.EventSpoolSetAside)[0]
		require.Equal(r, "the id", event.MessageID)
		require.ErrorIs(r, event.Cause, pairedns.ErrMessageTooLarge)
		kept := files(r, s.dir, "*.refused")[0]
		require.ErrorContains(r, event.Cause, kept)
		content, err := os.ReadFile(kept)
		require.NoError(r, err)
		require.True(r, bytes.Contains(content, huge))
	})
}

func TestAMessageThatCannotBeParkedHasNoOtherOfItsTransferSetAside(t *testing.T) {
	rig.BubbleWith(t, nil, rig.PremiumTier, func(r *rig.Rig) {
		r.Latency(300 * time.Millisecond) // so that transfers are batches
		parkable := rig.Numbered("poison", 20)
		s := outage(r, rig.Options{}, parkable...)
		// The most properties that a send accepts leave no room for those that parking adds.
		crowded := &rig.Message{MessageID: new("crowded"), Body: []byte("poison")}
		for last := 4 << 10; ; last -= 8 {
			crowded.ApplicationProperties = map[string]any{
				"a": strings.Repeat("x", 31<<10), "b": strings.Repeat("x", 31<<10), "c": strings.Repeat("x", last),
			}
			err := s.Send(r.Ctx, "orders", crowded)
			if err == nil {
				break
			}
			require.ErrorIs(r, err, pairedns.ErrMessageTooLarge)
		}
		r.Primary.Break("orders", refusesPoison)
		r.Primary.Mend("")
		rig.Pass(time.Minute)
		r.Secondary.Mend("")
		s.emptied()

		require.Equal(r, parkable, rig.Bodies(r.Parked()))
		setAside := s.told(pairedns.EventSpoolSetAside)
		require.Len(r, setAside, 1)
		require.Equal(r, "crowded", setAside[0].MessageID)
	})
}

func TestBatchesKeepEachMessagesOwnTimesAndPartition(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		r.Primary.SetManners(fakebus.Manners{EnvelopeApplies: true})
		r.Primary.CreateQueue("partitioned", &fakebus.QueueOptions{Partitioned: true})
		s := outage(r, rig.Options{})
		bodies := rig.Numbered("m", 40)
		for i, body := range bodies {
			m := rig.Text(body)
			if i%3 == 0 {
				m.TimeToLive = new(time.Hour)
			}
			require.NoError(r, s.Send(r.Ctx, "orders", m))
			require.NoError(r, s.Send(r.Ctx, "partitioned", &rig.Message{Body: m.Body, PartitionKey: new(fmt.Sprint(i % 3))}))
		}
		mendBoth(r)
		s.emptied()
		require.Equal(r, bodies, r.Arrived("partitioned"))
		for i, m := range r.AsSent("orders") {
			require.Equal(r, i%3 == 0, m.Header != nil && m.Header.TTL != 0, i)
		}
	})
}

func TestAScheduledMessageKeepsItsTimeAndGivesItToNoOther(t *testing.T) {
	rig.Cases(t, map[string]bool{"on the primary": false, "on the standby": true}, func(r *rig.Rig, standby bool) {
		to := map[bool]*fakebus.Namespace{false: r.Primary, true: r.Secondary}[standby]
		to.CreateQueue("orders", nil)
		to.SetManners(fakebus.Manners{EnvelopeApplies: true})
		r.Latency(300 * time.Millisecond) // so that transfers are batches
		s := outage(r, rig.Options{StandbyEntities: []string{"orders"}})
		var due []time.Time
		for i := range 30 {
			m := rig.Text("m")
			due = append(due, time.Time{})
			if i%4 != 0 {
				due[i] = time.Now().Add(time.Hour + time.Duration(i)*time.Minute).Truncate(time.Second).UTC()
				m.ScheduledEnqueueTime = &due[i]
			}
			require.NoError(r, s.Send(r.Ctx, "orders", m))
		}
		to.Mend("")
		s.emptied()
		var got []time.Time
		for _, m := range to.Messages("orders") {
			at, _ := m.Annotations["x-opt-scheduled-enqueue-time"].(time.Time)
			got = append(got, at.UTC())
			const scheduled = int32(2)
			require.Equal(r, !at.IsZero(), m.Annotations["x-opt-message-state"] == scheduled)
		}
		require.Equal(r, due, got)
	})
}

func TestADamagedMessageIsNotSentAndIsReportedAndTheRestGoOn(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		first := outage(r, rig.Options{}, "before", "the victim", "after")
		first.stop()
		path := files(r, first.dir, "*.segment")[0]
		content, err := os.ReadFile(path)
		require.NoError(r, err)
		require.NoError(r, os.WriteFile(path, bytes.ReplaceAll(content, []byte("victim"), []byte("wictim")), 0o600))

		mendBoth(r)
		second := startIn(r, first.dir, rig.Options{})
		rig.Pass(time.Second)
		require.Equal(r, []string{"before", "after"}, r.Arrived("orders"))
		require.Zero(r, second.spooled())
		require.ErrorContains(r, second.told(pairedns.EventSpoolDamaged)[0].Cause, files(r, first.dir, "*.damaged")[0])

		// The docs tell an operator to do this.
		rescue := r.TempDir()
		require.NoError(r, os.Rename(files(r, first.dir, "*.damaged")[0], filepath.Join(rescue, filepath.Base(path))))
		startIn(r, rescue, rig.Options{}).emptied()
		require.Equal(r, []string{"before", "after", "before", "after"}, r.Arrived("orders"))
	})
}

func TestWhenTheBacklogTakesPartOfATransferTheRestStaysOnDisk(t *testing.T) {
	rig.BubbleWith(t, nil, rig.PremiumTier, func(r *rig.Rig) {
		good := rig.Numbered("good", 30)
		bodies := slices.Insert(slices.Clone(good), 20, "poison")
		s := outage(r, rig.Options{}, bodies...)
		r.Secondary.Break("", refusesPoison)
		rig.Pass(time.Minute)
		require.Equal(r, bodies[:20], rig.Bodies(r.Parked()))
		r.Primary.Mend("")
		s.emptied()
		require.Equal(r, bodies[20:], firstCopies(r.Arrived("orders")))
	})
}

func TestWhenATransferCarriesOnlyPartOfWhatWasReadTheRestStaysOnDisk(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		s := outage(r, rig.Options{})
		bodies := rig.Numbered("m", 20)
		for i, body := range bodies { // a message with another TimeToLive ends a batch
			require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{Body: []byte(body), TimeToLive: new(time.Duration(1+i/3) * time.Hour)}))
		}
		mendBoth(r)
		s.emptied()
		require.Equal(r, bodies, r.Arrived("orders"))
	})
}
