package spooling

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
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
