package sending

import (
	"context"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// cutPrimaryFor makes the primary refuse connections for a while.
func cutPrimaryFor(r *rig.Rig, d time.Duration) {
	r.Primary.Break("", rig.Refuse)
	time.AfterFunc(d, func() { r.Primary.Mend("") })
}

func TestSchedulingAndCancellingOutlastAShortCut(t *testing.T) {
	rig.Cases(t, map[string]rig.Options{"default": {}, "ParkAfter": {ParkAfter: 300 * time.Millisecond}}, func(r *rig.Rig, o rig.Options) {
		s := r.Pair(o)
		e := r.Entity(s, "orders")
		cutPrimaryFor(r, time.Second)
		r.Send(s, "orders", "fails over")
		numbers, err := e.ScheduleMessages(r.Within(3*time.Second), []*rig.Message{rig.Text("x")}, time.Now().Add(time.Hour), nil)
		require.NoError(r, err)
		r.RequireState(s, "orders", pairedns.StateHealthy)

		r.Primary.Break("orders", rig.Disabled)
		time.AfterFunc(time.Second, func() { r.Primary.Mend("orders") })
		require.NoError(r, e.CancelScheduledMessages(r.Within(3*time.Second), numbers, nil))
		numbers, err = e.ScheduleMessages(r.Ctx, []*rig.Message{rig.Text("y")}, time.Now().Add(time.Hour), nil)
		require.NoError(r, err)

		cutPrimaryFor(r, 5*time.Minute)
		require.NoError(r, e.CancelScheduledMessages(r.Within(6*time.Minute), numbers, nil))
		require.Empty(r, r.Arrived("orders"))
	})
}

func TestSchedulingGivesUpAtItsDeadlineOrAtOnceWhenFailedOverByHand(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		e := r.Entity(s, "orders")
		r.Primary.Break("", rig.Refuse)
		err := e.CancelScheduledMessages(r.Within(5*time.Second), []int64{1}, nil)
		require.ErrorIs(r, err, context.DeadlineExceeded)
		require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)

		r.Primary.Mend("")
		require.NoError(r, s.FailOver("orders"))
		require.Zero(r, rig.Took(func() { err = e.CancelScheduledMessages(r.Ctx, []int64{1}, nil) }))
		require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)
		require.Zero(r, r.Primary.Counts("orders"))
	})
}

func TestASendOutlastsAShortCutOfThePrimaryWithNoBacklogToParkIn(t *testing.T) {
	for name, c := range map[string]struct {
		secondary     rig.Fault
		cut, deadline time.Duration
	}{
		"secondary refusing":       {rig.Refuse, time.Second, 4 * time.Second},
		"secondary silent":         {rig.Silent, time.Second, 4 * time.Second},
		"secondary full":           {rig.Full, time.Second, 4 * time.Second},
		"secondary busy":           {rig.OnSend(rig.Busy), time.Second, 15 * time.Second},
		"as long as the SDK tries": {rig.Refuse, 57 * time.Second, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, rig.Options{}, func(r *rig.Rig, s *pairedns.Sender) {
				r.Secondary.Break("", c.secondary)
				cutPrimaryFor(r, c.cut)
				require.NoError(r, r.SendWithin(s, "orders", c.deadline))
				require.Contains(r, r.Arrived("orders"), "in a hurry")
			})
		})
	}
}

func TestSendsInAHurryFindThePrimaryBackWhileTheSecondaryIsSilent(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Secondary.Break("", rig.Silent)
		cutPrimaryFor(r, 100*time.Millisecond)
		require.Error(r, r.SendWithin(s, "orders", 500*time.Millisecond))
		require.NoError(r, r.SendWithin(s, "orders", 500*time.Millisecond))
	})
}

func TestASlowSecondaryHasAllOfAShortDeadline(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "warm-up")
		r.Secondary.SetLatency(400 * time.Millisecond)
		require.NoError(r, r.SendWithin(s, "orders", 500*time.Millisecond))
		require.Len(r, r.Parked(), 2)
	})
}

func TestAMessageTooLargeToParkWaitsForThePrimary(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		cutPrimaryFor(r, 5*time.Second)
		require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{Body: make([]byte, 500<<10)}))
		require.Len(r, r.Arrived("orders"), 1)
	})
}

func TestThePrimaryIsGivenOnlyWhatTheBacklogDidNotTakeOfABatch(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		e := r.Entity(r.Pair(rig.Options{}), "orders")
		batch, added := r.FullBatch(e, 10_000)
		r.Secondary.Break("", rig.Fault{Error: rig.Full.Error, Match: rig.HasBody(added[len(added)-1])})
		cutPrimaryFor(r, 5*time.Second)
		require.NoError(r, e.SendMessageBatch(r.Ctx, batch, nil))
		require.NotEmpty(r, r.Parked())
		require.ElementsMatch(r, added, append(rig.Bodies(r.Parked()), r.Arrived("orders")...))
	})
}

func TestCloseDoesNotWaitForASendThatNeitherNamespaceTakes(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("", rig.Refuse)
		r.Secondary.Break("", rig.Refuse)
		sending := rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text("x")) })
		rig.Pass(10 * time.Second)
		require.Less(r, rig.Took(func() { require.NoError(r, s.Close(r.Ctx)) }), time.Second)
		require.ErrorIs(r, sending(), pairedns.ErrBacklogUnavailable)
	})
}

func TestParkingPausesForTheTimeThatABusySecondaryNames(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{})
		f := rig.BusyForTwoSeconds
		f.Times = 2
		r.Secondary.Break("", f)
		r.RequireThrottledFor(2*time.Second, func() { require.NoError(r, r.SendWithin(s, "orders", 6*time.Second)) })
	})
}

func TestOnlyTheSendThatTheSecondaryThrottledWaits(t *testing.T) {
	rig.Cases(t, map[string][]string{"backlog": nil, "standby": {"orders"}}, func(r *rig.Rig, standbys []string) {
		r.Secondary.CreateQueue("orders", nil)
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1, StandbyEntities: standbys})
		r.Send(s, "orders", "warm-up")
		r.Secondary.Break("", rig.BusyForTwoSeconds)
		first := rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text("first")) })
		rig.Pass(time.Second)
		r.Secondary.Mend("")
		require.Zero(r, rig.Took(func() { r.Send(s, "orders", "second") }))
		require.GreaterOrEqual(r, rig.Took(func() { require.NoError(r, first()) }), time.Second)
	})
}

func TestAHugeBodyIsRefusedBeforeAnyCopy(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Send(s, "orders", "teaches the limit")
		e := r.Entity(s, "orders")
		batch, err := e.NewMessageBatch(r.Ctx, nil)
		require.NoError(r, err)
		m := &rig.Message{Body: make([]byte, 32<<20)}
		a := &rig.Annotated{Body: rig.AnnotatedBody{Data: [][]byte{m.Body}}}
		for name, call := range map[string]func() error{
			"Send":           func() error { return s.Send(r.Ctx, "orders", m) },
			"SendMessage":    func() error { return e.SendMessage(r.Ctx, m, nil) },
			"send annotated": func() error { return e.SendAMQPAnnotatedMessage(r.Ctx, a, nil) },
			"AddMessage":     func() error { return batch.AddMessage(m, nil) },
			"add annotated":  func() error { return batch.AddAMQPAnnotatedMessage(a, nil) },
			"schedule":       func() error { _, err := e.ScheduleMessages(r.Ctx, []*rig.Message{m}, time.Now(), nil); return err },
			"schedule annotated": func() error {
				_, err := e.ScheduleAMQPAnnotatedMessages(r.Ctx, []*rig.Annotated{a}, time.Now(), nil)
				return err
			},
		} {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			require.ErrorIs(r, call(), pairedns.ErrMessageTooLarge, name)
			runtime.ReadMemStats(&after)
			require.Less(r, after.TotalAlloc-before.TotalAlloc, uint64(len(m.Body)), name)
		}
		require.Same(r, pairedns.ErrMessageTooLarge, batch.AddMessage(m, nil), "callers of the SDK compare it with ==")
	})
}

func TestALimitRaisedOnThePrimaryIsLearntAgain(t *testing.T) {
	for _, lost := range []func(*rig.Rig){
		func(r *rig.Rig) { r.Primary.DropConnections() },
		func(r *rig.Rig) { r.Primary.DetachLinks("") },
		func(*rig.Rig) { rig.Pass(time.Hour) },
	} {
		rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
			s := r.Pair(rig.Options{CheckInterval: -1})
			r.Send(s, "orders", "teaches the limit")
			r.Primary.CreateQueue("orders", &fakebus.QueueOptions{MaxMessageSize: 4 << 20})
			lost(r)
			rig.Pass(rig.AttemptTimeout)
			require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{Body: make([]byte, 2<<20)}))
		})
	}
}

func TestAPathWithASlashAndAFullURLMeanTheEntity(t *testing.T) {
	rig.Cases(t, map[string]string{"slash": "/orders", "URL": "sb://primary.servicebus.invalid/orders"}, func(r *rig.Rig, name string) {
		s := r.Pair(rig.Options{EnableSyphon: true, Syphon: rig.SyphonOptions{AllowedEntities: []string{name}}})
		r.Send(s, name, "direct")
		require.NoError(r, s.FailOver(name))
		r.RequireState(s, "orders", pairedns.StateFailedOver)
		require.NoError(r, r.Entity(s, name).SendMessage(r.Ctx, rig.Text("parked"), nil))
		require.Equal(r, "orders", r.Parked()[0].ApplicationProperties["x-ms-path"])
		require.NoError(r, s.FailBack(name))
		r.Drained()
		require.Equal(r, []string{"direct", "parked"}, r.Arrived("orders"))
		require.ErrorContains(r, s.Send(r.Ctx, "sb://"+r.Secondary.Host()+"/orders", rig.Text("x")), "another namespace")
	})
}

func TestErrorsOfCallsNameTheNamespace(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		e := r.Entity(s, "odrers")
		_, opening := e.NewMessageBatch(r.Ctx, nil)
		r.Primary.Break("orders", rig.Busy)
		require.NoError(r, s.FailOver("invoices"))
		for _, err := range []error{
			opening, e.SendMessage(r.Ctx, rig.Text("x"), nil), e.CancelScheduledMessages(r.Ctx, []int64{1}, nil),
			r.SendWithin(s, "orders", time.Second), r.Entity(s, "invoices").CancelScheduledMessages(r.Ctx, []int64{1}, nil),
		} {
			require.ErrorContains(r, err, "on primary:")
		}
	})
}

func TestAHealthySendAllocatesLittleMoreThanTheSDKs(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector empties pools at random")
	}
	rig.Cases(t, map[string]rig.Options{"default": {}, "ParkAfter": {ParkAfter: time.Second}}, func(r *rig.Rig, o rig.Options) {
		ours, theirs := r.Warm(r.Entity(r.Pair(o), "orders")), r.Warm(r.SDKSender(r.Primary, "invoices"))
		m := rig.Text("x")
		allocations := func(send rig.SendFunc) float64 { return testing.AllocsPerRun(500, func() { _ = send(m) }) }
		require.LessOrEqual(r, allocations(ours)-allocations(theirs), 10.0)
		require.Len(r, r.Arrived("orders"), 502)
	})
}

func TestAnEntityThatWasDisabledIsAskedAgainWhileTheSecondaryIsSilent(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "fails over")
		r.Primary.Mend("orders")
		r.Secondary.Break("", rig.Silent)
		require.NoError(r, r.SendWithin(s, "orders", 8*time.Second))
	})
}
