package receiving

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var _ = []rig.Consumer{(*azservicebus.Receiver)(nil), (*pairedns.Receiver)(nil)}

func TestMakingAndClosingAReceiverDoesNoIO(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		rig.Pass(time.Hour)
		require.NoError(r, r.Err(r.This.Side))
		require.NoError(r, r.Close(r.Ctx))
		require.Zero(r, r.This.Counts(""))
	})
}

func TestAReceiverRefusesBadArguments(t *testing.T) {
	rig.Bubble(t, func(base *rig.Rig) {
		r := base.WithStandby()
		primary, secondary := r.Factories()
		closed := r.Factory(r.Secondary)
		require.NoError(r, closed.Close(r.Ctx))
		failure := func(_ *pairedns.Receiver, err error) error { return err }
		for want, err := range map[string]error{
			"primary is nil":                  failure(pairedns.NewReceiverForQueue(nil, secondary, "orders", nil)),
			"secondary was not made":          failure(pairedns.NewReceiverForQueue(primary, &pairedns.Factory{}, "orders", nil)),
			"the primary's own":               failure(pairedns.NewReceiverForQueue(primary, r.Factory(r.Primary), "orders", nil)),
			"secondary is closed":             failure(pairedns.NewReceiverForQueue(primary, closed, "orders", nil)),
			"queue: the name is empty":        failure(pairedns.NewReceiverForQueue(primary, secondary, "", nil)),
			"topic: the name contains":        failure(pairedns.NewReceiverForSubscription(primary, secondary, "a b", "s", nil)),
			"subscription: the name":          failure(pairedns.NewReceiverForSubscription(primary, secondary, "events", "", nil)),
			"without its topic":               failure(pairedns.NewReceiverForSubscription(primary, secondary, "events", "events/s", nil)),
			"set ReceiverOptions.SubQueue":    failure(pairedns.NewReceiverForQueue(primary, secondary, "orders/$DeadLetterQueue", nil)),
			"give NewReceiverForSubscription": failure(pairedns.NewReceiverForQueue(primary, secondary, "events/Subscriptions/s", nil)),
			"SubQueue is 7":                   failure(pairedns.NewReceiverForQueue(primary, secondary, "orders", &azservicebus.ReceiverOptions{SubQueue: 7})),
			"ReceiveMode is 7":                failure(pairedns.NewReceiverForQueue(primary, secondary, "orders", &azservicebus.ReceiverOptions{ReceiveMode: 7})),
			`"tertiary" is neither`:           r.Err("tertiary"),
		} {
			assert.ErrorContains(r, err, want)
		}
		for _, most := range []int{-1, 0, 5001} {
			_, err := r.ReceiveMessages(r.Ctx, most, nil)
			require.ErrorContains(r, err, "maxMessages")
		}
		_, err := r.NewSideReceiver("")
		require.ErrorContains(r, err, "is neither")
	})
}

func TestAReceiverTakesTheNamesThatASenderDoes(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		primary, secondary := r.Factories()
		for _, name := range []string{"/Orders", "sb://" + r.Primary.Host() + "/orders"} {
			r.Adopt(pairedns.NewReceiverForQueue(primary, secondary, name, nil))
			r.TakeFrom(r.This)
			require.NoError(r, r.Close(r.Ctx))
		}
	})
}

func TestAReceiverReturnsAsSoonAsEitherSideHasMessages(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		time.AfterFunc(time.Minute, func() { r.Stock(r.This, "first") })
		require.Equal(r, time.Minute, rig.Took(func() { r.Consume(1, 1) }))

		r.Stock(r.This, "second")
		require.Equal(r, 20*time.Millisecond, rig.Took(func() { r.Consume(1, 10) }), "it waits for more, as the SDK does")
		require.Zero(r, r.This.Depth("orders"))
	})
}

func TestACallGathersBothSidesMessagesForTimeAfterFirstMessage(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		patient := &azservicebus.ReceiveMessagesOptions{TimeAfterFirstMessage: 5 * time.Second}
		r.Stock(r.This, "a")
		time.AfterFunc(3*time.Second, func() { r.Stock(r.Other, "b") })
		require.Equal(r, 5*time.Second, rig.Took(func() {
			messages, err := r.ReceiveMessages(r.Ctx, 10, patient)
			require.NoError(r, err)
			require.Len(r, messages, 2)
			require.Equal(r, []pairedns.Side{r.This.Side, r.Other.Side}, []pairedns.Side{r.SideOf(messages[0]), r.SideOf(messages[1])})
		}))

		r.Stock(r.This, "c")
		messages, err := r.ReceiveMessages(r.Within(time.Second), 10, patient)
		require.NoError(r, err, "a deadline returns what has come")
		require.Len(r, messages, 1)
	})
}

func TestNeitherSideStarvesTheOther(t *testing.T) {
	type load struct {
		batch    int
		handling time.Duration
	}
	rig.OnEachSideWith(t, map[string]load{
		"quick": {1, 50 * time.Millisecond}, "quick batches": {10, 100 * time.Millisecond},
		"just too slow": {1, 800 * time.Millisecond}, "slow": {1, 5 * time.Second}, "slow batches": {10, 5 * time.Second},
	}, func(r *rig.ReceiverRig, l load) {
		r.This.SetLatency(80 * time.Millisecond)
		r.Other.SetLatency(2 * time.Millisecond)
		r.FindNothing(1, time.Second) // so that both are connected
		r.Stock(r.This, rig.Numbered("far", 600)...)
		r.Stock(r.Other, rig.Numbered("near", 600)...)
		got := map[pairedns.Side][]string{}
		for range 60 {
			for _, m := range r.Take(l.batch) {
				require.EqualValues(r, 1, m.DeliveryCount)
				got[r.SideOf(m)] = append(got[r.SideOf(m)], string(m.Body))
				go func() { assert.NoError(r, r.CompleteMessage(r.Ctx, m, nil)) }()
			}
			rig.Pass(l.handling)
		}
		far, near := got[r.This.Side], got[r.Other.Side]
		require.GreaterOrEqual(r, min(len(far), len(near)), 20*l.batch, "%d far and %d near", len(far), len(near))
		require.Equal(r, rig.Numbered("far", len(far)), far)
		require.Equal(r, rig.Numbered("near", len(near)), near)
		rig.Pass(time.Second)
	})
}

func TestWhileNobodyReceivesNoLockRunsOutAndNoDeliveryIsCounted(t *testing.T) {
	rig.OnEachSideWith(t, map[string]fakebus.Manners{"drains answered": {}, "drains ignored": {IgnoreDrains: true}},
		func(r *rig.ReceiverRig, manners fakebus.Manners) {
			r.This.SetManners(manners)
			r.Latency(10 * time.Millisecond)
			r.FindNothing(100, time.Second)
			r.Stock(r.This, "a", "b")
			rig.Pass(755 * time.Millisecond)
			r.Stock(r.This, "c") // as the drain sets out
			rig.Pass(5 * time.Second)
			r.Stock(r.This, "d")
			before, idle := r.This.Counts(""), r.Other.Counts("")
			require.LessOrEqual(r, before.Delivered, 3)

			rig.Pass(time.Hour)
			require.Equal(r, before, r.This.Counts(""), "waiting costs nothing")
			require.Equal(r, idle, r.Other.Counts(""))
			require.Equal(r, []string{"a", "b", "c", "d"}, r.Consume(4, 2))
			require.Zero(r, r.Lines.Count("WARN"), "a link that idles out is no news")
		})
}

func TestAnIdleSideCostsOneReceiveCall(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		for range 100 {
			r.Stock(r.Other, "work")
			r.Consume(1, 10)
			r.FindNothing(10, 30*time.Second)
			rig.Pass(10 * time.Second)
		}
		require.Equal(r, fakebus.Counts{Dials: 1, Attaches: 1, ReceiveCalls: 1}, r.This.Counts(""))
	})
}

func TestDrainedLinksAreClosedOnceTheirMessagesAreSettled(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.FindNothing(10, time.Second)
		_, links := r.This.Open()
		r.Stock(r.This, "first")
		for range 5 {
			m := r.Take(10)[0]
			r.Stock(r.This, "comes while that one is handled")
			rig.Pass(5 * time.Second)
			require.NoError(r, r.CompleteMessage(r.Ctx, m, nil))
		}
		rig.Pass(time.Second)
		_, now := r.This.Open()
		require.Equal(r, links, now, "a link is left, or a settlement needed the management node")
	})
}

func TestConcurrentCallsShareTheMessages(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.Latency(time.Millisecond)
		want := slices.Concat(rig.Numbered("this", 200), rig.Numbered("other", 200))
		r.Stock(r.This, want[:200]...)
		r.Stock(r.Other, want[200:]...)
		got := make(chan string, 2*len(want))
		var workers sync.WaitGroup
		for worker := range 8 {
			ctx := r.Within(time.Duration(20-worker) * time.Second)
			workers.Go(func() {
				for ctx.Err() == nil {
					messages, err := r.ReceiveMessages(ctx, 1+worker, nil)
					if err != nil {
						deadline, _ := ctx.Deadline()
						assert.ErrorIs(r, err, context.DeadlineExceeded)
						assert.Zero(r, time.Since(deadline), "a call that waits for its turn ends on time too")
					}
					for _, m := range messages {
						assert.NoError(r, r.CompleteMessage(r.Ctx, m, nil))
						got <- string(m.Body)
					}
				}
			})
		}
		workers.Wait()
		close(got)
		var all []string
		for body := range got {
			all = append(all, body)
		}
		require.ElementsMatch(r, want, all)
	})
}

func TestAReceiverCompletesPingsAndHandsNoneOver(t *testing.T) {
	rig.BubbleWith(t, &fakebus.Options{DeliverPings: true}, nil, func(base *rig.Rig) {
		r := base.WithStandby()
		s := r.Pair(rig.Options{BacklogQueueCount: 1, PingPrimaryInterval: 5 * time.Second})
		r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondInternalError, OnSend: true, Times: 2})
		r.Send(s, "orders", "parked")
		time.AfterFunc(time.Minute, func() { r.Stock(r.This, "real") })

		require.Equal(r, "real", string(r.Take(1)[0].Body), "the ping's credit is given again")
		r.RequireState(s, "orders", pairedns.StateHealthy)
		counts := r.Primary.Counts("orders")
		require.Equal(r, 2, counts.Delivered)
		require.Equal(r, 1, counts.Completed)
	})
}

func TestAReceiverReadsASubscriptionAndItsDeadLetters(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		primary, secondary := r.Factories()
		for _, side := range []rig.ReceiverSide{r.This, r.Other} {
			side.CreateSubscription("events", "audit", nil)
			require.NoError(r, r.SDKSender(side.Namespace, "events").SendMessage(r.Ctx, rig.Text(string(side.Side)), nil))
		}
		r.Adopt(pairedns.NewReceiverForSubscription(primary, secondary, "events", "audit", nil))
		for _, m := range r.Take(2) {
			require.NoError(r, r.DeadLetterMessage(r.Ctx, m, &azservicebus.DeadLetterOptions{Reason: new("Stale")}))
		}

		r.Adopt(pairedns.NewReceiverForSubscription(primary, secondary, "events", "audit",
			&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter}))
		dead := r.Take(2)
		require.Len(r, dead, 2)
		plain, err := r.NewSideReceiver(r.This.Side)
		require.NoError(r, err)
		peeked, err := plain.PeekMessages(r.Ctx, 10, nil)
		require.NoError(r, err)
		require.Len(r, peeked, 1)
		for _, m := range dead {
			require.EqualValues(r, m.Body, r.SideOf(m))
			require.Equal(r, new("Stale"), m.DeadLetterReason)
			require.NoError(r, r.CompleteMessage(r.Ctx, m, nil))
		}
		require.Empty(r, r.This.DeadLetters("events/Subscriptions/audit"))
	})
}

func TestASessionEntityCanBeReadWithEachClientButNotWithReceiveMessages(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		for _, side := range []rig.ReceiverSide{r.This, r.Other} {
			side.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
		}
		r.StockWith(r.This, &amqp.Message{Data: [][]byte{{1}}, Properties: &amqp.MessageProperties{GroupID: new("cart")}})
		_, err := r.ReceiveMessages(r.Ctx, 1, nil)
		require.ErrorContains(r, err, "use ProcessSessions")

		session, err := r.This.Factory.Client().AcceptSessionForQueue(r.Ctx, "orders", "cart", nil)
		require.NoError(r, err)
		messages, err := session.ReceiveMessages(r.Ctx, 1, nil)
		require.NoError(r, err)
		require.Len(r, messages, 1)
	})
}

func TestAMessageReadsAsTheSDKReadsIt(t *testing.T) {
	when := time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC) // before virtual time begins
	rig.Cases(t, map[string]*amqp.Message{
		"bare":     {Data: [][]byte{{1}}, Properties: &amqp.MessageProperties{MessageID: "id"}},
		"value":    {Value: map[string]any{"a": amqp.Symbol("b")}, Properties: &amqp.MessageProperties{MessageID: uint64(7), CorrelationID: uint64(8)}},
		"sequence": {Sequence: [][]any{{"a", int64(1)}}, Properties: &amqp.MessageProperties{MessageID: "id"}},
		"sections": {Data: [][]byte{{1}, {2}}, Properties: &amqp.MessageProperties{MessageID: "id"}},
		"every field": {
			Data: [][]byte{{1}}, Header: &amqp.MessageHeader{TTL: time.Hour, Durable: true, Priority: 2},
			Properties: &amqp.MessageProperties{
				MessageID: "id", CorrelationID: "correlation", ContentType: new("type"), ContentEncoding: new("gzip"), Subject: new("subject"),
				To: new("to"), ReplyTo: new("reply"), ReplyToGroupID: new("reply session"), GroupID: new("key"), UserID: []byte("user"),
			},
			Annotations: amqp.Annotations{
				"x-opt-partition-key": "key", "x-opt-scheduled-enqueue-time": when, "x-opt-deadletter-source": "source", "x-own": int32(1),
			},
			ApplicationProperties: map[string]any{"n": int64(1), "DeadLetterReason": "reason", "DeadLetterErrorDescription": "description"},
			Footer:                amqp.Annotations{"sum": "1"},
		},
	}, func(base *rig.Rig, sent *amqp.Message) {
		r := base.WithStandby()
		r.This.SetManners(fakebus.Manners{StampEverything: true})
		r.StockWith(r.This, sent)
		r.StockWith(r.This, sent)
		plain, err := r.NewSideReceiver(r.This.Side)
		require.NoError(r, err)
		theirs, err := plain.ReceiveMessages(r.Ctx, 1, nil)
		require.NoError(r, err)
		want, got := theirs[0], r.Take(1)[0]

		// The two copies differ in their locks and their places alone.
		require.Equal(r, *want.SequenceNumber+1, *got.SequenceNumber)
		require.NoError(r, plain.CompleteMessage(r.Ctx, got, nil), "the lock token is the service's")
		require.NotNil(r, got.EnqueuedSequenceNumber)
		got.LockToken, got.SequenceNumber, got.EnqueuedSequenceNumber = want.LockToken, want.SequenceNumber, want.EnqueuedSequenceNumber
		got.RawAMQPMessage.DeliveryTag, got.RawAMQPMessage.DeliveryAnnotations = want.RawAMQPMessage.DeliveryTag, want.RawAMQPMessage.DeliveryAnnotations
		for _, stamp := range []string{"x-opt-sequence-number", "x-opt-enqueue-sequence-number"} {
			got.RawAMQPMessage.MessageAnnotations[stamp] = want.RawAMQPMessage.MessageAnnotations[stamp]
		}
		require.EqualExportedValues(r, want, got)
	})
}

func TestMessagesThatBreakTheSDKHoldUpNoOthers(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.StockWith(r.This, &amqp.Message{Data: [][]byte{[]byte("odd")}, ApplicationProperties: map[string]any{"DeadLetterReason": int64(7)}})
		require.NoError(r, r.This.Put("orders", []byte{0x00, 0x53, 0x77, 0x74, 0, 0, 0, 1})) // a decimal
		r.Stock(r.This, "plain")

		require.Equal(r, []string{"odd", "plain"}, r.Consume(2, 10))
		require.Zero(r, r.This.Depth("orders"))
		require.Equal(r, "Undecodable", r.This.DeadLetters("orders")[0].ApplicationProperties["DeadLetterReason"])

		r.Reopen(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter})
		r.FindNothing(1, 30*time.Second)
		require.Len(r, r.This.DeadLetters("orders"), 1)
		require.Equal(r, 2, r.Lines.Count("cannot decode"))
	})
}

var receiveAndDelete = &azservicebus.ReceiverOptions{ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete}

func TestReceiveAndDeleteDeletesOnlyWhatItHandsOver(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.Reopen(receiveAndDelete)
		r.Latency(10 * time.Millisecond)
		m := r.TakeFrom(r.This)
		require.Zero(r, r.This.Depth("orders"))
		require.Nil(r, m.LockedUntil)
		require.ErrorContains(r, r.CompleteMessage(r.Ctx, m, nil), "ReceiveModeReceiveAndDelete")

		r.FindNothing(10, time.Second)
		r.Stock(r.This, "after a cancelled call")
		rig.Pass(10 * time.Minute)
		r.Stock(r.Other, "just before Close")
		require.NoError(r, r.Close(r.Ctx))
		r.RequireUntouched(r.This, "after a cancelled call")
		r.RequireUntouched(r.Other, "just before Close")
	})
}

func TestReceiveAndDeleteLosesNothingWheneverACallEnds(t *testing.T) {
	for _, closing := range []bool{false, true} {
		for at := time.Millisecond; at < 50*time.Millisecond; at += 3 * time.Millisecond {
			rig.Bubble(t, func(base *rig.Rig) {
				r := base.WithStandby()
				r.Reopen(receiveAndDelete)
				r.Latency(10 * time.Millisecond)
				r.FindNothing(1, time.Second)
				r.Stock(r.This, "a", "b")
				r.Stock(r.Other, "c")
				ctx := r.Within(at)
				if closing {
					ctx = r.Ctx
					time.AfterFunc(at, func() { assert.NoError(r, r.Close(r.Ctx)) })
				}
				messages, _ := r.ReceiveMessages(ctx, 10, nil)
				rig.Pass(time.Minute)
				found := rig.Bodies(slices.Concat(r.This.Messages("orders"), r.Other.Messages("orders")))
				for _, m := range messages {
					found = append(found, string(m.Body))
				}
				require.ElementsMatch(r, []string{"a", "b", "c"}, found, "ended after %s", at)
			})
		}
	}
}

func TestAReceiverReadsTransferDeadLetters(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.This.CreateQueue("orders", &fakebus.QueueOptions{ForwardTo: "missing"})
		require.NoError(r, r.SDKSender(r.This.Namespace, "orders").SendMessage(r.Ctx, rig.Text("not forwarded"), nil))
		r.Reopen(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueTransfer})
		m := r.Take(1)[0]
		require.Equal(r, "not forwarded", string(m.Body))
		require.NoError(r, r.CompleteMessage(r.Ctx, m, nil))
	})
}
