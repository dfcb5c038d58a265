package pairedns_test

import (
	"context"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

var busyForTwoSeconds = fault{Error: busy.Error, OnSend: true, Description: "Error code : 50009. Please wait 2 seconds and try again."}

// cutPrimaryFor makes the primary refuse connections for a while.
func (r *rig) cutPrimaryFor(d time.Duration) {
	r.primary.Break("", refuse)
	time.AfterFunc(d, func() { r.primary.Mend("") })
}

func TestSchedulingAndCancellingOutlastAShortCut(t *testing.T) {
	cases(t, map[string]options{"default": {}, "ParkAfter": {ParkAfter: 300 * time.Millisecond}}, func(r *rig, o options) {
		s := r.pair(o)
		e := r.entity(s, "orders")
		r.cutPrimaryFor(time.Second)
		r.send(s, "orders", "fails over")
		numbers, err := e.ScheduleMessages(r.within(3*time.Second), []*msg{text("x")}, time.Now().Add(time.Hour), nil)
		require.NoError(r, err)
		r.requireState(s, "orders", pairedns.StateHealthy)

		r.primary.Break("orders", disabled)
		time.AfterFunc(time.Second, func() { r.primary.Mend("orders") })
		require.NoError(r, e.CancelScheduledMessages(r.within(3*time.Second), numbers, nil))
		numbers, err = e.ScheduleMessages(r.ctx, []*msg{text("y")}, time.Now().Add(time.Hour), nil)
		require.NoError(r, err)

		r.cutPrimaryFor(5 * time.Minute)
		require.NoError(r, e.CancelScheduledMessages(r.within(6*time.Minute), numbers, nil))
		require.Empty(r, r.arrived("orders"))
	})
}

func TestSchedulingGivesUpAtItsDeadlineOrAtOnceWhenFailedOverByHand(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		e := r.entity(s, "orders")
		r.primary.Break("", refuse)
		err := e.CancelScheduledMessages(r.within(5*time.Second), []int64{1}, nil)
		require.ErrorIs(r, err, context.DeadlineExceeded)
		require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)

		r.primary.Mend("")
		require.NoError(r, s.FailOver("orders"))
		require.Zero(r, took(func() { err = e.CancelScheduledMessages(r.ctx, []int64{1}, nil) }))
		require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)
		require.Zero(r, r.primary.Counts("orders"))
	})
}

func TestASendOutlastsAShortCutOfThePrimaryWithNoBacklogToParkIn(t *testing.T) {
	for name, c := range map[string]struct {
		secondary     fault
		cut, deadline time.Duration
	}{
		"secondary refusing":       {refuse, time.Second, 4 * time.Second},
		"secondary silent":         {silent, time.Second, 4 * time.Second},
		"secondary full":           {full, time.Second, 4 * time.Second},
		"secondary busy":           {onSend(busy), time.Second, 15 * time.Second},
		"as long as the SDK tries": {refuse, 57 * time.Second, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			warmAndCold(t, options{}, func(r *rig, s *pairedns.Sender) {
				r.secondary.Break("", c.secondary)
				r.cutPrimaryFor(c.cut)
				require.NoError(r, r.sendWithin(s, "orders", c.deadline))
				require.Contains(r, r.arrived("orders"), "in a hurry")
			})
		})
	}
}

func TestSendsInAHurryFindThePrimaryBackWhileTheSecondaryIsSilent(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.secondary.Break("", silent)
		r.cutPrimaryFor(100 * time.Millisecond)
		require.Error(r, r.sendWithin(s, "orders", 500*time.Millisecond))
		require.NoError(r, r.sendWithin(s, "orders", 500*time.Millisecond))
	})
}

func TestASlowSecondaryHasAllOfAShortDeadline(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.Break("", refuse)
		r.send(s, "orders", "warm-up")
		r.secondary.SetLatency(400 * time.Millisecond)
		require.NoError(r, r.sendWithin(s, "orders", 500*time.Millisecond))
		require.Len(r, r.parked(), 2)
	})
}

func TestAMessageTooLargeToParkWaitsForThePrimary(t *testing.T) {
	bubbleWith(t, premiumTier, nil, func(r *rig) {
		s := r.pair(options{})
		r.cutPrimaryFor(5 * time.Second)
		require.NoError(r, s.Send(r.ctx, "orders", &msg{Body: make([]byte, 500<<10)}))
		require.Len(r, r.arrived("orders"), 1)
	})
}

func TestThePrimaryIsGivenOnlyWhatTheBacklogDidNotTakeOfABatch(t *testing.T) {
	bubbleWith(t, premiumTier, nil, func(r *rig) {
		e := r.entity(r.pair(options{}), "orders")
		batch, added := r.fullBatch(e, 10_000)
		r.secondary.Break("", fault{Error: full.Error, Match: hasBody(added[len(added)-1])})
		r.cutPrimaryFor(5 * time.Second)
		require.NoError(r, e.SendMessageBatch(r.ctx, batch, nil))
		require.NotEmpty(r, r.parked())
		require.ElementsMatch(r, added, append(bodies(r.parked()), r.arrived("orders")...))
	})
}

func TestCloseDoesNotWaitForASendThatNeitherNamespaceTakes(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.Break("", refuse)
		r.secondary.Break("", refuse)
		sending := later(func() error { return s.Send(r.ctx, "orders", text("x")) })
		pass(10 * time.Second)
		require.Less(r, took(func() { require.NoError(r, s.Close(r.ctx)) }), time.Second)
		require.ErrorIs(r, sending(), pairedns.ErrBacklogUnavailable)
	})
}

func TestParkingPausesForTheTimeThatABusySecondaryNames(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.failedOver(options{})
		f := busyForTwoSeconds
		f.Times = 2
		r.secondary.Break("", f)
		require.Equal(r, 2*time.Second, took(func() { require.NoError(r, r.sendWithin(s, "orders", 6*time.Second)) }))
	})
}

func TestAHugeBodyIsRefusedBeforeAnyCopy(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.send(s, "orders", "teaches the limit")
		e := r.entity(s, "orders")
		batch, err := e.NewMessageBatch(r.ctx, nil)
		require.NoError(r, err)
		m := &msg{Body: make([]byte, 32<<20)}
		a := &annotated{Body: annotatedBody{Data: [][]byte{m.Body}}}
		for name, call := range map[string]func() error{
			"Send":           func() error { return s.Send(r.ctx, "orders", m) },
			"SendMessage":    func() error { return e.SendMessage(r.ctx, m, nil) },
			"send annotated": func() error { return e.SendAMQPAnnotatedMessage(r.ctx, a, nil) },
			"AddMessage":     func() error { return batch.AddMessage(m, nil) },
			"add annotated":  func() error { return batch.AddAMQPAnnotatedMessage(a, nil) },
			"schedule":       func() error { _, err := e.ScheduleMessages(r.ctx, []*msg{m}, time.Now(), nil); return err },
			"schedule annotated": func() error {
				_, err := e.ScheduleAMQPAnnotatedMessages(r.ctx, []*annotated{a}, time.Now(), nil)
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
	for _, lost := range []func(*rig){
		func(r *rig) { r.primary.DropConnections() },
		func(r *rig) { r.primary.DetachLinks("") },
		func(*rig) { pass(time.Hour) },
	} {
		bubbleWith(t, premiumTier, nil, func(r *rig) {
			s := r.pair(options{CheckInterval: -1})
			r.send(s, "orders", "teaches the limit")
			r.primary.CreateQueue("orders", &fakebus.QueueOptions{MaxMessageSize: 4 << 20})
			lost(r)
			pass(attemptTimeout)
			require.NoError(r, s.Send(r.ctx, "orders", &msg{Body: make([]byte, 2<<20)}))
		})
	}
}

func TestAPathWithASlashAndAFullURLMeanTheEntity(t *testing.T) {
	cases(t, map[string]string{"slash": "/orders", "URL": "sb://primary.servicebus.invalid/orders"}, func(r *rig, name string) {
		s := r.pair(options{EnableSyphon: true, Syphon: syphonOptions{AllowedEntities: []string{name}}})
		r.send(s, name, "direct")
		require.NoError(r, s.FailOver(name))
		r.requireState(s, "orders", pairedns.StateFailedOver)
		require.NoError(r, r.entity(s, name).SendMessage(r.ctx, text("parked"), nil))
		require.Equal(r, "orders", r.parked()[0].ApplicationProperties["x-ms-path"])
		require.NoError(r, s.FailBack(name))
		r.drained()
		require.Equal(r, []string{"direct", "parked"}, r.arrived("orders"))
		require.ErrorContains(r, s.Send(r.ctx, "sb://"+r.secondary.Host()+"/orders", text("x")), "another namespace")
	})
}

func TestErrorsOfCallsNameTheNamespace(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		e := r.entity(s, "odrers")
		_, opening := e.NewMessageBatch(r.ctx, nil)
		r.primary.Break("orders", busy)
		require.NoError(r, s.FailOver("invoices"))
		for _, err := range []error{
			opening, e.SendMessage(r.ctx, text("x"), nil), e.CancelScheduledMessages(r.ctx, []int64{1}, nil),
			r.sendWithin(s, "orders", time.Second), r.entity(s, "invoices").CancelScheduledMessages(r.ctx, []int64{1}, nil),
		} {
			require.ErrorContains(r, err, "on primary:")
		}
	})
}

func hasBody(body string) func(*amqp.Message) bool {
	return func(m *amqp.Message) bool { return string(m.GetData()) == body }
}

func TestAHealthySendAllocatesLittleMoreThanTheSDKs(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector empties pools at random")
	}
	cases(t, map[string]options{"default": {}, "ParkAfter": {ParkAfter: time.Second}}, func(r *rig, o options) {
		ours, theirs := r.warm(r.entity(r.pair(o), "orders")), r.warm(r.sdkSender(r.primary, "invoices"))
		m := text("x")
		allocations := func(send sendFunc) float64 { return testing.AllocsPerRun(500, func() { _ = send(m) }) }
		require.LessOrEqual(r, allocations(ours)-allocations(theirs), 5.0)
		require.Len(r, r.arrived("orders"), 502)
	})
}

func TestAnEntityThatWasDisabledIsAskedAgainWhileTheSecondaryIsSilent(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.Break("orders", disabled)
		r.send(s, "orders", "fails over")
		r.primary.Mend("orders")
		r.secondary.Break("", silent)
		require.NoError(r, r.sendWithin(s, "orders", 8*time.Second))
	})
}
