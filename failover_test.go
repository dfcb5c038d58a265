package pairedns_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

// warmAndCold runs a test on a link that has carried a message, and on one not yet opened.
func warmAndCold(t *testing.T, o options, test func(r *rig, s *pairedns.Sender)) {
	cases(t, map[string]bool{"warm": true, "cold": false}, func(r *rig, warm bool) {
		s := r.pair(o)
		if warm {
			r.send(s, "orders", "warm-up")
		}
		test(r, s)
	})
}

func onSend(f fault) fault {
	f.OnSend = true
	return f
}

func TestAnOutageFailsOverAndTheSendIsParked(t *testing.T) {
	for name, outage := range map[string]struct {
		where string
		fault fault
	}{
		"unreachable":           {"", refuse},
		"namespace silent":      {"", silent},
		"entity silent":         {"orders", silent},
		"silent on send":        {"orders", onSend(silent)},
		"acknowledgement lost":  {"orders", fault{LoseAck: true}},
		"service timeout":       {"orders", fault{Error: "com.microsoft:timeout"}},
		"internal error":        {"orders", internal},
		"internal error, send":  {"orders", onSend(internal)},
		"unheard-of condition":  {"orders", fault{Error: "com.microsoft:something-new"}},
		"links keep detaching":  {"orders", fault{Error: amqp.ErrCondDetachForced}},
		"entity disabled":       {"orders", disabled},
		"entity disabled, send": {"orders", onSend(disabled)},
		"entity full":           {"orders", full},
	} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, options{}, func(r *rig, s *pairedns.Sender) {
				r.primary.Break(outage.where, outage.fault)
				require.LessOrEqual(r, took(func() { r.send(s, "orders", "first") }), attemptTimeout)
				r.requireState(s, "orders", pairedns.StateFailedOver)
				require.Error(r, entityStatus(s, "orders").Cause)

				before := r.primary.Counts("")
				require.Zero(r, took(func() { r.send(s, "orders", "second") }))
				require.Equal(r, before, r.primary.Counts(""), "a failed-over send skips the primary")
				require.Equal(r, []string{"first", "second"}, bodies(r.parked()))
			})
		})
	}
}

func TestALostLinkOrConnectionThatReopensIsNoFailure(t *testing.T) {
	for name, mishap := range map[string]func(r *rig){
		"connection dropped": func(r *rig) { r.primary.DropConnections() },
		"dropped and noticed": func(r *rig) {
			r.primary.DropConnections()
			synctest.Wait()
		},
		"link detached": func(r *rig) { r.primary.DetachLinks("orders") },
		"idle link":     func(*rig) { pass(11 * time.Minute) },
		"dropped once in mid-call": func(r *rig) {
			r.primary.Break("orders", fault{Error: amqp.ErrCondDetachForced, Times: 1})
		},
	} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, options{}, func(r *rig, s *pairedns.Sender) {
				mishap(r)
				require.Zero(r, took(func() { r.send(s, "orders", "through") }))
				require.Contains(r, r.arrived("orders"), "through")
				r.requireState(s, "orders", pairedns.StateHealthy)
			})
		})
	}
}

func TestAnEntityNeverFoundIsReturnedAsATypo(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		err := s.Send(r.ctx, "odrers", text("x"))
		sdk, ok := errors.AsType[*azservicebus.Error](err)
		require.True(r, ok, "%v", err)
		require.Equal(r, azservicebus.CodeNotFound, sdk.Code)
		require.ErrorContains(r, err, "odrers")
		r.requireState(s, "odrers", pairedns.StateHealthy)
		require.Empty(r, r.parked())
	})
}

func TestAnEntityThatVanishesFailsOver(t *testing.T) {
	cases(t, map[string]bool{"warm": false, "cold": true}, func(r *rig, cold bool) {
		s := r.pair(options{})
		r.send(s, "orders", "known")
		if cold {
			r.primary.DropConnections()
		}
		r.primary.Delete("orders")
		r.send(s, "orders", "parked")
		require.Equal(r, []string{"parked"}, bodies(r.parked()))
	})
}

func TestATypoMadeDuringAnOutageIsReturnedAfterIt(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.Break("", refuse)
		r.send(s, "odrers", "parked")
		r.primary.Mend("")
		pass(pingInterval)
		require.ErrorContains(r, s.Send(r.ctx, "odrers", text("x")), "could not be found")
	})
}

func TestThrottlingPausesEverySenderAndNeverFailsOver(t *testing.T) {
	warmAndCold(t, options{}, func(r *rig, s *pairedns.Sender) {
		r.primary.Break("orders", busy)
		first := later(func() error { return s.Send(r.ctx, "orders", text("first")) })
		pass(25 * time.Second)
		before := r.primary.Counts("orders")
		second := later(func() error { return r.entity(s, "ORDERS").SendMessage(r.ctx, text("second"), nil) })
		require.Zero(r, took(func() { require.ErrorIs(r, r.sendWithin(s, "orders", time.Second), pairedns.ErrThrottled) }))
		require.Zero(r, took(func() { r.send(s, "invoices", "unaffected") }))
		r.primary.Mend("orders")
		pass(5*time.Second - 1)
		require.Equal(r, before, r.primary.Counts("orders"), "the entity is left alone for 10 s")

		require.Equal(r, time.Duration(1), took(func() { require.NoError(r, errors.Join(first(), second())) }))
		require.Subset(r, r.arrived("orders"), []string{"first", "second"})
		require.Empty(r, r.parked())
	})
}

func TestRefusedCredentialsAreReturnedAtOnce(t *testing.T) {
	for name, deny := range map[string]func(r *rig){
		"token refused": func(r *rig) { r.primary.DenyAuth(true) },
		"send refused":  func(r *rig) { r.primary.Break("orders", fault{Error: amqp.ErrCondUnauthorizedAccess}) },
	} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, options{}, func(r *rig, s *pairedns.Sender) {
				deny(r)
				var err error
				require.Zero(r, took(func() { err = s.Send(r.ctx, "orders", text("x")) }))
				sdk, ok := errors.AsType[*azservicebus.Error](err)
				require.True(r, ok, "%v", err)
				require.Equal(r, azservicebus.CodeUnauthorizedAccess, sdk.Code)
				r.requireState(s, "orders", pairedns.StateHealthy)
				require.Empty(r, r.parked())
			})
		})
	}
}

func TestARefusedMessageIsReturnedAtOnce(t *testing.T) {
	for _, condition := range []amqp.ErrCond{
		"com.microsoft:argument-error", "com.microsoft:argument-out-of-range", amqp.ErrCondNotAllowed, amqp.ErrCondMessageSizeExceeded,
	} {
		t.Run(string(condition), func(t *testing.T) {
			warmAndCold(t, options{}, func(r *rig, s *pairedns.Sender) {
				r.primary.Break("orders", fault{Error: condition, OnSend: true, Times: 1})
				require.Zero(r, took(func() { require.Error(r, s.Send(r.ctx, "orders", text("bad"))) }))
				r.requireState(s, "orders", pairedns.StateHealthy)
				r.send(s, "orders", "good")
				require.NotContains(r, r.arrived("orders"), "bad")
				require.Empty(r, r.parked())
			})
		})
	}
}

func TestACallerThatGivesUpIsNoEvidence(t *testing.T) {
	warmAndCold(t, options{}, func(r *rig, s *pairedns.Sender) {
		r.primary.SetLatency(100 * time.Millisecond)
		for range 300 {
			require.Equal(r, 50*time.Millisecond, took(func() {
				require.Equal(r, context.DeadlineExceeded, r.sendWithin(s, "orders", 50*time.Millisecond))
			}))
		}
		pass(2 * attemptTimeout)
		r.requireState(s, "orders", pairedns.StateHealthy)
		require.Equal(r, 1, r.primary.Counts("").Dials, "nor does it cost the others their connection")
	})
}

func TestAnEndedContextSendsNothing(t *testing.T) {
	warmAndCold(t, options{}, func(r *rig, s *pairedns.Sender) {
		require.Equal(r, context.DeadlineExceeded, r.sendWithin(s, "orders", 0))
		pass(time.Second)
		require.NotContains(r, r.arrived("orders"), "in a hurry")
	})
}

func TestImpatientCallersStillFailASilentPrimaryOver(t *testing.T) {
	for name, where := range map[string]string{"namespace": "", "entity": "orders"} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, options{FailoverInterval: 5 * time.Second}, func(r *rig, s *pairedns.Sender) {
				r.primary.Break(where, silent)
				waited := took(func() {
					for i := 0; r.sendWithin(s, "orders", 300*time.Millisecond) != nil; i++ {
						require.Less(r, i, 100)
					}
				})
				require.Equal(r, attemptTimeout+5*time.Second, waited)
				require.Len(r, r.parked(), 1)
			})
		})
	}
}

func TestASendRetriesWhileTheTimerRunsAndIsParkedWhenItFires(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{FailoverInterval: 30 * time.Second})
		r.primary.Break("orders", onSend(internal))
		require.Equal(r, 30*time.Second, took(func() { r.send(s, "orders", "x") }))
		require.Len(r, r.parked(), 1)
		require.InDelta(r, 14, r.primary.Counts("orders").Transfers, 6, "it backs off")
	})
}

func TestAnySuccessStopsTheTimer(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{FailoverInterval: 30 * time.Second})
		r.primary.Break("orders", internal)
		err := r.sendWithin(s, "orders", 20*time.Second)
		require.ErrorIs(r, err, context.DeadlineExceeded)
		require.ErrorContains(r, err, "internal-error", "the cause is not lost")
		r.requireState(s, "orders", pairedns.StateFailing)

		r.primary.Mend("orders")
		r.send(s, "orders", "x")
		pass(time.Hour)
		r.requireState(s, "orders", pairedns.StateHealthy)

		r.primary.Break("orders", internal)
		require.Equal(r, 30*time.Second, took(func() { r.send(s, "orders", "y") }), "the timer starts afresh")
	})
}

func TestALateResultFromAnEarlierStateChangesNothing(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{PingPrimaryInterval: time.Second})
		r.primary.Break("orders", fault{Silent: true, OnSend: true, Times: 1})
		require.Error(r, r.sendWithin(s, "orders", time.Second)) // its attempt times out in 9 s
		r.primary.Break("orders", fault{Error: disabled.Error, OnSend: true, Times: 1})
		r.send(s, "orders", "fails over")
		pass(2 * time.Second)
		since := entityStatus(s, "orders").Since
		pass(attemptTimeout)
		require.Equal(r, pairedns.EntityStatus{Name: "orders", State: pairedns.StateHealthy, Since: since}, entityStatus(s, "orders"))
	})
}

func TestOneEntityFailsOverAndItsNeighbourDoesNot(t *testing.T) {
	cases(t, map[string]fault{"disabled": disabled, "internal": internal, "silent": silent}, func(r *rig, f fault) {
		s := r.pair(options{})
		r.primary.Break("orders", f)
		r.send(s, "Orders", "parked")
		r.send(s, "invoices", "direct")
		r.requireState(s, "oRDERS", pairedns.StateFailedOver)
		require.Zero(r, took(func() { require.NoError(r, r.entity(s, "ORDERS").SendMessage(r.ctx, text("parked too"), nil)) }))
		require.Len(r, r.parked(), 2)
		require.Equal(r, []string{"direct"}, r.arrived("invoices"))
	})
}

func TestTwoOutagesInARowBehaveAlike(t *testing.T) {
	cases(t, map[string]fault{"unreachable": refuse, "silent": silent, "disabled": disabled}, func(r *rig, f fault) {
		s := r.pair(options{FailoverInterval: 20 * time.Second, EnableSyphon: true})
		var waits []time.Duration
		for range 2 {
			r.send(s, "orders", "before")
			r.primary.Break("", f)
			waits = append(waits, took(func() { r.send(s, "orders", "during") }))
			pass(5 * time.Minute)
			require.Len(r, r.parked(), 1)
			r.primary.Mend("")
			r.drained()
			r.requireState(s, "orders", pairedns.StateHealthy)
		}
		require.Equal(r, waits[0], waits[1])
		require.Equal(r, []string{"before", "during", "before", "during"}, r.arrived("orders"))
	})
}

func TestManualFailoverHoldsUntilFailBack(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{EnableSyphon: true, ParkAfter: time.Second})
		require.NoError(r, s.FailOver("orders"))
		r.send(s, "orders", "parked")
		r.send(s, "invoices", "direct")
		pass(time.Hour)
		require.True(r, entityStatus(s, "orders").Manual)
		require.Zero(r, r.primary.Counts("orders"), "it is neither pinged nor syphoned to")

		require.NoError(r, s.FailBack("orders"))
		require.Less(r, took(r.drained), time.Second)
		r.send(s, "orders", "direct")
		require.Equal(r, []string{"parked", "direct"}, r.arrived("orders"))
		require.Error(r, s.FailOver("no such/$thing"))
	})
}

func TestManualFailBackOfAnEntityStillDownFailsOverAgain(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.Break("orders", disabled)
		r.send(s, "orders", "one")
		require.NoError(r, s.FailBack("orders"))
		r.requireState(s, "orders", pairedns.StateHealthy)
		r.send(s, "orders", "two")
		require.Len(r, r.parked(), 2)
	})
}

func TestParkAfterParksWhileTheTimerStillRuns(t *testing.T) {
	cases(t, map[string]fault{"silent": silent, "failing": internal, "busy": busy}, func(r *rig, f fault) {
		s := r.pair(options{FailoverInterval: time.Hour, ParkAfter: 2 * time.Second})
		r.primary.Break("orders", f)
		for range 10 {
			require.LessOrEqual(r, took(func() { require.NoError(r, r.sendWithin(s, "orders", 3*time.Second)) }), 2*time.Second)
		}
		require.Len(r, r.parked(), 10)
		require.NotEqual(r, pairedns.StateFailedOver, entityStatus(s, "orders").State)
	})
}

func TestParkAfterFallsBackOnThePrimaryWhenTheBacklogFails(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{ParkAfter: time.Second})
		r.primary.Break("", refuse)
		r.send(s, "orders", "parked")
		r.secondary.Break("", refuse)
		require.ErrorIs(r, s.Send(r.ctx, "orders", text("neither")), pairedns.ErrBacklogUnavailable)

		r.primary.Mend("") // no ping has found that yet
		r.send(s, "orders", "direct")
		require.Equal(r, []string{"direct"}, r.arrived("orders"))
		r.requireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestParkAfterFallsBackOnThePrimaryPastAHalfDeadConnection(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{ParkAfter: time.Second})
		r.send(s, "orders", "warm-up")
		r.primary.FreezeConnections()
		r.secondary.Break("", refuse)
		r.send(s, "orders", "direct")
		require.Contains(r, r.arrived("orders"), "direct")
	})
}

func TestParkAfterKeepsTryingTheBacklogWhileThePrimaryThrottles(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{ParkAfter: time.Second})
		r.primary.Break("orders", busy)
		r.secondary.Break("", refuse)
		sending := later(func() error { return r.sendWithin(s, "orders", time.Minute) })
		pass(25 * time.Second)
		r.secondary.Mend("")
		require.LessOrEqual(r, took(func() { require.NoError(r, sending()) }), time.Second)
	})
}
