package pairedns_test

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
)

func poisonous(m *amqp.Message) bool { return strings.HasPrefix(string(m.GetData()), "poison") }

// poisonWith returns a message for "orders" with one property set, or removed by a nil value.
func poisonWith(key string, value any) []byte {
	m := parkedFor("orders", "poison")
	if m.ApplicationProperties[key] = value; value == nil {
		delete(m.ApplicationProperties, key)
	}
	encoded, _ := m.MarshalBinary()
	return encoded
}

// retyped returns a message whose property has a type that go-amqp can neither write nor read.
func retyped(constructor byte) []byte {
	encoded := poisonWith("price", float32(0))
	return []byte(strings.Replace(string(encoded), "price\x72", "price"+string([]byte{constructor}), 1))
}

func TestPoisonIsDeadLetteredWithAReasonAndItsNeighboursGoHome(t *testing.T) {
	type poison struct {
		encoded []byte
		reason  string
		fault   fault
	}
	tooLarge := parkedFor("orders", "poison")
	tooLarge.Data = append(tooLarge.Data, make([]byte, 300<<10))
	oversize, _ := tooLarge.MarshalBinary()
	plain := poisonWith("plain", true)

	cases(t, map[string]poison{
		"no path":           {encoded: poisonWith("x-ms-path", nil), reason: "NoDestination"},
		"numeric path":      {encoded: poisonWith("x-ms-path", 7), reason: "MalformedMessage"},
		"management path":   {encoded: poisonWith("x-ms-path", "orders/$management"), reason: "InvalidDestination"},
		"URL":               {encoded: poisonWith("x-ms-path", "amqps://elsewhere.invalid/orders"), reason: "InvalidDestination"},
		"subscription":      {encoded: poisonWith("x-ms-path", "events/Subscriptions/audit"), reason: "InvalidDestination"},
		"numeric session":   {encoded: poisonWith("x-ms-sessionid", 7), reason: "MalformedMessage"},
		"textual TTL":       {encoded: poisonWith("x-ms-timetolive", "soon"), reason: "MalformedMessage"},
		"negative TTL":      {encoded: poisonWith("x-ms-timetolive", -1), reason: "MalformedMessage"},
		"textual schedule":  {encoded: poisonWith("x-ms-scheduledenqueuetimeutc", "noon"), reason: "MalformedMessage"},
		"later format":      {encoded: poisonWith("x-pairedns-format", 2), reason: "MalformedMessage"},
		"oversize property": {encoded: poisonWith("big", strings.Repeat("x", 40<<10)), reason: "MalformedMessage"},
		"decimal":           {encoded: retyped(0x74), reason: "MalformedMessage"},
		"char":              {encoded: retyped(0x73), reason: "MalformedMessage"},
		"not allowed":       {encoded: poisonWith("x-ms-path", "invoices"), reason: "DestinationNotAllowed"},
		"too large":         {encoded: oversize, reason: "RefusedByPrimary"},
		"refused":           {plain, "RefusedByPrimary", fault{Error: "com.microsoft:argument-error", Match: poisonous}},
		"keeps failing":     {plain, "KeepsFailing", fault{Error: amqp.ErrCondInternalError, Match: poisonous}},
		"keeps timing out":  {plain, "KeepsFailing", fault{Silent: true, Match: poisonous}},
	}, func(r *rig, p poison) {
		sent := r.fill("orders", 30)
		r.putEncoded(p.encoded)
		sent = append(sent, r.fill("Orders", 30)...)
		r.primary.Break("orders", p.fault)
		r.primary.SetLatency(time.Millisecond)
		events := make(chan pairedns.Event, 10)
		s := r.pair(options{
			BacklogQueueCount: 1, EnableSyphon: true, Syphon: syphonOptions{AllowedEntities: []string{"ORDERS"}, GiveUpAfter: time.Minute},
			OnEvent: func(e pairedns.Event) { events <- e },
		})
		r.drained()
		require.ElementsMatch(r, sent, r.arrived("orders"))
		require.Equal(r, map[string]any{"poison": p.reason}, r.reasons())
		require.NotEmpty(r, r.secondary.DeadLetters(queue0)[0].ApplicationProperties["DeadLetterErrorDescription"])

		event := <-events
		require.Equal(r, pairedns.EventDeadLettered, event.Kind, "and the entity never failed over")
		require.Equal(r, []string{p.reason, queue0}, []string{event.Reason, event.BacklogQueue})
		require.EqualValues(r, 1, s.Status().Syphon.DeadLettered)
		require.Zero(r, r.primary.Counts("invoices"))

		before := r.primary.Counts("orders").Transfers
		r.fill("orders", 200)
		r.drained()
		require.Less(r, r.primary.Counts("orders").Transfers-before, 15, "it goes on batching")
	})
}

func TestAMessageThatPanicsTheSDKsReceiverGoesHomeDisarmed(t *testing.T) {
	bubble(t, func(r *rig) {
		r.putEncoded(poisonWith("DeadLetterReason", 7))
		r.syphon(syphonOptions{})
		r.drained()
		require.Empty(r, r.primary.Messages("orders")[0].ApplicationProperties)
	})
}

func TestMessagesThatKeepFailingAreFoundWhereverTheyLie(t *testing.T) {
	cases(t, map[string][]int{"alone": {0, 1, 0}, "last": {20, 1, 0}, "a run": {5, 6, 40}}, func(r *rig, layout []int) {
		sent := r.fill("orders", layout[0])
		for _, body := range numbered("poison", layout[1]) {
			r.put(parkedFor("orders", body))
		}
		sent = append(sent, r.fill("Orders", layout[2])...)
		r.primary.Break("orders", fault{Error: amqp.ErrCondInternalError, Match: poisonous})
		r.syphon(syphonOptions{GiveUpAfter: 5 * time.Minute})
		r.drained()
		require.ElementsMatch(r, sent, r.arrived("orders"))
		require.Len(r, r.reasons(), layout[1])
	})
}

func TestAMessageWithoutASessionForASessionQueueIsDeadLettered(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
		s := r.failedOver(options{EnableSyphon: true})
		r.send(s, "orders", "poison")
		require.NoError(r, s.Send(r.ctx, "orders", &msg{Body: []byte("fine"), SessionID: new("a")}))
		require.NoError(r, s.FailBack("orders"))
		r.drained()
		require.Equal(r, map[string]any{"poison": "RefusedByPrimary"}, r.reasons())
		require.Equal(r, []string{"fine"}, r.arrived("orders"))
	})
}

func TestAMissingEntityGetsItsGraceBeforeItsMessagesAreDeadLettered(t *testing.T) {
	cases(t, map[string]bool{"never seen": false, "deleted": true}, func(r *rig, known bool) {
		s := r.syphon(syphonOptions{MissingEntityGrace: 10 * time.Minute})
		if known {
			r.send(s, "orders", "known")
		}
		r.primary.Delete("orders")
		r.fill("orders", 300)
		r.fill("invoices", 1)
		pass(10*time.Minute - time.Second)
		require.Empty(r, r.reasons())
		require.Len(r, r.arrived("invoices"), 1)
		require.Less(r, took(r.drained), 2*pingInterval)
		require.Len(r, r.reasons(), 300)
		require.Equal(r, "DestinationNotFound", r.reasons()["orders 299"])

		r.primary.CreateQueue("orders", nil)
		pass(pingInterval)
		r.fill("orders", 1)
		r.drained()
		require.Len(r, r.arrived("orders"), 1)
	})
}

func TestTimeInTheBacklogIsDeductedOnlyOnRequest(t *testing.T) {
	cases(t, map[string]bool{"deducted": true, "restored in full": false}, func(r *rig, deduct bool) {
		s := r.failedOver(options{BacklogQueueCount: 1})
		for _, m := range []*msg{
			{Body: []byte("long"), TimeToLive: new(3 * time.Hour)},
			{Body: []byte("short"), TimeToLive: new(time.Hour)},
			{Body: []byte("scheduled"), TimeToLive: new(time.Hour), ScheduledEnqueueTime: new(time.Now().Add(90 * time.Minute))},
			{Body: []byte("not yet due"), TimeToLive: new(time.Hour), ScheduledEnqueueTime: new(time.Now().Add(5 * time.Hour))},
			{Body: []byte("none")},
		} {
			require.NoError(r, s.Send(r.ctx, "orders", m))
		}
		pass(2 * time.Hour)
		r.syphon(syphonOptions{DeductBacklogTime: deduct})
		r.drained()

		got := map[string]time.Duration{}
		for _, m := range r.asSent("orders") {
			got[string(m.GetData())] = m.Header.TTL
		}
		want := map[string]time.Duration{"long": 3 * time.Hour, "short": time.Hour, "scheduled": time.Hour, "not yet due": time.Hour, "none": 0}
		if deduct {
			want["long"], want["scheduled"] = time.Hour, 30*time.Minute
			delete(want, "short")
			require.Equal(r, map[string]any{"short": "ExpiredInBacklog"}, r.reasons())
		}
		require.Equal(r, want, got)
	})
}

func TestAPassingFaultOnSomeMessagesDeadLettersNone(t *testing.T) {
	bubble(t, func(r *rig) {
		sent := r.fill("orders", 300)
		r.primary.SetLatency(time.Millisecond)
		r.primary.Break("orders", fault{Error: amqp.ErrCondInternalError, Match: func(m *amqp.Message) bool {
			return strings.HasSuffix(string(m.GetData()), "7") // as if one partition were down
		}})
		s := r.syphon(syphonOptions{})
		pass(time.Minute)
		require.Len(r, r.arrived("orders"), 270)
		r.requireState(s, "orders", pairedns.StateHealthy)
		r.primary.Mend("orders")
		r.drained()
		require.ElementsMatch(r, sent, r.arrived("orders"))
	})
}

func TestLonePoisonDoesNotFailOverAnEntityThatTakesOtherMessages(t *testing.T) {
	bubble(t, func(r *rig) {
		r.put(parkedFor("orders", "poison"))
		r.primary.Break("orders", fault{Error: amqp.ErrCondInternalError, Match: poisonous})
		s := r.syphon(syphonOptions{GiveUpAfter: time.Minute})
		for range 120 {
			pass(time.Second)
			r.send(s, "orders", "live")
		}
		require.Zero(r, r.secondary.Counts("").Sent, "nothing was parked")
		require.Equal(r, map[string]any{"poison": "KeepsFailing"}, r.reasons())
	})
}

func TestWithoutPingsPoisonAtTheHeadStrandsNothing(t *testing.T) {
	type layout struct {
		poison   int
		maxBytes int64
		live     bool
	}
	cases(t, map[string]layout{
		"trials reach past it":     {poison: 20},
		"a sender makes the trial": {poison: 1, maxBytes: 1, live: true},
	}, func(r *rig, c layout) {
		for _, body := range numbered("poison", c.poison) {
			r.put(parkedFor("orders", body))
		}
		sent := r.fill("orders", 20)
		r.primary.Break("orders", fault{Error: amqp.ErrCondInternalError, Match: poisonous})
		s := r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, ProbeWithoutPings: true, Syphon: syphonOptions{MaxBytes: c.maxBytes, GiveUpAfter: time.Minute}})
		if pass(5 * time.Minute); c.live {
			r.send(s, "orders", "live")
		}
		r.drained()
		require.Subset(r, r.arrived("orders"), sent)
		require.Len(r, r.reasons(), c.poison)
	})
}

func TestAnEntityThatIsBackIsNotGivenUpOnAnOldAnswer(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.syphon(syphonOptions{MissingEntityGrace: 10 * time.Minute})
		require.Error(r, s.Send(r.ctx, "late", text("before it exists")))
		pass(24 * time.Hour)
		r.fill("late", 1)
		pass(5 * time.Minute)
		r.primary.CreateQueue("late", nil)
		r.drained()
		require.Len(r, r.arrived("late"), 1)

		r.send(s, "orders", "known")
		r.primary.Delete("orders")
		r.send(s, "orders", "given up")
		r.drained()
		r.primary.CreateQueue("orders", nil)
		r.send(s, "orders", "parked before the next ping")
		r.drained()
		require.Equal(r, map[string]any{"given up": "DestinationNotFound"}, r.reasons())
	})
}

func TestASpellOfRefusalsDeadLettersNothing(t *testing.T) {
	cases(t, map[string]string{"a closing link": "the link is closing", "no reason": "not now"}, func(r *rig, description string) {
		for _, spell := range []time.Duration{3 * time.Second, 5 * time.Minute} {
			r.primary.CreateQueue("orders", nil)
			sent := r.fill("orders", 200)
			r.primary.Break("orders", fault{Error: amqp.ErrCondNotAllowed, Description: description, OnSend: true})
			s := r.syphon(syphonOptions{})
			pass(spell)
			r.primary.Mend("orders")
			r.drained()
			require.Empty(r, r.reasons())
			require.ElementsMatch(r, sent, r.arrived("orders"))
			require.NoError(r, s.Close(r.ctx))
		}
	})
}

// putKeyed parks a message for "orders" whose body starts with its PartitionKey.
func (r *rig) putKeyed(key string, n int) {
	m := parkedFor("orders", fmt.Sprintf("%s %05d", key, n))
	m.Annotations, m.Properties = amqp.Annotations{"x-opt-partition-key": key}, &amqp.MessageProperties{MessageID: string(m.GetData())}
	r.put(m)
}

func (r *rig) requireEachKeyInOrder(count int) {
	r.Helper()
	last := map[string]string{}
	for _, body := range r.arrived("orders") {
		key, _, _ := strings.Cut(body, " ")
		require.Greater(r, body, last[key])
		last[key] = body
	}
	require.Equal(r, count, r.primary.Depth("orders"))
}

func TestAKeyThatFailsForHalfAnHourGoesHomeAfterwardsInOrder(t *testing.T) {
	cases(t, map[string]fault{"errors": internal, "timeouts": silent}, func(r *rig, f fault) {
		for i := range 180 {
			r.putKeyed([]string{"poison", "a", "poison", "b", "poison", "c", "poison", "d", "e"}[i%9], i)
		}
		f.Match = poisonous
		r.primary.Break("orders", f)
		r.primary.SetLatency(time.Millisecond)
		s := r.syphon(syphonOptions{})
		pass(5 * time.Minute)
		require.Equal(r, 100, r.primary.Depth("orders"))
		before := r.touches().Delivered
		pass(25 * time.Minute)
		require.LessOrEqual(r, r.touches().Delivered-before, 25, "one message a minute tests the key")
		require.Equal(r, 1, s.Status().Syphon.Failing)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "orders")
		r.requireState(s, "orders", pairedns.StateHealthy)

		r.primary.Mend("orders")
		require.Less(r, took(r.drained), 2*time.Minute)
		require.Empty(r, r.reasons())
		r.requireEachKeyInOrder(180)
	})
}

func TestADeadPartitionHoldsUpOnlyItsOwnKeys(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.CreateQueue("orders", &fakebus.QueueOptions{Partitioned: true, DuplicateDetection: true})
		for i := range 1000 {
			r.putKeyed(fmt.Sprint("key", i%100), i)
		}
		r.primary.BreakPartition("orders", "key0")
		r.latency(20 * time.Millisecond)
		s := r.syphon(syphonOptions{})
		pass(20 * time.Second)
		failing := s.Status().Syphon.Failing
		require.InDelta(r, 6, failing, 5)
		require.Equal(r, 1000-10*failing, r.primary.Depth("orders"))
		r.primary.Mend("orders")
		r.drained()
		r.requireEachKeyInOrder(1000)
	})
}

func TestAMessageThatKeepsFailingIsGivenUpAfterADayOrAsSet(t *testing.T) {
	cases(t, map[string]time.Duration{"by default": 0, "as set": time.Hour}, func(r *rig, set time.Duration) {
		r.put(parkedFor("orders", "poison"))
		r.fill("orders", 5)
		r.primary.Break("orders", fault{Error: amqp.ErrCondInternalError, Match: poisonous})
		const interval = 20 * time.Minute
		r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, PingPrimaryInterval: interval, Syphon: syphonOptions{GiveUpAfter: set}})
		pass(cmp.Or(set, 24*time.Hour) - time.Second)
		require.Empty(r, r.reasons())
		require.Less(r, took(r.drained), interval+time.Second)
		require.Equal(r, map[string]any{"poison": "KeepsFailing"}, r.reasons())
	})
}

func TestAnOutageOfAnyLengthDeadLettersNothing(t *testing.T) {
	cases(t, map[string]int{"one message": 1, "many": 100}, func(r *rig, count int) {
		sent := r.fill("orders", count)
		r.primary.Break("orders", onSend(internal))
		r.syphon(syphonOptions{GiveUpAfter: 10 * time.Minute})
		pass(3 * time.Hour)
		r.primary.Mend("orders")
		r.drained()
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestASessionsMessageIsNeverSentWithLittleTimeLeft(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
		s := r.failedOver(options{BacklogQueueCount: 1})
		for body, ttl := range map[string]time.Duration{"1 ms": time.Hour + time.Millisecond, "59 s": time.Hour + 59*time.Second, "an hour": 2 * time.Hour} {
			require.NoError(r, s.Send(r.ctx, "orders", &msg{Body: []byte(body), SessionID: new("a"), TimeToLive: &ttl}))
		}
		pass(time.Hour)
		r.syphon(syphonOptions{DeductBacklogTime: true})
		r.drained()
		pass(10 * time.Minute)
		require.Equal(r, []string{"an hour"}, r.arrived("orders"))
		require.Equal(r, map[string]any{"1 ms": "ExpiredInBacklog", "59 s": "ExpiredInBacklog"}, r.reasons())
	})
}
