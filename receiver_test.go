package pairedns_test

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
)

// A consumer is what code written for the SDK's receiver calls.
type consumer interface {
	ReceiveMessages(context.Context, int, *azservicebus.ReceiveMessagesOptions) ([]*receivedMessage, error)
	CompleteMessage(context.Context, *receivedMessage, *azservicebus.CompleteMessageOptions) error
	AbandonMessage(context.Context, *receivedMessage, *azservicebus.AbandonMessageOptions) error
	DeferMessage(context.Context, *receivedMessage, *azservicebus.DeferMessageOptions) error
	DeadLetterMessage(context.Context, *receivedMessage, *azservicebus.DeadLetterOptions) error
	RenewMessageLock(context.Context, *receivedMessage, *azservicebus.RenewMessageLockOptions) error
	Close(context.Context) error
}

var _ = []consumer{(*azservicebus.Receiver)(nil), (*pairedns.Receiver)(nil)}

func TestMakingAndClosingAReceiverDoesNoIO(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		pass(time.Hour)
		require.NoError(r, r.Err(r.this.name))
		require.NoError(r, r.Close(r.ctx))
		require.Zero(r, r.this.Counts(""))
	})
}

func TestAReceiverRefusesBadArguments(t *testing.T) {
	bubble(t, func(base *rig) {
		r := base.withStandby()
		primary, secondary := r.factories()
		closed := r.factory(r.secondary)
		require.NoError(r, closed.Close(r.ctx))
		failure := func(_ *pairedns.Receiver, err error) error { return err }
		for want, err := range map[string]error{
			"primary is nil":                  failure(pairedns.NewReceiverForQueue(nil, secondary, "orders", nil)),
			"secondary is nil":                failure(pairedns.NewReceiverForQueue(primary, &pairedns.Factory{}, "orders", nil)),
			"the primary's own":               failure(pairedns.NewReceiverForQueue(primary, r.factory(r.primary), "orders", nil)),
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
			_, err := r.ReceiveMessages(r.ctx, most, nil)
			require.ErrorContains(r, err, "maxMessages")
		}
		_, err := r.NewSideReceiver("")
		require.ErrorContains(r, err, "is neither")
	})
}

func TestAReceiverTakesTheNamesThatASenderDoes(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		primary, secondary := r.factories()
		for _, name := range []string{"/Orders", "sb://" + r.primary.Host() + "/orders"} {
			r.adopt(pairedns.NewReceiverForQueue(primary, secondary, name, nil))
			r.takeFrom(r.this)
			require.NoError(r, r.Close(r.ctx))
		}
	})
}

func TestAReceiverReturnsAsSoonAsEitherSideHasMessages(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		time.AfterFunc(time.Minute, func() { r.stock(r.this, "first") })
		require.Equal(r, time.Minute, took(func() { r.consume(1, 1) }))

		r.stock(r.this, "second")
		require.Equal(r, 20*time.Millisecond, took(func() { r.consume(1, 10) }), "it waits for more, as the SDK does")
		require.Zero(r, r.this.Depth("orders"))
	})
}

func TestACallGathersBothSidesMessagesForTimeAfterFirstMessage(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		patient := &azservicebus.ReceiveMessagesOptions{TimeAfterFirstMessage: 5 * time.Second}
		r.stock(r.this, "a")
		time.AfterFunc(3*time.Second, func() { r.stock(r.other, "b") })
		require.Equal(r, 5*time.Second, took(func() {
			messages, err := r.ReceiveMessages(r.ctx, 10, patient)
			require.NoError(r, err)
			require.Len(r, messages, 2)
			require.Equal(r, []pairedns.Side{r.this.name, r.other.name}, []pairedns.Side{r.SideOf(messages[0]), r.SideOf(messages[1])})
		}))

		r.stock(r.this, "c")
		messages, err := r.ReceiveMessages(r.within(time.Second), 10, patient)
		require.NoError(r, err, "a deadline returns what has come")
		require.Len(r, messages, 1)
	})
}

func TestNeitherSideStarvesTheOther(t *testing.T) {
	type load struct {
		batch    int
		handling time.Duration
	}
	onEachSideWith(t, map[string]load{
		"quick": {1, 50 * time.Millisecond}, "quick batches": {10, 100 * time.Millisecond},
		"just too slow": {1, 800 * time.Millisecond}, "slow": {1, 5 * time.Second}, "slow batches": {10, 5 * time.Second},
	}, func(r *receiverRig, l load) {
		r.this.SetLatency(80 * time.Millisecond)
		r.other.SetLatency(2 * time.Millisecond)
		r.findNothing(1, time.Second) // so that both are connected
		r.stock(r.this, numbered("far", 600)...)
		r.stock(r.other, numbered("near", 600)...)
		got := map[pairedns.Side][]string{}
		for range 60 {
			for _, m := range r.take(l.batch) {
				require.EqualValues(r, 1, m.DeliveryCount)
				got[r.SideOf(m)] = append(got[r.SideOf(m)], string(m.Body))
				go func() { assert.NoError(r, r.CompleteMessage(r.ctx, m, nil)) }()
			}
			pass(l.handling)
		}
		far, near := got[r.this.name], got[r.other.name]
		require.GreaterOrEqual(r, min(len(far), len(near)), 20*l.batch, "%d far and %d near", len(far), len(near))
		require.Equal(r, numbered("far", len(far)), far)
		require.Equal(r, numbered("near", len(near)), near)
		pass(time.Second)
	})
}

func TestAMessageThatComesJustAfterACallGoesToTheNext(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.findNothing(10, time.Second)
		r.stock(r.this, "late")
		pass(700 * time.Millisecond)
		require.Equal(r, []string{"late"}, r.consume(1, 10))
		require.Equal(r, 1, r.this.Counts("orders").Delivered)
	})
}

func TestWhileNobodyReceivesNoLockRunsOutAndNoDeliveryIsCounted(t *testing.T) {
	onEachSideWith(t, map[string]fakebus.Manners{"drains answered": {}, "drains ignored": {IgnoreDrains: true}},
		func(r *receiverRig, manners fakebus.Manners) {
			r.this.SetManners(manners)
			r.latency(10 * time.Millisecond)
			r.findNothing(100, time.Second)
			r.stock(r.this, "a", "b")
			pass(755 * time.Millisecond)
			r.stock(r.this, "c") // as the drain sets out
			pass(5 * time.Second)
			r.stock(r.this, "d")
			before, idle := r.this.Counts(""), r.other.Counts("")
			require.LessOrEqual(r, before.Delivered, 3)

			pass(time.Hour)
			require.Equal(r, before, r.this.Counts(""), "waiting costs nothing")
			require.Equal(r, idle, r.other.Counts(""))
			require.Equal(r, []string{"a", "b", "c", "d"}, r.consume(4, 2))
			require.Zero(r, r.receiverLines.count("WARN"), "a link that idles out is no news")
		})
}

func TestWhatNobodyReceivesGoesToOtherConsumers(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.findNothing(100, time.Second)
		r.stock(r.this, "a", "b")
		pass(750 * time.Millisecond)
		r.requireUntouched(r.this, "a", "b")
	})
}

func TestAMessageThatCannotBeReleasedIsKeptForTheNextCall(t *testing.T) {
	onEachSideWith(t, map[string]func(*fakebus.Namespace){
		"throttled": func(ns *fakebus.Namespace) { ns.SetManners(fakebus.Manners{ThrottleSettlements: true}) },
		"detached":  func(ns *fakebus.Namespace) { ns.DetachLinks("") },
		"dropped":   (*fakebus.Namespace).DropConnections,
		"half dead": (*fakebus.Namespace).FreezeConnections,
	}, func(r *receiverRig, strike func(*fakebus.Namespace)) {
		r.findNothing(10, time.Second)
		r.stock(r.this, "late")
		pass(100 * time.Millisecond)
		strike(r.this.Namespace)
		pass(10 * time.Minute)
		r.this.SetManners(fakebus.Manners{})
		require.Equal(r, []string{"late"}, r.consume(1, 10))
		require.Equal(r, 1, r.this.Counts("orders").Delivered)
	})
}

func TestAnIdleSideCostsOneReceiveCall(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		for range 100 {
			r.stock(r.other, "work")
			r.consume(1, 10)
			r.findNothing(10, 30*time.Second)
			pass(10 * time.Second)
		}
		require.Equal(r, fakebus.Counts{Dials: 1, Attaches: 1, ReceiveCalls: 1}, r.this.Counts(""))
	})
}

func TestDrainedLinksAreClosedOnceTheirMessagesAreSettled(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.findNothing(10, time.Second)
		_, links := r.this.Open()
		r.stock(r.this, "first")
		for range 5 {
			m := r.take(10)[0]
			r.stock(r.this, "comes while that one is handled")
			pass(5 * time.Second)
			require.NoError(r, r.CompleteMessage(r.ctx, m, nil))
		}
		pass(time.Second)
		_, now := r.this.Open()
		require.Equal(r, links, now, "a link is left, or a settlement needed the management node")
	})
}

func TestConcurrentCallsShareTheMessages(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.latency(time.Millisecond)
		want := slices.Concat(numbered("this", 200), numbered("other", 200))
		r.stock(r.this, want[:200]...)
		r.stock(r.other, want[200:]...)
		got := make(chan string, 2*len(want))
		var workers sync.WaitGroup
		for worker := range 8 {
			ctx := r.within(time.Duration(20-worker) * time.Second)
			workers.Go(func() {
				for ctx.Err() == nil {
					messages, err := r.ReceiveMessages(ctx, 1+worker, nil)
					if err != nil {
						deadline, _ := ctx.Deadline()
						assert.ErrorIs(r, err, context.DeadlineExceeded)
						assert.Zero(r, time.Since(deadline), "a call that waits for its turn ends on time too")
					}
					for _, m := range messages {
						assert.NoError(r, r.CompleteMessage(r.ctx, m, nil))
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
	bubbleWith(t, &fakebus.Options{DeliverPings: true}, nil, func(base *rig) {
		r := base.withStandby()
		s := r.pair(options{BacklogQueueCount: 1, PingPrimaryInterval: 5 * time.Second})
		r.primary.Break("orders", fault{Error: amqp.ErrCondInternalError, OnSend: true, Times: 2})
		r.send(s, "orders", "parked")
		time.AfterFunc(time.Minute, func() { r.stock(r.this, "real") })

		require.Equal(r, "real", string(r.take(1)[0].Body), "the ping's credit is given again")
		r.requireState(s, "orders", pairedns.StateHealthy)
		counts := r.primary.Counts("orders")
		require.Equal(r, 2, counts.Delivered)
		require.Equal(r, 1, counts.Completed)
	})
}

func TestAReceiverReadsASubscriptionAndItsDeadLetters(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		primary, secondary := r.factories()
		for _, side := range []receiverSide{r.this, r.other} {
			side.CreateSubscription("events", "audit", nil)
			require.NoError(r, r.sdkSender(side.Namespace, "events").SendMessage(r.ctx, text(string(side.name)), nil))
		}
		r.adopt(pairedns.NewReceiverForSubscription(primary, secondary, "events", "audit", nil))
		for _, m := range r.take(2) {
			require.NoError(r, r.DeadLetterMessage(r.ctx, m, &azservicebus.DeadLetterOptions{Reason: new("Stale")}))
		}

		r.adopt(pairedns.NewReceiverForSubscription(primary, secondary, "events", "audit",
			&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter}))
		dead := r.take(2)
		require.Len(r, dead, 2)
		plain, err := r.NewSideReceiver(r.this.name)
		require.NoError(r, err)
		peeked, err := plain.PeekMessages(r.ctx, 10, nil)
		require.NoError(r, err)
		require.Len(r, peeked, 1)
		for _, m := range dead {
			require.EqualValues(r, m.Body, r.SideOf(m))
			require.Equal(r, new("Stale"), m.DeadLetterReason)
			require.NoError(r, r.CompleteMessage(r.ctx, m, nil))
		}
		require.Empty(r, r.this.DeadLetters("events/Subscriptions/audit"))
	})
}

func TestASessionEntityIsReadWithEachClientAndNotWithAReceiver(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		for _, side := range []receiverSide{r.this, r.other} {
			side.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true})
		}
		r.stockWith(r.this, &amqp.Message{Data: [][]byte{{1}}, Properties: &amqp.MessageProperties{GroupID: new("cart")}})
		_, err := r.ReceiveMessages(r.ctx, 1, nil)
		require.ErrorContains(r, err, "session")

		session, err := r.this.factory.Client().AcceptSessionForQueue(r.ctx, "orders", "cart", nil)
		require.NoError(r, err)
		messages, err := session.ReceiveMessages(r.ctx, 1, nil)
		require.NoError(r, err)
		require.Len(r, messages, 1)
	})
}

func TestAMessageReadsAsTheSDKReadsIt(t *testing.T) {
	when := time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC) // before virtual time begins
	cases(t, map[string]*amqp.Message{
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
	}, func(base *rig, sent *amqp.Message) {
		r := base.withStandby()
		r.this.SetManners(fakebus.Manners{StampEverything: true})
		r.stockWith(r.this, sent)
		r.stockWith(r.this, sent)
		plain, err := r.NewSideReceiver(r.this.name)
		require.NoError(r, err)
		theirs, err := plain.ReceiveMessages(r.ctx, 1, nil)
		require.NoError(r, err)
		want, got := theirs[0], r.take(1)[0]

		// The two copies differ in their locks and their places alone.
		require.Equal(r, *want.SequenceNumber+1, *got.SequenceNumber)
		require.NoError(r, plain.CompleteMessage(r.ctx, got, nil), "the lock token is the service's")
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
	onEachSide(t, func(r *receiverRig) {
		r.stockWith(r.this, &amqp.Message{Data: [][]byte{[]byte("odd")}, ApplicationProperties: map[string]any{"DeadLetterReason": int64(7)}})
		require.NoError(r, r.this.Put("orders", []byte{0x00, 0x53, 0x77, 0x74, 0, 0, 0, 1})) // a decimal
		r.stock(r.this, "plain")

		require.Equal(r, []string{"odd", "plain"}, r.consume(2, 10))
		require.Zero(r, r.this.Depth("orders"))
		require.Equal(r, "Undecodable", r.this.DeadLetters("orders")[0].ApplicationProperties["DeadLetterReason"])

		r.reopen(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter})
		r.findNothing(1, 30*time.Second)
		require.Len(r, r.this.DeadLetters("orders"), 1)
		require.Equal(r, 2, r.receiverLines.count("cannot decode"))
	})
}

var receiveAndDelete = &azservicebus.ReceiverOptions{ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete}

func TestReceiveAndDeleteDeletesOnlyWhatItHandsOver(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.reopen(receiveAndDelete)
		r.latency(10 * time.Millisecond)
		m := r.takeFrom(r.this)
		require.Zero(r, r.this.Depth("orders"))
		require.Nil(r, m.LockedUntil)
		require.ErrorContains(r, r.CompleteMessage(r.ctx, m, nil), "ReceiveModeReceiveAndDelete")

		r.findNothing(10, time.Second)
		r.stock(r.this, "after a cancelled call")
		pass(10 * time.Minute)
		r.stock(r.other, "just before Close")
		require.NoError(r, r.Close(r.ctx))
		r.requireUntouched(r.this, "after a cancelled call")
		r.requireUntouched(r.other, "just before Close")
	})
}

func TestReceiveAndDeleteLosesNothingWheneverACallEnds(t *testing.T) {
	for _, closing := range []bool{false, true} {
		for at := time.Millisecond; at < 50*time.Millisecond; at += 3 * time.Millisecond {
			bubble(t, func(base *rig) {
				r := base.withStandby()
				r.reopen(receiveAndDelete)
				r.latency(10 * time.Millisecond)
				r.findNothing(1, time.Second)
				r.stock(r.this, "a", "b")
				r.stock(r.other, "c")
				ctx := r.within(at)
				if closing {
					ctx = r.ctx
					time.AfterFunc(at, func() { assert.NoError(r, r.Close(r.ctx)) })
				}
				messages, _ := r.ReceiveMessages(ctx, 10, nil)
				pass(time.Minute)
				found := bodies(slices.Concat(r.this.Messages("orders"), r.other.Messages("orders")))
				for _, m := range messages {
					found = append(found, string(m.Body))
				}
				require.ElementsMatch(r, []string{"a", "b", "c"}, found, "ended after %s", at)
			})
		}
	}
}

func TestAReceiverReadsTransferDeadLetters(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.this.CreateQueue("orders", &fakebus.QueueOptions{ForwardTo: "missing"})
		require.NoError(r, r.sdkSender(r.this.Namespace, "orders").SendMessage(r.ctx, text("not forwarded"), nil))
		r.reopen(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueTransfer})
		m := r.take(1)[0]
		require.Equal(r, "not forwarded", string(m.Body))
		require.NoError(r, r.CompleteMessage(r.ctx, m, nil))
	})
}
