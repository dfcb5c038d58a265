package ordering

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestNoneOfASessions900MessagesIsOvertaken(t *testing.T) {
	rig.Cases(t, map[string][]string{"ordered": {"orders"}, "the control, not ordered": nil}, func(r *rig.Rig, ordered []string) {
		r.Latency(2 * time.Millisecond)
		syphon(r, 10)
		p := &process{r: r, Sender: r.Pair(rig.Options{OrderedEntities: ordered, PingPrimaryInterval: time.Second})}
		for i := range 900 {
			switch i {
			case 100:
				r.Primary.Break("", rig.Refuse)
			case 500:
				r.Primary.Mend("")
			}
			p.send("a")
			time.Sleep(10 * time.Millisecond)
		}
		r.Drained()
		arrived, overtaken := audit(r)
		r.Logf("%d overtaken", overtaken)
		require.Equal(r, 900, arrived)
		require.Equal(r, ordered == nil, overtaken > 0)
	})
}

func TestTenSessionsKeepTheirOrderThroughARefusingAndThenASilentPrimary(t *testing.T) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		r.Latency(2 * time.Millisecond)
		const timeout = 2 * time.Second // the syphon can take that long to see the end of a silence
		r.Pair(rig.Options{EnableSyphon: true, PingPrimaryInterval: time.Second, AttemptTimeout: timeout})
		p := start(r, rig.Options{BacklogQueueCount: 10, AttemptTimeout: timeout})
		stop := p.keepSending(10, sessions(10)...)
		for _, fault := range []rig.Fault{rig.Refuse, rig.Silent} {
			rig.Pass(5 * time.Second)
			r.Primary.Break("", fault)
			rig.Pass(15 * time.Second)
			require.True(r, p.status().Following)
			r.Primary.Mend("")
		}
		p.awaitReturn(15 * time.Second)
		require.Empty(r, r.Parked())
		before := r.Secondary.Counts("").Sent
		rig.Pass(5 * time.Second)
		stop()
		require.Equal(r, before, r.Secondary.Counts("").Sent)
		p.requireOrder()
	})
}

func TestASessionIsParkedInOneQueueWhicheverSenderCarriesIt(t *testing.T) {
	rig.Cases(t, map[string]rig.Message{
		"session": {SessionID: new("a")}, "empty session": {SessionID: new("")}, "partition key": {PartitionKey: new("a")},
	}, func(r *rig.Rig, m rig.Message) {
		s := r.FailedOver(rig.Options{})
		for i := range 12 {
			m.Body = fmt.Appendf(nil, "a %02d", i)
			require.NoError(r, r.Entity(s, "orders").SendMessage(r.Ctx, &m, nil))
		}
		require.Len(r, r.QueuesInUse(), 1)
		syphon(r, 10)
		r.Drained()
		r.RequireEachKeyInOrder(12)
	})
}

func TestOnlyAKeyWithMessagesParkedFollowsTheBacklog(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, rig.Options{CheckInterval: -1})
		require.Equal(r, pairedns.OrderStatus{Name: "orders", BacklogQueue: rig.FirstQueue}, p.status())
		rig.Pass(time.Minute)
		since := time.Now()
		p.parkDuringDrill("a", "-")
		rig.Pass(time.Hour)
		require.Zero(r, p.send("a", "b", "-"), "with no syphon, no send is held")
		require.Equal(r, []string{"b 000004"}, r.Arrived("orders"))
		require.Equal(r, pairedns.OrderStatus{Name: "orders", BacklogQueue: rig.FirstQueue, Following: true, Since: since, Keys: 2}, p.status())

		carrier := syphon(r, 1)
		rig.Pass(10 * time.Second)
		require.False(r, p.status().Following)
		require.NoError(r, carrier.Close(r.Ctx)) // which has peeks of its own
		before := r.Secondary.Counts(rig.FirstQueue)
		p.send("a", "-")
		rig.Pass(time.Minute)
		require.Equal(r, before.Sent, r.Secondary.Counts(rig.FirstQueue).Sent)
		require.Equal(r, before.Peeks, r.Secondary.Counts(rig.FirstQueue).Peeks)
		p.requireOrder()
	})
}

// The syphon defers each new message while older ones wait, and must find time to try those again.
func TestTheSyphonResumesThoughMessagesNeverStopBeingParked(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{
		"the entity was disabled": rig.Disabled,
		"one message failed":      {Error: rig.InternalError.Error, Match: rig.HasBody("s0 000001")},
	}, func(r *rig.Rig, fault rig.Fault) {
		r.Latency(200 * time.Millisecond)
		r.Primary.Break("orders", fault)
		p := start(r, rig.Options{})
		p.parkDuringDrill("s0")
		syphon(r, 1)
		require.NoError(r, p.FailOver("orders"))
		stop := p.keepSending(4, sessions(16)...)
		rig.Pass(10 * time.Second)
		r.Primary.Mend("orders")
		rig.Pass(30 * time.Second)
		require.Less(r, len(r.Parked()), 100, "which is under two seconds' worth")
		stop()
		p.requireOrder()
	})
}

func TestOtherEntitiesParkInAnOrderedEntitysQueueOnlyWhenTheyMust(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		p := start(r, rig.Options{BacklogQueueCount: 2})
		require.Equal(r, rig.FirstQueue, p.status().BacklogQueue)
		for _, entity := range rig.NumberedEntities(r.Primary, "other", 20) {
			require.NoError(r, p.FailOver(entity))
			r.Send(p.Sender, entity, "parked")
		}
		require.Equal(r, []string{rig.SecondQueue}, r.QueuesInUse())
		r.Secondary.Break(rig.SecondQueue, rig.Full)
		r.Send(p.Sender, "other0", "parked")
		require.Equal(r, 1, r.Secondary.Depth(rig.FirstQueue))
	})
}
