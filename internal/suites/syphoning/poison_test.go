package syphoning

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// retyped returns a message whose property has a type that go-amqp can neither write nor read.
func retyped(constructor byte) []byte {
	encoded := rig.PoisonWith("price", float32(0))
	return []byte(strings.Replace(string(encoded), "price\x72", "price"+string([]byte{constructor}), 1))
}

func TestPoisonIsDeadLetteredWithAReasonAndItsNeighboursGoHome(t *testing.T) {
	type poison struct {
		encoded []byte
		reason  string
		fault   rig.Fault
	}
	tooLarge := rig.ParkedFor("orders", "poison")
	tooLarge.Data = append(tooLarge.Data, make([]byte, 300<<10))
	oversize, _ := tooLarge.MarshalBinary()
	plain := rig.PoisonWith("plain", true)

	rig.Cases(t, map[string]poison{
		"no path":           {encoded: rig.PoisonWith("x-ms-path", nil), reason: "NoDestination"},
		"numeric path":      {encoded: rig.PoisonWith("x-ms-path", 7), reason: "MalformedMessage"},
		"management path":   {encoded: rig.PoisonWith("x-ms-path", "orders/$management"), reason: "InvalidDestination"},
		"URL":               {encoded: rig.PoisonWith("x-ms-path", "amqps://elsewhere.invalid/orders"), reason: "InvalidDestination"},
		"subscription":      {encoded: rig.PoisonWith("x-ms-path", "events/Subscriptions/audit"), reason: "InvalidDestination"},
		"numeric session":   {encoded: rig.PoisonWith("x-ms-sessionid", 7), reason: "MalformedMessage"},
		"textual TTL":       {encoded: rig.PoisonWith("x-ms-timetolive", "soon"), reason: "MalformedMessage"},
		"negative TTL":      {encoded: rig.PoisonWith("x-ms-timetolive", -1), reason: "MalformedMessage"},
		"textual schedule":  {encoded: rig.PoisonWith("x-ms-scheduledenqueuetimeutc", "noon"), reason: "MalformedMessage"},
		"later format":      {encoded: rig.PoisonWith("x-pairedns-format", 2), reason: "MalformedMessage"},
		"oversize property": {encoded: rig.PoisonWith("big", strings.Repeat("x", 40<<10)), reason: "MalformedMessage"},
		"decimal":           {encoded: retyped(0x74), reason: "MalformedMessage"},
		"char":              {encoded: retyped(0x73), reason: "MalformedMessage"},
		"not allowed":       {encoded: rig.PoisonWith("x-ms-path", "invoices"), reason: "DestinationNotAllowed"},
		"too large":         {encoded: oversize, reason: "RefusedByPrimary"},
		"refused":           {plain, "RefusedByPrimary", rig.Fault{Error: "com.microsoft:argument-error", Match: rig.Poisonous}},
		"keeps failing":     {plain, "KeepsFailing", rig.Fault{Error: amqp.ErrCondInternalError, Match: rig.Poisonous}},
		"keeps timing out":  {plain, "KeepsFailing", rig.Fault{Silent: true, Match: rig.Poisonous}},
	}, func(r *rig.Rig, p poison) {
		sent := r.Fill("orders", 30)
		r.PutEncoded(p.encoded)
		sent = append(sent, r.Fill("Orders", 30)...)
		r.Primary.Break("orders", p.fault)
		r.Primary.SetLatency(time.Millisecond)
		events := make(chan pairedns.Event, 10)
		s := r.Pair(rig.Options{
			BacklogQueueCount: 1, EnableSyphon: true, Syphon: rig.SyphonOptions{AllowedEntities: []string{"ORDERS"}, GiveUpAfter: time.Minute},
			OnEvent: func(e pairedns.Event) { events <- e },
		})
		r.Drained()
		require.ElementsMatch(r, sent, r.Arrived("orders"))
		require.Equal(r, map[string]any{"poison": p.reason}, r.Reasons())
		require.NotEmpty(r, r.Secondary.DeadLetters(rig.FirstQueue)[0].ApplicationProperties["DeadLetterErrorDescription"])

		event := <-events
		require.Equal(r, pairedns.EventDeadLettered, event.Kind, "and the entity never failed over")
		require.Equal(r, []string{p.reason, rig.FirstQueue}, []string{event.Reason, event.BacklogQueue})
		require.EqualValues(r, 1, s.Status().Syphon.DeadLettered)
		require.Zero(r, r.Primary.Counts("invoices"))

		before := r.Primary.Counts("orders").Transfers
		r.Fill("orders", 200)
		r.Drained()
		require.Less(r, r.Primary.Counts("orders").Transfers-before, 30, "it goes on batching")
	})
}

func TestAMessageThatPanicsTheSDKsReceiverGoesHomeDisarmed(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.PutEncoded(rig.PoisonWith("DeadLetterReason", 7))
		r.Syphon(rig.SyphonOptions{})
		r.Drained()
		require.Empty(r, r.Primary.Messages("orders")[0].ApplicationProperties)
	})
}

func TestMessagesThatKeepFailingAreFoundWhereverTheyLie(t *testing.T) {
	rig.Cases(t, map[string][]int{"alone": {0, 1, 0}, "last": {20, 1, 0}, "a run": {5, 6, 40}}, func(r *rig.Rig, layout []int) {
		sent := r.Fill("orders", layout[0])
		for _, body := range rig.Numbered("poison", layout[1]) {
			r.Put(rig.ParkedFor("orders", body))
		}
		sent = append(sent, r.Fill("Orders", layout[2])...)
		r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondInternalError, Match: rig.Poisonous})
		r.Syphon(rig.SyphonOptions{GiveUpAfter: 5 * time.Minute})
		r.Drained()
		require.ElementsMatch(r, sent, r.Arrived("orders"))
		require.Len(r, r.Reasons(), layout[1])
	})
}

func TestAMessageWithoutASessionForASessionQueueIsDeadLettered(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
		s := r.FailedOver(rig.Options{EnableSyphon: true})
		r.Send(s, "orders", "poison")
		require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{Body: []byte("fine"), SessionID: new("a")}))
		require.NoError(r, s.FailBack("orders"))
		r.Drained()
		require.Equal(r, map[string]any{"poison": "RefusedByPrimary"}, r.Reasons())
		require.Equal(r, []string{"fine"}, r.Arrived("orders"))
	})
}

func TestAMissingEntityGetsItsGraceBeforeItsMessagesAreDeadLettered(t *testing.T) {
	rig.Cases(t, map[string]bool{"never seen": false, "deleted": true}, func(r *rig.Rig, known bool) {
		s := r.Syphon(rig.SyphonOptions{MissingEntityGrace: 10 * time.Minute})
		if known {
			r.Send(s, "orders", "known")
		}
		r.Primary.Delete("orders")
		r.Fill("orders", 300)
		r.Fill("invoices", 1)
		rig.Pass(10*time.Minute - time.Second)
		require.Empty(r, r.Reasons())
		require.Len(r, r.Arrived("invoices"), 1)
		require.Less(r, rig.Took(r.Drained), 2*rig.PingInterval)
		require.Len(r, r.Reasons(), 300)
		require.Equal(r, "DestinationNotFound", r.Reasons()["orders 299"])

		r.Primary.CreateQueue("orders", nil)
		rig.Pass(rig.PingInterval)
		r.Fill("orders", 1)
		r.Drained()
		require.Len(r, r.Arrived("orders"), 1)
	})
}

func TestTimeInTheBacklogIsDeductedOnlyOnRequest(t *testing.T) {
	rig.Cases(t, map[string]bool{"deducted": true, "restored in full": false}, func(r *rig.Rig, deduct bool) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1})
		for _, m := range []*rig.Message{
			{Body: []byte("long"), TimeToLive: new(3 * time.Hour)},
			{Body: []byte("short"), TimeToLive: new(time.Hour)},
			{Body: []byte("scheduled"), TimeToLive: new(time.Hour), ScheduledEnqueueTime: new(time.Now().Add(90 * time.Minute))},
			{Body: []byte("not yet due"), TimeToLive: new(time.Hour), ScheduledEnqueueTime: new(time.Now().Add(5 * time.Hour))},
			{Body: []byte("none")},
		} {
			require.NoError(r, s.Send(r.Ctx, "orders", m))
		}
		rig.Pass(2 * time.Hour)
		r.Syphon(rig.SyphonOptions{DeductBacklogTime: deduct})
		r.Drained()

		got := map[string]time.Duration{}
		for _, m := range r.AsSent("orders") {
			got[string(m.GetData())] = m.Header.TTL
		}
		want := map[string]time.Duration{"long": 3 * time.Hour, "short": time.Hour, "scheduled": time.Hour, "not yet due": time.Hour, "none": 0}
		if deduct {
			want["long"], want["scheduled"] = time.Hour, 30*time.Minute
			delete(want, "short")
			require.Equal(r, map[string]any{"short": "ExpiredInBacklog"}, r.Reasons())
		}
		require.Equal(r, want, got)
	})
}

func TestAPassingFaultOnSomeMessagesDeadLettersNone(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		sent := r.Fill("orders", 300)
		r.Primary.SetLatency(time.Millisecond)
		r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondInternalError, Match: func(m *amqp.Message) bool {
			return strings.HasSuffix(string(m.GetData()), "7") // as if one partition were down
		}})
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Minute)
		require.Len(r, r.Arrived("orders"), 270)
		r.RequireState(s, "orders", pairedns.StateHealthy)
		r.Primary.Mend("orders")
		r.Drained()
		require.ElementsMatch(r, sent, r.Arrived("orders"))
	})
}

func TestLonePoisonDoesNotFailOverAnEntityThatTakesOtherMessages(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Put(rig.ParkedFor("orders", "poison"))
		r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondInternalError, Match: rig.Poisonous})
		s := r.Syphon(rig.SyphonOptions{GiveUpAfter: time.Minute})
		for range 120 {
			rig.Pass(time.Second)
			r.Send(s, "orders", "live")
		}
		require.Zero(r, r.Secondary.Counts("").Sent, "nothing was parked")
		require.Equal(r, map[string]any{"poison": "KeepsFailing"}, r.Reasons())
	})
}

func TestWithoutPingsPoisonAtTheHeadStrandsNothing(t *testing.T) {
	type layout struct {
		poison   int
		maxBytes int64
		live     bool
	}
	rig.Cases(t, map[string]layout{
		"trials reach past it":     {poison: 20},
		"a sender makes the trial": {poison: 1, maxBytes: 1, live: true},
	}, func(r *rig.Rig, c layout) {
		for _, body := range rig.Numbered("poison", c.poison) {
			r.Put(rig.ParkedFor("orders", body))
		}
		sent := r.Fill("orders", 20)
		r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondInternalError, Match: rig.Poisonous})
		s := r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, ProbeWithoutPings: true, Syphon: rig.SyphonOptions{MaxBytes: c.maxBytes, GiveUpAfter: time.Minute}})
		if rig.Pass(5 * time.Minute); c.live {
			r.Send(s, "orders", "live")
		}
		r.Drained()
		require.Subset(r, r.Arrived("orders"), sent)
		require.Len(r, r.Reasons(), c.poison)
	})
}

func TestAnEntityThatIsBackIsNotGivenUpOnAnOldAnswer(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Syphon(rig.SyphonOptions{MissingEntityGrace: 10 * time.Minute})
		require.Error(r, s.Send(r.Ctx, "late", rig.Text("before it exists")))
		rig.Pass(24 * time.Hour)
		r.Fill("late", 1)
		rig.Pass(5 * time.Minute)
		r.Primary.CreateQueue("late", nil)
		r.Drained()
		require.Len(r, r.Arrived("late"), 1)

		r.Send(s, "orders", "known")
		r.Primary.Delete("orders")
		r.Send(s, "orders", "given up")
		r.Drained()
		r.Primary.CreateQueue("orders", nil)
		r.Send(s, "orders", "parked before the next ping")
		r.Drained()
		require.Equal(r, map[string]any{"given up": "DestinationNotFound"}, r.Reasons())
	})
}

func TestASpellOfRefusalsDeadLettersNothing(t *testing.T) {
	rig.Cases(t, map[string]string{"a closing link": "the link is closing", "no reason": "not now"}, func(r *rig.Rig, description string) {
		for _, spell := range []time.Duration{3 * time.Second, 5 * time.Minute} {
			r.Primary.CreateQueue("orders", nil)
			sent := r.Fill("orders", 200)
			r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondNotAllowed, Description: description, OnSend: true})
			s := r.Syphon(rig.SyphonOptions{})
			rig.Pass(spell)
			r.Primary.Mend("orders")
			r.Drained()
			require.Empty(r, r.Reasons())
			require.ElementsMatch(r, sent, r.Arrived("orders"))
			require.NoError(r, s.Close(r.Ctx))
		}
	})
}

func TestAKeyThatFailsForHalfAnHourGoesHomeAfterwardsInOrder(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"errors": rig.InternalError, "timeouts": rig.Silent}, func(r *rig.Rig, f rig.Fault) {
		for i := range 180 {
			r.PutKeyed([]string{"poison", "a", "poison", "b", "poison", "c", "poison", "d", "e"}[i%9], i)
		}
		f.Match = rig.Poisonous
		r.Primary.Break("orders", f)
		r.Primary.SetLatency(time.Millisecond)
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(5 * time.Minute)
		require.Equal(r, 100, r.Primary.Depth("orders"))
		before := touches(r).Delivered
		rig.Pass(25 * time.Minute)
		require.LessOrEqual(r, touches(r).Delivered-before, 25, "one message a minute tests the key")
		require.Equal(r, 1, s.Status().Syphon.Failing)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "orders")
		r.RequireState(s, "orders", pairedns.StateHealthy)

		r.Primary.Mend("orders")
		require.Less(r, rig.Took(r.Drained), 2*time.Minute)
		require.Empty(r, r.Reasons())
		r.RequireEachKeyInOrder(180)
	})
}

func TestADeadPartitionHoldsUpOnlyItsOwnKeys(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.CreateQueue("orders", &fakebus.QueueOptions{Partitioned: true, DuplicateDetection: true})
		for i := range 1000 {
			r.PutKeyed(fmt.Sprint("key", i%100), i)
		}
		r.Primary.BreakPartition("orders", "key0")
		r.Latency(20 * time.Millisecond)
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(20 * time.Second)
		failing := s.Status().Syphon.Failing
		require.InDelta(r, 6, failing, 5)
		require.Equal(r, 1000-10*failing, r.Primary.Depth("orders"))
		r.Primary.Mend("orders")
		r.Drained()
		r.RequireEachKeyInOrder(1000)
	})
}

func TestAMessageThatKeepsFailingIsGivenUpAfterADayOrAsSet(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"by default": 0, "as set": time.Hour}, func(r *rig.Rig, set time.Duration) {
		r.Put(rig.ParkedFor("orders", "poison"))
		r.Fill("orders", 5)
		r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondInternalError, Match: rig.Poisonous})
		const interval = 20 * time.Minute
		r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, PingPrimaryInterval: interval, Syphon: rig.SyphonOptions{GiveUpAfter: set}})
		rig.Pass(cmp.Or(set, 24*time.Hour) - time.Second)
		require.Empty(r, r.Reasons())
		require.Less(r, rig.Took(r.Drained), interval+time.Second)
		require.Equal(r, map[string]any{"poison": "KeepsFailing"}, r.Reasons())
	})
}

func TestAnOutageOfAnyLengthDeadLettersNothing(t *testing.T) {
	rig.Cases(t, map[string]int{"one message": 1, "many": 100}, func(r *rig.Rig, count int) {
		sent := r.Fill("orders", count)
		r.Primary.Break("orders", rig.OnSend(rig.InternalError))
		r.Syphon(rig.SyphonOptions{GiveUpAfter: 10 * time.Minute})
		rig.Pass(3 * time.Hour)
		r.Primary.Mend("orders")
		r.Drained()
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestASessionsMessageIsNeverSentWithLittleTimeLeft(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1})
		for body, ttl := range map[string]time.Duration{"1 ms": time.Hour + time.Millisecond, "59 s": time.Hour + 59*time.Second, "an hour": 2 * time.Hour} {
			require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{Body: []byte(body), SessionID: new("a"), TimeToLive: &ttl}))
		}
		rig.Pass(time.Hour)
		r.Syphon(rig.SyphonOptions{DeductBacklogTime: true})
		r.Drained()
		rig.Pass(10 * time.Minute)
		require.Equal(r, []string{"an hour"}, r.Arrived("orders"))
		require.Equal(r, map[string]any{"1 ms": "ExpiredInBacklog", "59 s": "ExpiredInBacklog"}, r.Reasons())
	})
}

func TestAFailingMessageHoldsBackItsSessionHoweverTheIDIsSpelt(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.Break("orders", rig.Fault{Error: rig.InternalError.Error, OnSend: true, Match: rig.Poisonous})
		for _, sent := range [][2]string{{"poison", "Basket"}, {"behind it", "BASKET"}, {"unrelated", "other"}} {
			m := rig.ParkedFor("orders", sent[0])
			m.ApplicationProperties["x-ms-sessionid"] = sent[1]
			r.Put(m)
		}
		r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Minute)
		require.Equal(r, []string{"unrelated"}, r.Arrived("orders"))
	})
}
