package receiving

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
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

type options = pairedns.ProcessOptions

func TestAHandlersResultSettlesItsMessage(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 5*time.Second)
		r.Latency(10 * time.Millisecond)
		stockIn(r, r.This, "one", "fine", "error", "panic", "exit", "dead", "deferred", "completed")
		errJob := errors.New("no stock")
		w := method.start(r, options{}, func(ctx context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
			assert.Equal(r, r.This.Side, r.SideOf(m))
			switch body := string(m.Body); {
			case m.DeliveryCount > 1:
			case body == "error":
				return errJob
			case body == "panic":
				panic("boom")
			case body == "exit":
				runtime.Goexit()
			case body == "dead":
				return fmt.Errorf("wrapped: %w", pairedns.DeadLetter("Stale", "too old"))
			case body == "deferred":
				return r.DeferMessage(ctx, m, nil)
			case body == "completed":
				assert.NoError(r, r.RenewMessageLock(ctx, m, nil))
				assert.NoError(r, r.CompleteMessage(ctx, m, nil))
				return taking(time.Minute)(ctx, nil, m) // its lock is gone, but not lost
			}
			return nil
		})
		rig.Pass(2 * time.Minute)
		require.NoError(r, w.stop())

		require.Equal(r, []string{"fine", "error", "error", "panic", "panic", "exit", "exit", "dead", "deferred", "completed"}, w.seen())
		require.Equal(r, []string{"deferred"}, rig.Bodies(r.This.Messages("orders")))
		require.Equal(r, map[string]any{"DeadLetterReason": "Stale", "DeadLetterErrorDescription": "too old"},
			r.This.DeadLetters("orders")[0].ApplicationProperties)
		require.Len(r, w.failures[r.This.Side], 3)
		require.ErrorIs(r, w.failures[r.This.Side][0], errJob)
		require.ErrorContains(r, w.failures[r.This.Side][1], "boom")
		require.Empty(r, w.failures[r.Other.Side])
		require.Equal(r, 1, r.Lines.Count("process_test.go"), "the panic's stack")
	})
}

func TestWithoutOnErrorFailuresAreLoggedWithTheirSide(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 0)
		stockApart(r, r.This, "secret")
		require.NoError(r, method.run(r.Within(time.Second), r.Receiver, func(context.Context, *pairedns.Session, *rig.ReceivedMessage) error {
			return errors.New("no stock")
		}, nil))
		require.Equal(r, 10, r.Lines.Count("no stock"))
		require.Equal(r, 10, r.Lines.Count("side="+string(r.This.Side)))
		require.Zero(r, r.Lines.Count("secret"))
		require.Len(r, r.This.DeadLetters("orders"), 1)
	})
}

func TestAnOnErrorThatBlocksOrPanicsStopsNothing(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.Stock(r.This, "bad", "good")
		calls, unblock := 0, make(chan struct{})
		defer close(unblock)
		require.NoError(r, r.Process(r.Within(time.Second), func(_ context.Context, m *rig.ReceivedMessage) error {
			if string(m.Body) == "bad" {
				return errors.New("bad")
			}
			return nil
		}, &options{OnError: func(pairedns.Side, error) {
			calls++
			if calls == 1 {
				panic("boom")
			}
			<-unblock
		}}))
		require.Zero(r, r.This.Depth("orders"))
	})
}

func TestLongJobsUnderShortLocksEachRunOnceThroughAStop(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 5*time.Second)
		r.Latency(20 * time.Millisecond)
		jobs := rig.Numbered("job", 12)
		stockApart(r, r.This, jobs[:6]...)
		stockApart(r, r.Other, jobs[6:]...)
		w := method.start(r, options{MaxConcurrent: 8}, taking(8*time.Second))
		rig.Pass(10 * time.Second)
		w.finish(r)
		require.ElementsMatch(r, jobs, w.seen())
		require.Equal(r, 8, w.peak)
		require.Equal(r, 12, r.This.Counts("orders").Completed+r.Other.Counts("orders").Completed)
	})
}

func TestNoMessageStaysLockedWithoutAHandler(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 0)
		r.Latency(10 * time.Millisecond)
		w := method.start(r, options{MaxConcurrent: 4}, taking(20*time.Second))
		for _, side := range []rig.ReceiverSide{r.This, r.Other} { // each is left with credit for every handler
			stockApart(r, side, "warm")
			rig.Pass(25 * time.Second)
		}
		stockApart(r, r.This, rig.Numbered("this", 10)...)
		stockApart(r, r.Other, rig.Numbered("other", 10)...)
		rig.Pass(time.Second)

		r.Reopen(nil)
		helper := method.start(r, options{MaxConcurrent: 100}, func(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
			assert.EqualValues(r, 1, m.DeliveryCount)
			return nil
		})
		rig.Pass(time.Second)
		require.Len(r, helper.seen(), 16)
		w.finish(r)
		require.Equal(r, 4, w.peak)
	})
}

func TestABusySideNeverStarvesTheOthersHandlers(t *testing.T) {
	for _, o := range []options{{MaxConcurrent: 1}, {MaxConcurrent: 5}} {
		for _, work := range []time.Duration{0, 3 * time.Second} {
			t.Run(fmt.Sprint(o.MaxConcurrent, "/", work), func(t *testing.T) {
				rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
					method.prepare(r, 0)
					r.This.SetLatency(200 * time.Millisecond)
					r.Other.SetLatency(20 * time.Millisecond)
					stockApart(r, r.Other, rig.Numbered("near", 600)...)
					w := method.start(r, o, taking(work))
					rig.Pass(time.Second)
					stockApart(r, r.This, rig.Numbered("far", 10)...)
					awaitEmpty(r, r.This)
					w.finish(r)
					require.Positive(r, r.Other.Depth("orders"))
					require.LessOrEqual(r, w.peak, o.MaxConcurrent)
					require.LessOrEqual(r, r.This.Counts("orders").Delivered, 14)
				})
			})
		}
	}
}

func TestOneHandlerGetsASidesMessagesInOrder(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.Latency(10 * time.Millisecond)
		this, other := rig.Numbered("this", 30), rig.Numbered("other", 30)
		r.Stock(r.This, this...)
		r.Stock(r.Other, other...)
		w := process.start(r, options{}, taking(time.Second))
		awaitEmpty(r, r.This, r.Other)
		w.finish(r)
		require.Equal(r, this, slices.DeleteFunc(w.seen(), func(body string) bool { return strings.HasPrefix(body, "other") }))
	})
}

func TestASlowLinkLosesNoLock(t *testing.T) {
	for name, method := range methods {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, map[string]time.Duration{"long jobs": 6 * time.Second, "short jobs": 0}, func(base *rig.Rig, work time.Duration) {
				r := base.WithStandby()
				method.prepare(r, 5*time.Second)
				r.This.SetLatency(50 * time.Millisecond)
				r.This.SetNetwork(fakebus.Network{Download: 250 << 10})
				for _, id := range slices.Repeat(rig.Numbered("session", 20), 4) {
					r.StockWith(r.This, &amqp.Message{Data: [][]byte{make([]byte, 100<<10)}, Properties: &amqp.MessageProperties{GroupID: &id}})
				}
				w := method.start(r, options{MaxConcurrent: 64}, taking(work))
				require.NoError(r, r.This.WaitDepth(r.Within(50*time.Second), "orders", 0), "the link needs 32 s")
				w.finish(r)
				require.Equal(r, 80, r.This.Counts("orders").Delivered)
			})
		})
	}
}

func TestHandlersGoOnThroughAnyOutage(t *testing.T) {
	for name, method := range methods {
		t.Run(name, func(t *testing.T) {
			rig.OnEachSideWith(t, sideOutages, func(r *rig.ReceiverRig, outage sideOutage) {
				method.prepare(r, 0)
				w := method.start(r, options{}, taking(0))
				passes := func(side rig.ReceiverSide) time.Duration {
					stockApart(r, side, "work")
					return rig.Took(func() { awaitEmpty(r, side) })
				}
				passes(r.This)
				rig.Pass(3 * time.Second)
				outage.begin(r.This.Namespace)
				for range 10 {
					rig.Pass(10 * time.Second)
					require.Zero(r, passes(r.Other))
				}
				require.Error(r, r.Err(r.This.Side))
				r.Other.Break("", rig.Refuse)
				rig.Pass(3 * time.Minute)
				require.Less(r, max(r.This.Counts("").Dials, r.This.Counts("").Attaches), 160)

				outage.end(r.This.Namespace)
				r.Other.Mend("")
				method.prepare(r, 0) // of the right kind again, where it was deleted
				require.LessOrEqual(r, passes(r.This)+passes(r.Other), 30*time.Second)
				require.NoError(r, w.stop())
				require.ErrorContains(r, w.failures[r.This.Side][0], r.This.Host())
				require.LessOrEqual(r, len(w.failures[r.This.Side]), 2, "an outage is reported once")
			})
		})
	}
}

func TestFinishedWorkIsCompletedOnceAShortOutageEnds(t *testing.T) {
	rig.OnEachSideWith(t, map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent}, func(r *rig.ReceiverRig, fault rig.Fault) {
		r.Stock(r.This, "job")
		w := process.start(r, options{}, taking(2*time.Second))
		rig.Pass(time.Second)
		r.This.Break("", fault)
		r.Stock(r.Other, "meanwhile")
		require.LessOrEqual(r, rig.Took(func() { awaitEmpty(r, r.Other) }), 3100*time.Millisecond, "the settlement uses no handler")
		rig.Pass(25 * time.Second)
		r.This.Mend("")
		awaitEmpty(r, r.This)
		require.Equal(r, []string{"job", "meanwhile"}, w.seen())
	})
}

func TestFinishedWorkKeepsItsLockWhileItsSettlementIsThrottled(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := base.WithStandby()
		method.prepare(r, 5*time.Second)
		r.This.SetManners(fakebus.Manners{ThrottleSettlements: true})
		stockApart(r, r.This, "job")
		w := method.start(r, options{}, taking(2*time.Second))
		rig.Pass(2 * time.Minute)
		r.This.SetManners(fakebus.Manners{})
		awaitEmpty(r, r.This)
		w.finish(r)
		require.Equal(r, []string{"job"}, w.seen())
	})
}

func TestASideThatCannotSettleGetsFewMessages(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.This.SetManners(fakebus.Manners{ThrottleSettlements: true})
		r.Stock(r.This, rig.Numbered("job", 100)...)
		w := process.start(r, options{MaxConcurrent: 3}, taking(0))
		rig.Pass(30 * time.Second)
		require.Len(r, w.seen(), 6)
		r.This.SetManners(fakebus.Manners{})
		awaitEmpty(r, r.This)
		w.finish(r)
		require.Len(r, w.seen(), 100)
	})
}

func TestAnEntityWithNoStandbyIsReadQuietlyAndCheaply(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := base.WithStandby()
		method.prepare(r, 0)
		r.Secondary.Delete("orders")
		w := method.start(r, options{MaxConcurrent: 8}, taking(0))
		rig.Pass(time.Hour)
		stockApart(r, r.This, "job")
		require.Zero(r, rig.Took(func() { awaitEmpty(r, r.This) }))
		require.Less(r, r.Secondary.Counts("").Dials, 80)
		require.Less(r, r.Primary.Counts("").Attaches, 130)

		method.prepare(r, 0)
		stockApart(r, r.Other, "a standby after all")
		require.LessOrEqual(r, rig.Took(func() { awaitEmpty(r, r.Other) }), time.Minute)
		require.NoError(r, w.stop())
		require.Empty(r, w.failures[pairedns.SideSecondary])
		require.Zero(r, r.Lines.Count("side=secondary"))
	})
}

func TestTheWrongMethodNamesTheRightOne(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, right method) {
		r, wrong := base.WithStandby(), method{!right.sessions}
		name := map[method]string{process: "use Process:", processSessions: "use ProcessSessions:"}
		right.prepare(r, 0)
		require.ErrorContains(r, wrong.run(r.Within(time.Hour), r.Receiver, taking(0), nil), name[right])

		// A standby of the wrong kind stops nothing, unless it is all there is.
		r.Secondary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: wrong.sessions})
		stockApart(r, r.This, "job")
		w := right.start(r, options{}, taking(0))
		rig.Pass(time.Minute)
		require.Equal(r, []string{"job"}, w.seen())
		r.Primary.Delete("orders")
		require.ErrorContains(r, w.wait(), name[wrong])
		require.ErrorContains(r, w.failures[pairedns.SideSecondary][0], name[wrong])
	})
}

func TestProcessingRefusesBadArgumentsAndASecondUse(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := base.WithStandby()
		method.prepare(r, 0)
		for want, o := range map[string]options{
			"MaxConcurrent is -1": {MaxConcurrent: -1}, "MaxLockRenewal is -1ns": {MaxLockRenewal: -1},
			"MaxBackoff is -1ns":      {MaxBackoff: -1},
			"ShutdownTimeout is -1ns": {ShutdownTimeout: -1}, "SessionIdleTimeout is -1ns": {SessionIdleTimeout: -1},
		} {
			require.ErrorContains(r, method.run(r.Ctx, r.Receiver, taking(0), &o), want)
		}
		require.ErrorContains(r, r.Process(r.Ctx, nil, nil), "handler is nil")
		require.ErrorContains(r, r.ProcessSessions(r.Ctx, nil, nil), "handler is nil")
		require.NoError(r, method.run(r.Within(0), r.Receiver, taking(0), nil))
		rig.Pass(time.Second)
		require.Zero(r, r.This.Counts(""))

		w := method.start(r, options{}, taking(0))
		rig.Pass(time.Second)
		require.ErrorContains(r, method.run(r.Ctx, r.Receiver, taking(0), nil), "in use")
		_, err := r.ReceiveMessages(r.Ctx, 1, nil)
		require.ErrorContains(r, err, "in use")
		w.finish(r)

		stockApart(r, r.This, "job")
		w = method.start(r, options{}, taking(0))
		awaitEmpty(r, r.This)
		w.finish(r)
	})
}

func TestHandlersGetDeletedMessagesInReceiveAndDeleteMode(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 0)
		r.Reopen(&azservicebus.ReceiverOptions{ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete})
		stockIn(r, r.This, "one", "a", "b", "c")
		r.Latency(10 * time.Millisecond)
		w := method.start(r, options{ShutdownTimeout: time.Hour}, func(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
			assert.Zero(r, m.LockToken)
			assert.NotContains(r, rig.Bodies(r.This.Messages("orders")), string(m.Body))
			time.Sleep(2 * time.Minute)
			return pairedns.DeadLetter("Late", "")
		})
		rig.Pass(3 * time.Minute)
		require.NoError(r, w.stop())
		require.Equal(r, []string{"a", "b"}, w.seen())
		require.Equal(r, []string{"c"}, rig.Bodies(r.This.Messages("orders")))
		require.Len(r, w.failures[r.This.Side], 2)
	})
}

func TestADeletionThatIsThrottledIsRetriedAndItsMessageHandledOnce(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, 0)
		r.Reopen(&azservicebus.ReceiverOptions{ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete})
		jobs := rig.Numbered("job", 10)
		stockIn(r, r.This, "one", jobs...)
		r.This.SetManners(fakebus.Manners{ThrottleSettlements: true})
		w := method.start(r, options{}, taking(0))
		rig.Pass(20 * time.Second)
		require.Contains(r, []int{1, 2}, len(w.seen()), "a handler waits briefly for its deletion, and few get ahead of theirs")
		r.This.SetManners(fakebus.Manners{})
		awaitEmpty(r, r.This)
		rig.Pass(time.Second)
		w.finish(r)
		require.Equal(r, jobs, w.seen())
	})
}

func TestADeadLetterThatFailsNeitherSpinsNorKeepsOthersWaiting(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, time.Minute)
		r.Latency(10 * time.Millisecond)
		stockIn(r, r.This, "one", "hopeless", "a", "b")
		w := processSessions.start(r, options{}, func(context.Context, *pairedns.Session, *rig.ReceivedMessage) error {
			return pairedns.DeadLetter("Stale", strings.Repeat("stack ", 50<<10))
		})
		awaitEmpty(r, r.This)
		w.finish(r)

		r.Reopen(&azservicebus.ReceiverOptions{SubQueue: azservicebus.SubQueueDeadLetter})
		require.ErrorContains(r, processSessions.run(r.Within(time.Hour), r.Receiver, taking(0), nil), "use Process:")
		w = process.start(r, options{}, func(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
			assert.Equal(r, 4096, len(*m.DeadLetterErrorDescription))
			if string(m.Body) == "hopeless" {
				return errors.New("still no good")
			}
			return nil
		})
		rig.Pass(90 * time.Second)
		require.NoError(r, w.stop())
		require.Equal(r, []string{"hopeless", "a", "b", "hopeless"}, w.seen())
	})
}

func TestAStandbyIsReportedEachTimeThatItFailsButNotForBeingAbsent(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := base.WithStandby()
		method.prepare(r, 0)
		r.Secondary.Delete("orders")
		w := method.start(r, options{}, taking(0))
		for _, step := range []struct {
			change  func()
			reports int
		}{
			{func() {}, 0},
			{func() { r.Secondary.Break("", rig.Refuse) }, 1},
			{func() { r.Secondary.Mend("") }, 1},
			{func() { r.Secondary.DenyAuth(true) }, 2},
			{func() { r.Secondary.DenyAuth(false); method.prepare(r, 0) }, 2},
			{func() { r.Secondary.Delete("orders") }, 3},
		} {
			step.change()
			rig.Pass(2 * time.Minute)
			w.locked(func() { require.Len(r, w.failures[pairedns.SideSecondary], step.reports) })
		}
		require.NoError(r, w.stop())
	})
}

func TestOneDroppedLookForAStandbyIsNotReportedButTwoAre(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := base.WithStandby()
		method.prepare(r, 0)
		r.Secondary.Delete("orders")
		r.Secondary.SetLatency(100 * time.Millisecond)
		w := method.start(r, options{}, taking(0))
		rig.Pass(450 * time.Millisecond) // after the handshake, and before the answer
		r.Secondary.DropConnections()
		rig.Pass(time.Minute)
		w.finish(r)

		r.Secondary.Break("orders", rig.Fault{Error: amqp.ErrCondDetachForced})
		method.prepare(r, 0)
		w = method.start(r, options{}, taking(0))
		rig.Pass(time.Minute)
		require.NoError(r, w.stop())
		require.Len(r, w.failures[pairedns.SideSecondary], 1)
	})
}
