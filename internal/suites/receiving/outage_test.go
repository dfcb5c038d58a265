package receiving

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// A sideOutage takes a side away from a receiver, and brings it back.
type sideOutage struct {
	begin, end func(*fakebus.Namespace)
	code       azservicebus.Code
}

func outageBy(entity string, f rig.Fault, code azservicebus.Code) sideOutage {
	return sideOutage{
		func(ns *fakebus.Namespace) {
			ns.Break(entity, f)
			ns.DetachLinks("") // a fault spares the receivers that are attached
		},
		func(ns *fakebus.Namespace) { ns.Mend(entity) }, code,
	}
}

var sideOutages = map[string]sideOutage{
	"refusing":       outageBy("", rig.Refuse, azservicebus.CodeConnectionLost),
	"silent":         outageBy("", rig.Silent, azservicebus.CodeTimeout),
	"entity silent":  outageBy("orders", rig.Silent, azservicebus.CodeTimeout),
	"internal error": outageBy("orders", rig.InternalError, azservicebus.CodeConnectionLost),
	"disabled":       outageBy("orders", rig.Disabled, ""),
	"throttled":      outageBy("orders", rig.Busy, ""),
	"missing": {
		func(ns *fakebus.Namespace) { ns.Delete("orders") },
		func(ns *fakebus.Namespace) { ns.CreateQueue("orders", nil) }, azservicebus.CodeNotFound,
	},
	"denied": {
		func(ns *fakebus.Namespace) { ns.DenyAuth(true) },
		func(ns *fakebus.Namespace) { ns.DenyAuth(false) }, azservicebus.CodeUnauthorizedAccess,
	},
}

func TestADeadSideDelaysNothingIsReportedAndIsPickedUpAgain(t *testing.T) {
	for name, warm := range map[string]bool{"from the start": false, "later": true} {
		t.Run(name, func(t *testing.T) {
			rig.OnEachSideWith(t, sideOutages, func(r *rig.ReceiverRig, outage sideOutage) {
				if warm {
					r.FindNothing(1, time.Second)
				}
				outage.begin(r.This.Namespace)
				for range 100 {
					r.Stock(r.Other, "work")
					require.Zero(r, rig.Took(func() { r.Consume(1, 1) }))
					r.FindNothing(1, 3*time.Second)
				}
				require.ErrorContains(r, r.Err(r.This.Side), r.This.Host())
				if outage.code != "" {
					r.RequireCode(r.Err(r.This.Side), outage.code)
				}
				require.NoError(r, r.Err(r.Other.Side))
				require.Equal(r, 1, r.Lines.Count("WARN"))
				require.Less(r, max(r.This.Counts("").Dials, r.This.Counts("").Attaches), 140, "tries in five minutes")

				outage.end(r.This.Namespace)
				require.LessOrEqual(r, rig.Took(func() { r.TakeFrom(r.This) }), 20*time.Second)
				require.NoError(r, r.Err(r.This.Side))
				require.Equal(r, 1, r.Lines.Count("again"))
				require.Equal(r, 2, r.Lines.Count("side="+string(r.This.Side)))
			})
		})
	}
}

func TestASideIsReadWithinASecondOfAShortOutageEnding(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		for _, outage := range []time.Duration{time.Second, 7 * time.Second, 50 * time.Second} {
			r.FindNothing(1, 10*time.Second)
			r.This.Break("", rig.Refuse)
			r.FindNothing(1, outage)
			r.This.Mend("")
			r.Stock(r.This, "back")
			require.LessOrEqual(r, rig.Took(func() { r.Consume(1, 1) }), time.Second)
		}
	})
}

func TestFiftyReceiversDialRarelyAndNoticeRecovery(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := base.WithStandby()
		method.prepare(r, 0)
		r.This.Break("", rig.Refuse)
		r.Other.Break("", rig.Refuse)
		var receivers []*pairedns.Receiver
		for range 50 {
			r.Reopen(nil)
			receivers = append(receivers, r.Receiver)
			defer method.start(r, options{}, taking(0)).cancel()
		}
		const outage = 75 * time.Second // past the minute after which each tries less often
		rig.Pass(outage)
		perSecond := float64(r.This.Counts("").Dials+r.Other.Counts("").Dials) / outage.Seconds()
		r.Log("dials a second:", perSecond)
		require.Less(r, perSecond, 20.0)

		r.This.Mend("")
		stockApart(r, r.This, rig.Numbered("order", 100)...)
		took := rig.Took(func() { awaitEmpty(r, r.This) })
		r.Log("recovery took", took)
		require.LessOrEqual(r, took, 2*time.Second)
		rig.Pass(2*time.Second - took)
		if method.sessions { // only an answer shows that accepts work, and an idle side gives one after 2 s
			rig.Pass(2 * time.Second)
		}
		for _, receiver := range receivers {
			require.NoError(r, receiver.Err(r.This.Side))
		}
	})
}

func TestAMissingStandbyCostsNothingWhileNobodyReceives(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.This.Delete("orders")
		r.FindNothing(1, time.Minute)
		rig.Pass(time.Minute)
		before := r.This.Counts("")
		rig.Pass(time.Hour)
		require.Equal(r, before, r.This.Counts(""))
	})
}

func TestAHalfDeadConnectionIsReplacedWithinThirtySeconds(t *testing.T) {
	rig.OnEachSideWith(t, map[string]time.Duration{"one long call": time.Hour, "short calls": 100 * time.Millisecond},
		func(r *rig.ReceiverRig, wait time.Duration) {
			r.Latency(20 * time.Millisecond)
			for _, outage := range []time.Duration{0, time.Second, 11 * time.Second, 47 * time.Second, 3 * time.Minute} {
				r.FindNothing(1, 7*time.Second)
				r.This.Break("", rig.Silent)
				r.Stock(r.This, "waiting")
				time.AfterFunc(outage, func() { r.This.Mend("") })
				var messages []*rig.ReceivedMessage
				begun := time.Now()
				for len(messages) == 0 {
					messages, _ = r.ReceiveMessages(r.Within(wait), 1, nil)
					require.LessOrEqual(r, time.Since(begun)-outage, 16*time.Second)
				}
				require.NoError(r, r.CompleteMessage(r.Ctx, messages[0], nil))
			}
		})
}

func TestALostLinkOrConnectionIsReplacedWithoutAWord(t *testing.T) {
	rig.OnEachSideWith(t, map[string]func(*fakebus.Namespace){
		"detached": func(ns *fakebus.Namespace) { ns.DetachLinks("") }, "dropped": (*fakebus.Namespace).DropConnections,
	}, func(r *rig.ReceiverRig, lose func(*fakebus.Namespace)) {
		r.Other.Break("", rig.Refuse)
		time.AfterFunc(time.Minute, func() {
			lose(r.This.Namespace)
			r.Stock(r.This, "after")
		})
		require.Equal(r, time.Minute, rig.Took(func() { r.Consume(1, 1) }))
		require.Zero(r, r.Lines.Count("side="+string(r.This.Side)))
	})
}

func TestTokensAreRenewedUnderAWaitingCall(t *testing.T) {
	rig.Bubble(t, func(base *rig.Rig) {
		r := base.WithStandby()
		r.This.Factory = r.Own(pairedns.NewFactory(r.Primary.Host(), r.Primary.Credential(), rig.FactoryOptions(r.Primary)))
		r.Reopen(nil)
		r.FindNothing(1, 5*time.Hour)
		r.TakeFrom(r.This)
		require.Equal(r, 1, r.This.Counts("").Attaches)
	})
}

func TestACallFailsOnlyWhenBothSidesDo(t *testing.T) {
	rig.OnEachSideWith(t, sideOutages, func(r *rig.ReceiverRig, outage sideOutage) {
		r.Other.Break("", rig.Refuse)
		r.FindNothing(1, time.Hour)
		outage.begin(r.This.Namespace)
		calls := 0
		for begun := time.Now(); time.Since(begun) < time.Minute; calls++ {
			_, err := r.ReceiveMessages(r.Within(time.Minute), 1, nil)
			require.NotErrorIs(r, err, context.DeadlineExceeded)
			require.ErrorContains(r, err, r.This.Host())
			require.ErrorContains(r, err, r.Other.Host())
		}
		require.Less(r, calls, 20, "a loop that ignores errors is paced")

		_, err := r.ReceiveMessages(r.Within(time.Millisecond), 1, nil)
		require.ErrorIs(r, err, context.DeadlineExceeded)
		require.ErrorContains(r, err, r.This.Host(), "a deadline does not hide the causes")

		outage.end(r.This.Namespace)
		rig.Pass(time.Minute)
		r.TakeFrom(r.This)
	})
}

func TestReceivingEndsByItsDeadlineWhenBothSidesAreSilent(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.This.Break("", rig.Silent)
		r.Other.Break("", rig.Silent)
		for range 50 {
			require.Equal(r, 100*time.Millisecond, rig.Took(func() { r.FindNothing(1, 100*time.Millisecond) }))
		}
	})
}

func TestClosingAReceiverEndsCallsAndGivesBackWhatItHolds(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.Latency(10 * time.Millisecond)
		inFlight, unsettled := r.TakeFrom(r.Other), r.TakeFrom(r.Other)
		r.Stock(r.This, "gathered")
		receiving := rig.Later(func() error {
			_, err := r.ReceiveMessages(r.Ctx, 10, &azservicebus.ReceiveMessagesOptions{TimeAfterFirstMessage: time.Hour})
			return err
		})
		rig.Pass(time.Second)
		r.Stock(r.This, "on its way")
		settling := rig.Later(func() error { return r.CompleteMessage(r.Ctx, inFlight, nil) })
		rig.Pass(time.Millisecond)

		require.NoError(r, r.Close(r.Ctx))
		require.NoError(r, settling())
		_, afterwards := r.ReceiveMessages(r.Ctx, 1, nil)
		for _, err := range []error{receiving(), afterwards, r.CompleteMessage(r.Ctx, unsettled, nil), r.Err(r.This.Side)} {
			require.ErrorIs(r, err, pairedns.ErrClosed)
			r.RequireCode(err, azservicebus.CodeClosed)
		}
		require.NoError(r, r.This.Factory.Err())
		rig.Pass(time.Second)
		connections, _ := r.This.Open()
		require.Zero(r, connections)
		r.RequireUntouched(r.This, "gathered", "on its way")
	})
}

func TestClosingAReceiverDoesNotWaitForADeadSide(t *testing.T) {
	rig.OnEachSideWith(t, sideOutages, func(r *rig.ReceiverRig, outage sideOutage) {
		for _, deadline := range []time.Duration{100 * time.Millisecond, time.Hour} {
			r.Reopen(nil)
			r.FindNothing(10, time.Second)
			r.Stock(r.This, "held")
			rig.Pass(time.Millisecond)
			outage.begin(r.This.Namespace)
			require.LessOrEqual(r, rig.Took(func() {
				if err := r.Close(r.Within(deadline)); err != nil {
					require.ErrorIs(r, err, context.DeadlineExceeded)
				}
			}), min(deadline, 3*time.Second))
			require.Zero(r, rig.Took(func() { require.NoError(r, r.Close(r.Ctx)) }), "its goroutines have gone")
			outage.end(r.This.Namespace)
		}
	})
}

func TestClosingAFactoryEndsItsSideAlone(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		m := r.TakeFrom(r.This)
		r.FindNothing(10, time.Second)
		r.Stock(r.This, "held")
		rig.Pass(time.Millisecond)

		require.NoError(r, r.This.Factory.Close(r.Ctx))
		r.RequireUntouched(r.This, "held")
		_, err := r.NewSideReceiver(r.This.Side)
		for _, err := range []error{err, r.Err(r.This.Side), r.CompleteMessage(r.Ctx, m, nil)} {
			require.ErrorIs(r, err, pairedns.ErrClosed)
		}
		r.TakeFrom(r.Other)

		time.AfterFunc(time.Second, func() { _ = r.Other.Factory.Close(r.Ctx) })
		_, err = r.ReceiveMessages(r.Ctx, 1, nil)
		require.ErrorIs(r, err, pairedns.ErrClosed)
	})
}

func TestFaultingAFactoryEndsItsSideAtOnce(t *testing.T) {
	rig.OnEachSideWith(t, lockCalls, func(r *rig.ReceiverRig, call func(context.Context, rig.Consumer, *rig.ReceivedMessage) error) {
		cause := errors.New("the operator said so")
		m := r.TakeFrom(r.This)
		r.This.FreezeConnections()
		time.AfterFunc(time.Second, func() { r.This.Factory.Fault(cause) })
		require.Equal(r, time.Second, rig.Took(func() { require.ErrorIs(r, call(r.Ctx, r, m), cause) }))
		require.ErrorIs(r, r.Err(r.This.Side), pairedns.ErrFaulted)
		r.TakeFrom(r.Other)

		r.Other.Factory.Fault(cause)
		_, err := r.ReceiveMessages(r.Ctx, 1, nil)
		require.ErrorIs(r, err, pairedns.ErrFaulted)
	})
}

func TestAFactoryClosedBeforeTheFirstCallLeavesTheOtherSide(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		require.NoError(r, r.This.Factory.Close(r.Ctx))
		r.TakeFrom(r.Other)
		require.Zero(r, r.This.Counts("").Dials)
	})
}
