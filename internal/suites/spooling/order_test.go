package spooling

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/order/orderplan"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/disk"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var ordered = rig.Options{OrderedEntities: []string{"orders"}, ParkAfter: parkAfter, PingPrimaryInterval: 5 * time.Second, BacklogQueueCount: 3}

func startSyphon(r *rig.Rig) {
	r.Pair(rig.Options{EnableSyphon: true, BacklogQueueCount: 3, PingPrimaryInterval: 5 * time.Second})
}

// keepSending sends one session's messages for so long, and adds them to sent.
func (s *service) keepSending(sent *[]string, d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		body := fmt.Sprint("m", len(*sent))
		require.LessOrEqual(s.r, rig.Took(func() {
			require.NoError(s.r, s.Send(context.Background(), "orders", &rig.Message{Body: []byte(body), SessionID: new("session")}))
		}), 2*parkAfter)
		*sent = append(*sent, body)
	}
}

func TestAnOrderedEntityKeepsItsOrderThroughTheSpoolUnderTrafficThatNeverPauses(t *testing.T) {
	for _, parkedFirst := range []bool{false, true} {
		for _, backFirst := range []string{"primary", "secondary"} {
			t.Run(fmt.Sprintf("parked first=%t, %s back first", parkedFirst, backFirst), func(t *testing.T) {
				rig.Cases(t, map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent}, func(r *rig.Rig, fault rig.Fault) {
					r.Latency(20 * time.Millisecond)
					s := start(r, ordered)
					startSyphon(r)
					var sent []string
					s.keepSending(&sent, time.Second)
					r.Primary.Break("", fault)
					if parkedFirst {
						s.keepSending(&sent, 3*time.Second)
					}
					r.Secondary.Break("", fault)
					s.keepSending(&sent, 15*time.Second)
					require.Greater(r, s.spooled(), 50)

					if backFirst == "primary" {
						r.Primary.Mend("")
					} else {
						r.Secondary.Mend("")
					}
					s.keepSending(&sent, 5*time.Second)
					mendBoth(r)
					s.keepSending(&sent, 40*time.Second)
					require.Zero(r, s.spooled(), "it must empty while the sends go on")
					r.Drained()
					require.Equal(r, sent, firstCopies(r.Arrived("orders")))
					require.Empty(r, s.told(pairedns.EventOrderLost))
				})
			})
		}
	}
}

// Ten keys send 40 messages a second between them, and one transfer at a time carries 20.
func TestAnOrderedEntityEmptiesUnderTrafficThatCannotBeBatched(t *testing.T) {
	type traffic struct {
		partitioned, throttled bool
		change                 func(m *rig.Message, n int)
	}
	rig.Cases(t, map[string]traffic{
		"partitioned":               {partitioned: true},
		"partitioned and throttled": {partitioned: true, throttled: true},
		"each with its TimeToLive":  {change: func(m *rig.Message, n int) { m.TimeToLive = new(time.Hour + time.Duration(n)*time.Second) }},
		"scheduled, with no key": {change: func(m *rig.Message, n int) {
			m.SessionID, m.ScheduledEnqueueTime = nil, new(time.Now().Add(time.Hour+time.Duration(n)*time.Second))
		}},
	}, func(r *rig.Rig, c traffic) {
		r.Primary.CreateQueue("orders", &fakebus.QueueOptions{Partitioned: c.partitioned})
		r.Latency(50 * time.Millisecond)
		s := start(r, ordered)
		breakBoth(r, rig.Refuse)
		ctx, stop := context.WithCancel(r.Ctx)
		sent := make([][]string, 10)
		var senders sync.WaitGroup
		for key := range sent {
			senders.Go(func() {
				for ; ctx.Err() == nil; time.Sleep(250 * time.Millisecond) {
					body := fmt.Sprint(key, " ", len(sent[key]))
					m := &rig.Message{Body: []byte(body), SessionID: new(fmt.Sprint(key))}
					if c.change != nil {
						c.change(m, 10*len(sent[key])+key)
					}
					assert.NoError(r, s.Send(r.Ctx, "orders", m))
					sent[key] = append(sent[key], body)
				}
			})
		}
		rig.Pass(3 * time.Second)
		r.Primary.Mend("")
		if c.throttled { // one key, so that the others get ahead of it
			r.Primary.Break("orders", rig.Fault{Error: rig.Busy.Error, OnSend: true, Description: "Please wait 1 second.", Times: 3, Match: rig.HasBody("3 20")})
		}
		emptied := within(4*time.Minute, s.isEmpty)
		stop()
		senders.Wait()
		require.True(r, emptied, "it must empty while the sends go on")

		arrived := make([][]string, len(sent))
		for _, body := range slices.DeleteFunc(r.Arrived("orders"), func(body string) bool { return body == "" }) {
			arrived[body[0]-'0'] = append(arrived[body[0]-'0'], body)
		}
		for key := range sent {
			require.ElementsMatch(r, sent[key], arrived[key], "each once")
			if r.Primary.Messages("orders")[0].Properties.GroupID != nil {
				require.Equal(r, sent[key], arrived[key])
			}
		}
		require.Empty(r, s.told(pairedns.EventOrderLost))
	})
}

func TestOrderOutlastsARestartWithBothDownHoweverLongThatGoesOn(t *testing.T) {
	for _, lag := range []time.Duration{0, 10 * time.Second} {
		t.Run(fmt.Sprint("the secondary lags by ", lag), func(t *testing.T) {
			rig.Cases(t, outages, func(r *rig.Rig, fault rig.Fault) {
				r.Latency(50 * time.Millisecond)
				first := start(r, ordered)
				var sent []string
				r.Primary.Break("", rig.Refuse)
				first.keepSending(&sent, 3*time.Second)
				r.Secondary.Break("", rig.Refuse)
				first.keepSending(&sent, 3*time.Second)
				first.stop()

				breakBoth(r, fault)
				second := startIn(r, first.dir, ordered)
				second.keepSending(&sent, 2*time.Second)
				rig.Pass(2 * time.Minute)
				r.Primary.Mend("")
				rig.Pass(lag)
				r.Secondary.Mend("")
				second.emptied()
				startSyphon(r)
				r.Drained()
				require.Equal(r, sent, firstCopies(r.Arrived("orders")))
				require.Empty(r, second.told(pairedns.EventOrderLost))
			})
		})
	}
}

func TestASpoolThatWasOnceFullStillKeepsOrderThroughABlip(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := startWith(r, r.Factory(r.Primary), r.TempDir(), oneMiB, ordered)
		breakBoth(r, rig.Refuse)
		s.fill()
		mendBoth(r)
		s.emptied()
		rig.Pass(time.Minute)
		require.NoError(r, s.Status().Spool.Unwritable)

		r.Primary.Break("", rig.Refuse)
		r.Secondary.Break(s.Status().Ordered[0].BacklogQueue, rig.OnSend(rig.Disabled))
		s.send("orders", "waits on disk")
		require.Equal(r, 1, s.spooled())
		require.Empty(r, s.told(pairedns.EventOrderLost))
	})
}

func TestANewProcessGoesBehindWhatAnEarlierOneParkedAndSpooled(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		first := start(r, ordered)
		var sent []string
		r.Primary.Break("", rig.Refuse)
		first.keepSending(&sent, time.Second)
		r.Secondary.Break("", rig.Refuse)
		first.keepSending(&sent, 5*time.Second)
		first.stop()

		mendBoth(r)
		second := startIn(r, first.dir, ordered)
		second.keepSending(&sent, 10*time.Second)
		startSyphon(r)
		second.emptied()
		r.Drained()
		require.Equal(r, sent, firstCopies(r.Arrived("orders")))
		require.Empty(r, second.told(pairedns.EventOrderLost))
	})
}

func TestSpooledMessagesPassParkedOnesIfTheSecondaryStaysDownAndThatIsReported(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := start(r, ordered)
		r.Primary.Break("", rig.Refuse)
		s.send("orders", "parked")
		r.Secondary.Break("", rig.Refuse)
		s.send("orders", "second", "third")
		r.Primary.Mend("")
		require.Less(r, rig.Took(s.emptied), 30*time.Second)
		require.Equal(r, []string{"second", "third"}, firstCopies(r.Arrived("orders")))
		require.Len(r, s.told(pairedns.EventOrderLost), 1)
	})
}

func TestASendPassesAFullSpoolAndThatIsReportedOnce(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := startWith(r, r.Factory(r.Primary), r.TempDir(), oneMiB, ordered)
		breakBoth(r, rig.Refuse)
		bodies := s.fill()
		rig.Pass(time.Minute)
		require.Empty(r, s.told(pairedns.EventOrderLost), "a send that fails passes nothing")
		mendBoth(r)
		require.NoError(r, s.FailBack("orders"))
		s.send("orders", bodies[0]+" again", bodies[1]+" again")
		require.Len(r, s.told(pairedns.EventOrderLost), 1)
		require.ErrorIs(r, s.told(pairedns.EventOrderLost)[0].Cause, pairedns.ErrSpoolFull)
	})
}

func TestARefusedMessageThatOthersPassIsReportedAsLostOrder(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := outage(r, ordered, "poison", "next")
		r.Primary.Break("orders", refusesPoison)
		mendBoth(r)
		s.emptied()
		require.Equal(r, []string{"next"}, firstCopies(r.Arrived("orders")))
		require.Len(r, s.told(pairedns.EventOrderLost), 1)
	})
}

func TestABlipOfItsBacklogQueueCostsAnOrderedEntityNoOrder(t *testing.T) {
	rig.Cases(t, map[string]bool{"with messages parked": true, "with none": false}, func(r *rig.Rig, parked bool) {
		s := start(r, ordered)
		own := s.Status().Ordered[0].BacklogQueue
		var sent []string
		r.Primary.Break("", rig.Refuse)
		if parked {
			s.keepSending(&sent, time.Second)
			r.Primary.Mend("")
			require.NoError(r, s.FailBack("orders"))
		}
		r.Secondary.Break(own, rig.OnSend(rig.Disabled))
		s.keepSending(&sent, 3*time.Second)
		r.Secondary.Mend(own)
		s.keepSending(&sent, 10*time.Second)
		require.Equal(r, sent, rig.Bodies(r.Secondary.Messages(own)))
		require.Empty(r, s.told(pairedns.EventOrderLost))
	})
}

func TestASendThatCanGoBehindParkedMessagesNeitherThereNorOnDiskGoesToThePrimary(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		o := ordered
		o.OrderedEntities = []string{"invoices"}
		s := startWith(r, r.Factory(r.Primary), r.TempDir(), oneMiB, o)
		r.Primary.Break("", rig.Refuse)
		s.send("invoices", "parked")
		r.Secondary.Break("", rig.Refuse)
		s.fill()
		r.Primary.Break("orders", rig.Disabled) // so the spool stays full
		r.Primary.Mend("")
		rig.Pass(time.Minute)

		tooLarge := strings.Repeat("x", 100<<10)
		s.send("invoices", tooLarge)
		require.Len(r, firstCopies(r.Arrived("invoices")), 1)
		require.Len(r, s.told(pairedns.EventOrderLost), 1)
	})
}

func TestSpooledMessagesAreNotParkedInAnOrderedEntitysQueueIfThatWouldLoseThem(t *testing.T) {
	rig.Cases(t, map[string]func(*fakebus.QueueOptions){
		"it is ruled out":  func(o *fakebus.QueueOptions) { o.DuplicateDetection = true },
		"another is safer": func(o *fakebus.QueueOptions) { o.DefaultTTL, o.DeadLetterExpired = 30*24*time.Hour, false },
	}, func(r *rig.Rig, flaw func(*fakebus.QueueOptions)) {
		own := names.Backlog("primary", ordered.BacklogQueueCount)[orderplan.QueueOf("orders", ordered.BacklogQueueCount)]
		r.Secondary.CreateQueue(own, rig.SoundQueue(flaw))
		s := outage(r, ordered)
		for _, body := range []string{"first", "second"} {
			require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{MessageID: new("shared"), Body: []byte(body)}))
		}
		r.Secondary.Mend("")
		rig.Pass(time.Minute)
		require.Empty(r, r.Parked())
		require.ErrorContains(r, s.Status().Spool.Blocked, own)
		r.Primary.Mend("")
		s.emptied()
		require.Equal(r, []string{"first", "second"}, firstCopies(r.Arrived("orders")))
	})
}

func TestAFolderKnowsItsServicesOrderedEntities(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := outage(r, ordered, "spooled")
		s.send("invoices", "spooled too")
		contents, err := disk.Inspect(s.dir)
		require.NoError(r, err)
		require.Equal(r, spool.Ordering{Entities: []string{"orders"}, BacklogQueues: 3}, contents.Ordering)
	})
}
