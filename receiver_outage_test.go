package pairedns_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// A sideOutage takes a side away from a receiver, and brings it back.
type sideOutage struct {
	begin, end func(*fakebus.Namespace)
	code       azservicebus.Code
}

func outageBy(entity string, f fault, code azservicebus.Code) sideOutage {
	return sideOutage{
		func(ns *fakebus.Namespace) {
			ns.Break(entity, f)
			ns.DetachLinks("") // a fault spares the receivers that are attached
		},
		func(ns *fakebus.Namespace) { ns.Mend(entity) }, code,
	}
}

var sideOutages = map[string]sideOutage{
	"refusing":       outageBy("", refuse, azservicebus.CodeConnectionLost),
	"silent":         outageBy("", silent, azservicebus.CodeTimeout),
	"entity silent":  outageBy("orders", silent, azservicebus.CodeTimeout),
	"internal error": outageBy("orders", internal, azservicebus.CodeConnectionLost),
	"disabled":       outageBy("orders", disabled, ""),
	"throttled":      outageBy("orders", busy, ""),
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
			onEachSideWith(t, sideOutages, func(r *receiverRig, outage sideOutage) {
				if warm {
					r.findNothing(1, time.Second)
				}
				outage.begin(r.this.Namespace)
				for range 100 {
					r.stock(r.other, "work")
					require.Zero(r, took(func() { r.consume(1, 1) }))
					r.findNothing(1, 3*time.Second)
				}
				require.ErrorContains(r, r.Err(r.this.name), r.this.Host())
				if outage.code != "" {
					r.requireCode(r.Err(r.this.name), outage.code)
				}
				require.NoError(r, r.Err(r.other.name))
				require.Equal(r, 1, r.receiverLines.count("WARN"))
				require.Less(r, max(r.this.Counts("").Dials, r.this.Counts("").Attaches), 140, "tries in five minutes")

				outage.end(r.this.Namespace)
				require.LessOrEqual(r, took(func() { r.takeFrom(r.this) }), 20*time.Second)
				require.NoError(r, r.Err(r.this.name))
				require.Equal(r, 1, r.receiverLines.count("again"))
				require.Equal(r, 2, r.receiverLines.count("side="+string(r.this.name)))
			})
		})
	}
}

func TestASideIsReadWithinASecondOfAShortOutageEnding(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		for _, outage := range []time.Duration{time.Second, 7 * time.Second, 50 * time.Second} {
			r.findNothing(1, 10*time.Second)
			r.this.Break("", refuse)
			r.findNothing(1, outage)
			r.this.Mend("")
			r.stock(r.this, "back")
			require.LessOrEqual(r, took(func() { r.consume(1, 1) }), time.Second)
		}
	})
}

func TestAMissingStandbyCostsNothingWhileNobodyReceives(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.this.Delete("orders")
		r.findNothing(1, time.Minute)
		pass(time.Minute)
		before := r.this.Counts("")
		pass(time.Hour)
		require.Equal(r, before, r.this.Counts(""))
	})
}

func TestAHalfDeadConnectionIsReplacedWithinThirtySeconds(t *testing.T) {
	onEachSideWith(t, map[string]time.Duration{"one long call": time.Hour, "short calls": 100 * time.Millisecond},
		func(r *receiverRig, wait time.Duration) {
			r.latency(20 * time.Millisecond)
			for _, outage := range []time.Duration{0, time.Second, 11 * time.Second, 47 * time.Second, 3 * time.Minute} {
				r.findNothing(1, 7*time.Second)
				r.this.Break("", silent)
				r.stock(r.this, "waiting")
				time.AfterFunc(outage, func() { r.this.Mend("") })
				var messages []*receivedMessage
				begun := time.Now()
				for len(messages) == 0 {
					messages, _ = r.ReceiveMessages(r.within(wait), 1, nil)
					require.LessOrEqual(r, time.Since(begun)-outage, 16*time.Second)
				}
				require.NoError(r, r.CompleteMessage(r.ctx, messages[0], nil))
			}
		})
}

func TestALostLinkOrConnectionIsReplacedWithoutAWord(t *testing.T) {
	onEachSideWith(t, map[string]func(*fakebus.Namespace){
		"detached": func(ns *fakebus.Namespace) { ns.DetachLinks("") }, "dropped": (*fakebus.Namespace).DropConnections,
	}, func(r *receiverRig, lose func(*fakebus.Namespace)) {
		r.other.Break("", refuse)
		time.AfterFunc(time.Minute, func() {
			lose(r.this.Namespace)
			r.stock(r.this, "after")
		})
		require.Equal(r, time.Minute, took(func() { r.consume(1, 1) }))
		require.Zero(r, r.receiverLines.count("side="+string(r.this.name)))
	})
}

func TestTokensAreRenewedUnderAWaitingCall(t *testing.T) {
	bubble(t, func(base *rig) {
		r := base.withStandby()
		r.this.factory = r.own(pairedns.NewFactory(r.primary.Host(), r.primary.Credential(), factoryOptions(r.primary)))
		r.reopen(nil)
		r.findNothing(1, 5*time.Hour)
		r.takeFrom(r.this)
		require.Equal(r, 1, r.this.Counts("").Attaches)
	})
}

func TestACallFailsOnlyWhenBothSidesDo(t *testing.T) {
	onEachSideWith(t, sideOutages, func(r *receiverRig, outage sideOutage) {
		r.other.Break("", refuse)
		r.findNothing(1, time.Hour)
		outage.begin(r.this.Namespace)
		calls := 0
		for begun := time.Now(); time.Since(begun) < time.Minute; calls++ {
			_, err := r.ReceiveMessages(r.within(time.Minute), 1, nil)
			require.NotErrorIs(r, err, context.DeadlineExceeded)
			require.ErrorContains(r, err, r.this.Host())
			require.ErrorContains(r, err, r.other.Host())
		}
		require.Less(r, calls, 20, "a loop that ignores errors is paced")

		_, err := r.ReceiveMessages(r.within(time.Millisecond), 1, nil)
		require.ErrorIs(r, err, context.DeadlineExceeded)
		require.ErrorContains(r, err, r.this.Host(), "a deadline does not hide the causes")

		outage.end(r.this.Namespace)
		pass(time.Minute)
		r.takeFrom(r.this)
	})
}

func TestReceivingEndsByItsDeadlineWhenBothSidesAreSilent(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.this.Break("", silent)
		r.other.Break("", silent)
		for range 50 {
			require.Equal(r, 100*time.Millisecond, took(func() { r.findNothing(1, 100*time.Millisecond) }))
		}
	})
}

func TestClosingAReceiverEndsCallsAndGivesBackWhatItHolds(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		r.latency(10 * time.Millisecond)
		inFlight, unsettled := r.takeFrom(r.other), r.takeFrom(r.other)
		r.stock(r.this, "gathered")
		receiving := later(func() error {
			_, err := r.ReceiveMessages(r.ctx, 10, &azservicebus.ReceiveMessagesOptions{TimeAfterFirstMessage: time.Hour})
			return err
		})
		pass(time.Second)
		r.stock(r.this, "on its way")
		settling := later(func() error { return r.CompleteMessage(r.ctx, inFlight, nil) })
		pass(time.Millisecond)

		require.NoError(r, r.Close(r.ctx))
		require.NoError(r, settling())
		_, afterwards := r.ReceiveMessages(r.ctx, 1, nil)
		for _, err := range []error{receiving(), afterwards, r.CompleteMessage(r.ctx, unsettled, nil), r.Err(r.this.name)} {
			require.ErrorIs(r, err, pairedns.ErrClosed)
			r.requireCode(err, azservicebus.CodeClosed)
		}
		require.NoError(r, r.this.factory.Err())
		pass(time.Second)
		connections, _ := r.this.Open()
		require.Zero(r, connections)
		r.requireUntouched(r.this, "gathered", "on its way")
	})
}

func TestClosingAReceiverDoesNotWaitForADeadSide(t *testing.T) {
	onEachSideWith(t, sideOutages, func(r *receiverRig, outage sideOutage) {
		for _, deadline := range []time.Duration{100 * time.Millisecond, time.Hour} {
			r.reopen(nil)
			r.findNothing(10, time.Second)
			r.stock(r.this, "held")
			pass(time.Millisecond)
			outage.begin(r.this.Namespace)
			require.LessOrEqual(r, took(func() {
				if err := r.Close(r.within(deadline)); err != nil {
					require.ErrorIs(r, err, context.DeadlineExceeded)
				}
			}), min(deadline, 3*time.Second))
			require.Zero(r, took(func() { require.NoError(r, r.Close(r.ctx)) }), "its goroutines have gone")
			outage.end(r.this.Namespace)
		}
	})
}

func TestClosingAFactoryEndsItsSideAlone(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		m := r.takeFrom(r.this)
		r.findNothing(10, time.Second)
		r.stock(r.this, "held")
		pass(time.Millisecond)

		require.NoError(r, r.this.factory.Close(r.ctx))
		r.requireUntouched(r.this, "held")
		_, err := r.NewSideReceiver(r.this.name)
		for _, err := range []error{err, r.Err(r.this.name), r.CompleteMessage(r.ctx, m, nil)} {
			require.ErrorIs(r, err, pairedns.ErrClosed)
		}
		r.takeFrom(r.other)

		time.AfterFunc(time.Second, func() { _ = r.other.factory.Close(r.ctx) })
		_, err = r.ReceiveMessages(r.ctx, 1, nil)
		require.ErrorIs(r, err, pairedns.ErrClosed)
	})
}

func TestFaultingAFactoryEndsItsSideAtOnce(t *testing.T) {
	onEachSideWith(t, lockCalls, func(r *receiverRig, call func(context.Context, consumer, *receivedMessage) error) {
		cause := errors.New("the operator said so")
		m := r.takeFrom(r.this)
		r.this.FreezeConnections()
		time.AfterFunc(time.Second, func() { r.this.factory.Fault(cause) })
		require.Equal(r, time.Second, took(func() { require.ErrorIs(r, call(r.ctx, r, m), cause) }))
		require.ErrorIs(r, r.Err(r.this.name), pairedns.ErrFaulted)
		r.takeFrom(r.other)

		r.other.factory.Fault(cause)
		_, err := r.ReceiveMessages(r.ctx, 1, nil)
		require.ErrorIs(r, err, pairedns.ErrFaulted)
	})
}

func TestAFactoryClosedBeforeTheFirstCallLeavesTheOtherSide(t *testing.T) {
	onEachSide(t, func(r *receiverRig) {
		require.NoError(r, r.this.factory.Close(r.ctx))
		r.takeFrom(r.other)
		require.Zero(r, r.this.Counts("").Dials)
	})
}
