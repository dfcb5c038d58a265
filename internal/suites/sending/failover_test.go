package sending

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
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// warmAndCold runs a test on a link that has carried a message, and on one not yet opened.
func warmAndCold(t *testing.T, o rig.Options, test func(r *rig.Rig, s *pairedns.Sender)) {
	rig.Cases(t, map[string]bool{"warm": true, "cold": false}, func(r *rig.Rig, warm bool) {
		s := r.Pair(o)
		if warm {
			r.Send(s, "orders", "warm-up")
		}
		test(r, s)
	})
}

func TestAnOutageFailsOverAndTheSendIsParked(t *testing.T) {
	for name, outage := range map[string]struct {
		where string
		fault rig.Fault
	}{
		"unreachable":           {"", rig.Refuse},
		"namespace silent":      {"", rig.Silent},
		"entity silent":         {"orders", rig.Silent},
		"silent on send":        {"orders", rig.OnSend(rig.Silent)},
		"acknowledgement lost":  {"orders", rig.Fault{LoseAck: true}},
		"service timeout":       {"orders", rig.Fault{Error: "com.microsoft:timeout"}},
		"internal error":        {"orders", rig.InternalError},
		"internal error, send":  {"orders", rig.OnSend(rig.InternalError)},
		"unheard-of condition":  {"orders", rig.Fault{Error: "com.microsoft:something-new"}},
		"links keep detaching":  {"orders", rig.Fault{Error: amqp.ErrCondDetachForced}},
		"entity disabled":       {"orders", rig.Disabled},
		"entity disabled, send": {"orders", rig.OnSend(rig.Disabled)},
		"entity full":           {"orders", rig.Full},
	} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, rig.Options{}, func(r *rig.Rig, s *pairedns.Sender) {
				r.Primary.Break(outage.where, outage.fault)
				require.LessOrEqual(r, rig.Took(func() { r.Send(s, "orders", "first") }), rig.AttemptTimeout)
				r.RequireState(s, "orders", pairedns.StateFailedOver)
				require.Error(r, rig.EntityStatus(s, "orders").Cause)

				before := r.Primary.Counts("")
				require.Zero(r, rig.Took(func() { r.Send(s, "orders", "second") }))
				require.Equal(r, before, r.Primary.Counts(""), "a failed-over send skips the primary")
				require.Equal(r, []string{"first", "second"}, rig.Bodies(r.Parked()))
			})
		})
	}
}

func TestALostLinkOrConnectionThatReopensIsNoFailure(t *testing.T) {
	for name, mishap := range map[string]func(r *rig.Rig){
		"connection dropped": func(r *rig.Rig) { r.Primary.DropConnections() },
		"dropped and noticed": func(r *rig.Rig) {
			r.Primary.DropConnections()
			synctest.Wait()
		},
		"link detached": func(r *rig.Rig) { r.Primary.DetachLinks("orders") },
		"idle link":     func(*rig.Rig) { rig.Pass(11 * time.Minute) },
		"dropped once in mid-call": func(r *rig.Rig) {
			r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondDetachForced, Times: 1})
		},
	} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, rig.Options{}, func(r *rig.Rig, s *pairedns.Sender) {
				mishap(r)
				require.Zero(r, rig.Took(func() { r.Send(s, "orders", "through") }))
				require.Contains(r, r.Arrived("orders"), "through")
				r.RequireState(s, "orders", pairedns.StateHealthy)
			})
		})
	}
}

func TestAnEntityNeverFoundIsReturnedAsATypo(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		err := s.Send(r.Ctx, "odrers", rig.Text("x"))
		sdk, ok := errors.AsType[*azservicebus.Error](err)
		require.True(r, ok, "%v", err)
		require.Equal(r, azservicebus.CodeNotFound, sdk.Code)
		require.ErrorContains(r, err, "odrers")
		r.RequireState(s, "odrers", pairedns.StateHealthy)
		require.Empty(r, r.Parked())
	})
}

func TestAnEntityThatVanishesFailsOver(t *testing.T) {
	rig.Cases(t, map[string]bool{"warm": false, "cold": true}, func(r *rig.Rig, cold bool) {
		s := r.Pair(rig.Options{})
		r.Send(s, "orders", "known")
		if cold {
			r.Primary.DropConnections()
		}
		r.Primary.Delete("orders")
		r.Send(s, "orders", "parked")
		require.Equal(r, []string{"parked"}, rig.Bodies(r.Parked()))
	})
}

func TestATypoMadeDuringAnOutageIsReturnedAfterIt(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "odrers", "parked")
		r.Primary.Mend("")
		rig.Pass(rig.PingInterval)
		require.ErrorContains(r, s.Send(r.Ctx, "odrers", rig.Text("x")), "could not be found")
	})
}

func TestOnlyTheThrottledSendWaitsAndNothingFailsOver(t *testing.T) {
	warmAndCold(t, rig.Options{}, func(r *rig.Rig, s *pairedns.Sender) {
		r.Primary.Break("orders", rig.Busy)
		first := rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text("first")) })
		rig.Pass(time.Minute)
		require.Zero(r, rig.Took(func() { require.ErrorIs(r, r.SendWithin(s, "orders", time.Second), pairedns.ErrThrottled) }))
		r.Primary.Mend("orders")
		require.Zero(r, rig.Took(func() { r.Send(s, "orders", "second") }))
		require.NoError(r, first())
		require.Subset(r, r.Arrived("orders"), []string{"first", "second"})
		require.Empty(r, r.Parked())
	})
}

func TestThrottledSendsWaitForTheNamedTimeAndDoNotReturnTogether(t *testing.T) {
	for name, c := range map[string]struct{ deadline, longest time.Duration }{
		"with time to spare": {time.Minute, 3 * time.Second},
		"with little":        {2200 * time.Millisecond, 2100 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(r *rig.Rig) {
				s := r.Pair(rig.Options{})
				r.Primary.Break("orders", rig.BusyForTwoSeconds)
				time.AfterFunc(time.Second, func() { r.Primary.Mend("orders") })
				took := make(chan time.Duration)
				for range 40 {
					go func() {
						ctx, cancel := context.WithTimeout(r.Ctx, c.deadline)
						defer cancel()
						took <- rig.Took(func() { _ = s.Send(ctx, "orders", rig.Text("x")) }) // the arrivals tell
					}()
				}
				waits := map[time.Duration]bool{}
				for range 40 {
					wait := <-took
					require.GreaterOrEqual(r, wait, 2*time.Second)
					require.LessOrEqual(r, wait, c.longest)
					waits[wait] = true
				}
				require.Len(r, r.Arrived("orders"), 40)
				require.Greater(r, len(waits), 20)
			})
		})
	}
}

func TestCloseEndsASendWithoutADeadlineThatStaysThrottled(t *testing.T) {
	rig.Cases(t, map[string]bool{"it is parked": false, "it fails if the secondary is busy too": true}, func(r *rig.Rig, bothBusy bool) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("orders", rig.BusyForTwoSeconds)
		if bothBusy {
			r.Secondary.Break("", rig.BusyForTwoSeconds)
		}
		sending := rig.Later(func() error { return s.Send(context.Background(), "orders", rig.Text("x")) })
		rig.Pass(time.Minute)
		require.NoError(r, s.Close(r.Within(10*time.Second)))
		if bothBusy {
			require.ErrorIs(r, sending(), pairedns.ErrBacklogUnavailable)
		} else {
			require.NoError(r, sending())
			require.Equal(r, []string{"x"}, rig.Bodies(r.Parked()))
		}
	})
}

func TestRefusedCredentialsAreReturnedAtOnce(t *testing.T) {
	for name, deny := range map[string]func(r *rig.Rig){
		"token refused": func(r *rig.Rig) { r.Primary.DenyAuth(true) },
		"send refused":  func(r *rig.Rig) { r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondUnauthorizedAccess}) },
	} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, rig.Options{}, func(r *rig.Rig, s *pairedns.Sender) {
				deny(r)
				var err error
				require.Zero(r, rig.Took(func() { err = s.Send(r.Ctx, "orders", rig.Text("x")) }))
				sdk, ok := errors.AsType[*azservicebus.Error](err)
				require.True(r, ok, "%v", err)
				require.Equal(r, azservicebus.CodeUnauthorizedAccess, sdk.Code)
				r.RequireState(s, "orders", pairedns.StateHealthy)
				require.Empty(r, r.Parked())
			})
		})
	}
}

func TestARefusedMessageIsReturnedAtOnce(t *testing.T) {
	for _, condition := range []amqp.ErrCond{
		"com.microsoft:argument-error", "com.microsoft:argument-out-of-range", amqp.ErrCondNotAllowed, amqp.ErrCondMessageSizeExceeded,
	} {
		t.Run(string(condition), func(t *testing.T) {
			warmAndCold(t, rig.Options{}, func(r *rig.Rig, s *pairedns.Sender) {
				r.Primary.Break("orders", rig.Fault{Error: condition, OnSend: true, Times: 1})
				require.Zero(r, rig.Took(func() { require.Error(r, s.Send(r.Ctx, "orders", rig.Text("bad"))) }))
				r.RequireState(s, "orders", pairedns.StateHealthy)
				r.Send(s, "orders", "good")
				require.NotContains(r, r.Arrived("orders"), "bad")
				require.Empty(r, r.Parked())
			})
		})
	}
}

func TestACallerThatGivesUpIsNoEvidence(t *testing.T) {
	warmAndCold(t, rig.Options{}, func(r *rig.Rig, s *pairedns.Sender) {
		r.Primary.SetLatency(100 * time.Millisecond)
		for range 300 {
			require.Equal(r, 50*time.Millisecond, rig.Took(func() {
				require.Equal(r, context.DeadlineExceeded, r.SendWithin(s, "orders", 50*time.Millisecond))
			}))
		}
		rig.Pass(2 * rig.AttemptTimeout)
		r.RequireState(s, "orders", pairedns.StateHealthy)
		require.Equal(r, 1, r.Primary.Counts("").Dials, "nor does it cost the others their connection")
	})
}

func TestAnEndedContextSendsNothing(t *testing.T) {
	warmAndCold(t, rig.Options{}, func(r *rig.Rig, s *pairedns.Sender) {
		require.Equal(r, context.DeadlineExceeded, r.SendWithin(s, "orders", 0))
		rig.Pass(time.Second)
		require.NotContains(r, r.Arrived("orders"), "in a hurry")
	})
}

func TestImpatientCallersStillFailASilentPrimaryOver(t *testing.T) {
	for name, where := range map[string]string{"namespace": "", "entity": "orders"} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, rig.Options{FailoverInterval: 5 * time.Second}, func(r *rig.Rig, s *pairedns.Sender) {
				r.Primary.Break(where, rig.Silent)
				waited := rig.Took(func() {
					for i := 0; r.SendWithin(s, "orders", 300*time.Millisecond) != nil; i++ {
						require.Less(r, i, 100)
					}
				})
				require.Equal(r, rig.AttemptTimeout+5*time.Second, waited)
				require.Len(r, r.Parked(), 1)
			})
		})
	}
}

func TestASendRetriesWhileTheTimerRunsAndIsParkedWhenItFires(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: 30 * time.Second})
		r.Primary.Break("orders", rig.OnSend(rig.InternalError))
		require.Equal(r, 30*time.Second, rig.Took(func() { r.Send(s, "orders", "x") }))
		require.Len(r, r.Parked(), 1)
		require.InDelta(r, 14, r.Primary.Counts("orders").Transfers, 6, "it backs off")
	})
}

func TestAnySuccessStopsTheTimer(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: 30 * time.Second})
		r.Primary.Break("orders", rig.InternalError)
		err := r.SendWithin(s, "orders", 20*time.Second)
		require.ErrorIs(r, err, context.DeadlineExceeded)
		require.ErrorContains(r, err, "internal-error", "the cause is not lost")
		r.RequireState(s, "orders", pairedns.StateFailing)

		r.Primary.Mend("orders")
		r.Send(s, "orders", "x")
		rig.Pass(time.Hour)
		r.RequireState(s, "orders", pairedns.StateHealthy)

		r.Primary.Break("orders", rig.InternalError)
		require.Equal(r, 30*time.Second, rig.Took(func() { r.Send(s, "orders", "y") }), "the timer starts afresh")
	})
}

func TestALateResultFromAnEarlierStateChangesNothing(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{PingPrimaryInterval: time.Second})
		r.Primary.Break("orders", rig.Fault{Silent: true, OnSend: true, Times: 1})
		require.Error(r, r.SendWithin(s, "orders", time.Second)) // its attempt times out in 9 s
		r.Primary.Break("orders", rig.Fault{Error: rig.Disabled.Error, OnSend: true, Times: 1})
		r.Send(s, "orders", "fails over")
		rig.Pass(2 * time.Second)
		since := rig.EntityStatus(s, "orders").Since
		rig.Pass(rig.AttemptTimeout)
		require.Equal(r, pairedns.EntityStatus{Name: "orders", State: pairedns.StateHealthy, Since: since}, rig.EntityStatus(s, "orders"))
	})
}

func TestOneEntityFailsOverAndItsNeighbourDoesNot(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"disabled": rig.Disabled, "internal": rig.InternalError, "silent": rig.Silent}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("orders", f)
		r.Send(s, "Orders", "parked")
		r.Send(s, "invoices", "direct")
		r.RequireState(s, "oRDERS", pairedns.StateFailedOver)
		require.Zero(r, rig.Took(func() { require.NoError(r, r.Entity(s, "ORDERS").SendMessage(r.Ctx, rig.Text("parked too"), nil)) }))
		require.Len(r, r.Parked(), 2)
		require.Equal(r, []string{"direct"}, r.Arrived("invoices"))
	})
}

func TestTwoOutagesInARowBehaveAlike(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"unreachable": rig.Refuse, "silent": rig.Silent, "disabled": rig.Disabled}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{FailoverInterval: 20 * time.Second, EnableSyphon: true})
		var waits []time.Duration
		for range 2 {
			r.Send(s, "orders", "before")
			r.Primary.Break("", f)
			waits = append(waits, rig.Took(func() { r.Send(s, "orders", "during") }))
			rig.Pass(5 * time.Minute)
			require.Len(r, r.Parked(), 1)
			r.Primary.Mend("")
			r.Drained()
			r.RequireState(s, "orders", pairedns.StateHealthy)
		}
		require.Equal(r, waits[0], waits[1])
		require.Equal(r, []string{"before", "during", "before", "during"}, r.Arrived("orders"))
	})
}

func TestManualFailoverHoldsUntilFailBack(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{EnableSyphon: true, ParkAfter: time.Second})
		require.NoError(r, s.FailOver("orders"))
		r.Send(s, "orders", "parked")
		r.Send(s, "invoices", "direct")
		rig.Pass(time.Hour)
		require.True(r, rig.EntityStatus(s, "orders").Manual)
		require.Zero(r, r.Primary.Counts("orders"), "it is neither pinged nor syphoned to")

		require.NoError(r, s.FailBack("orders"))
		require.Less(r, rig.Took(r.Drained), time.Second)
		r.Send(s, "orders", "direct")
		require.Equal(r, []string{"parked", "direct"}, r.Arrived("orders"))
		require.Error(r, s.FailOver("no such/$thing"))
	})
}

func TestManualFailBackOfAnEntityStillDownFailsOverAgain(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "one")
		require.NoError(r, s.FailBack("orders"))
		r.RequireState(s, "orders", pairedns.StateHealthy)
		r.Send(s, "orders", "two")
		require.Len(r, r.Parked(), 2)
	})
}

func TestParkAfterParksWhileTheTimerStillRuns(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"silent": rig.Silent, "failing": rig.InternalError, "busy": rig.Busy}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{FailoverInterval: time.Hour, ParkAfter: 2 * time.Second})
		r.Primary.Break("orders", f)
		for range 10 {
			require.LessOrEqual(r, rig.Took(func() { require.NoError(r, r.SendWithin(s, "orders", 3*time.Second)) }), 2*time.Second)
		}
		require.Len(r, r.Parked(), 10)
		require.NotEqual(r, pairedns.StateFailedOver, rig.EntityStatus(s, "orders").State)
	})
}

func TestParkAfterFallsBackOnThePrimaryWhenTheBacklogFails(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{ParkAfter: time.Second})
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "parked")
		r.Secondary.Break("", rig.Refuse)
		require.ErrorIs(r, s.Send(r.Ctx, "orders", rig.Text("neither")), pairedns.ErrBacklogUnavailable)

		r.Primary.Mend("") // no ping has found that yet
		r.Send(s, "orders", "direct")
		require.Equal(r, []string{"direct"}, r.Arrived("orders"))
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestParkAfterFallsBackOnThePrimaryPastAHalfDeadConnection(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{ParkAfter: time.Second})
		r.Send(s, "orders", "warm-up")
		r.Primary.FreezeConnections()
		r.Secondary.Break("", rig.Refuse)
		r.Send(s, "orders", "direct")
		require.Contains(r, r.Arrived("orders"), "direct")
	})
}

func TestParkAfterKeepsTryingTheBacklogWhileThePrimaryThrottles(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{ParkAfter: time.Second})
		r.Primary.Break("orders", rig.Busy)
		r.Secondary.Break("", rig.Refuse)
		sending := rig.Later(func() error { return r.SendWithin(s, "orders", time.Minute) })
		rig.Pass(25 * time.Second)
		r.Secondary.Mend("")
		require.LessOrEqual(r, rig.Took(func() { require.NoError(r, sending()) }), time.Second)
	})
}
