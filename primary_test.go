package pairedns_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var busyForLong = rig.Fault{Error: rig.Busy.Error, OnSend: true, Description: "Please wait 900 seconds and try again."}

// lastingFaults are ways for a namespace to take nothing, which a call might hope to outlast.
var lastingFaults = map[string]rig.Fault{
	"refusing": rig.Refuse, "silent": rig.Silent, "silent on sends": rig.OnSend(rig.Silent),
	"failing": rig.InternalError, "busy": rig.OnSend(rig.Busy), "busy for long": busyForLong,
}

// cancelledInAnHour has no deadline, and yet ends a call that would never return.
func cancelledInAnHour(r *rig.Rig) context.Context {
	ctx, cancel := context.WithCancel(r.Ctx)
	time.AfterFunc(time.Hour, cancel)
	return ctx
}

func TestSchedulingAndCancellingWithNoDeadlineEndWithinAMinute(t *testing.T) {
	rig.Cases(t, lastingFaults, func(r *rig.Rig, f rig.Fault) {
		e := r.Entity(r.Pair(rig.Options{}), "orders")
		r.Primary.Break("", f)
		ctx := cancelledInAnHour(r)
		for _, call := range []func() error{
			func() error {
				_, err := e.ScheduleMessages(ctx, []*rig.Message{rig.Text("x")}, time.Now(), nil)
				return err
			},
			func() error { return e.CancelScheduledMessages(ctx, []int64{1}, nil) },
		} {
			var err error
			require.LessOrEqual(r, rig.Took(func() { err = call() }), time.Minute)
			require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)
			if f.Error == rig.Busy.Error {
				require.ErrorIs(r, err, pairedns.ErrThrottled)
			}
		}
	})
}

func TestSchedulingWaitsOutThrottlingUntilItsDeadline(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		e := r.Entity(r.Pair(rig.Options{}), "orders")
		r.Primary.Break("orders", rig.OnSend(rig.Busy))
		time.AfterFunc(5*time.Minute, func() { r.Primary.Mend("orders") })
		messages := []*rig.Message{rig.Text("x")}
		_, err := e.ScheduleMessages(r.Within(time.Second), messages, time.Now(), nil)
		require.ErrorIs(r, err, pairedns.ErrThrottled)
		require.NotErrorIs(r, err, pairedns.ErrPrimaryUnavailable)
		_, err = e.ScheduleMessages(r.Within(6*time.Minute), messages, time.Now(), nil)
		require.NoError(r, err)
	})
}

func TestASendThatNeitherNamespaceTakesEndsWithinAMinute(t *testing.T) {
	for name, o := range map[string]rig.Options{
		"default": {}, "ParkAfter": {ParkAfter: 2 * time.Second}, "a standby": {StandbyEntities: []string{"orders"}},
	} {
		for primaryIs, primary := range lastingFaults {
			if primary.Error == rig.Busy.Error && o.ParkAfter == 0 {
				continue // such a send waits for as long as the primary throttles
			}
			t.Run(name+"/"+primaryIs, func(t *testing.T) {
				rig.Cases(t, lastingFaults, func(r *rig.Rig, secondary rig.Fault) {
					r.Secondary.CreateQueue("orders", nil)
					s := r.Pair(o)
					r.Primary.Break("", primary)
					r.Secondary.Break("", secondary)
					var err error
					took := rig.Took(func() { err = s.Send(cancelledInAnHour(r), "orders", rig.Text("x")) })
					require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
					require.LessOrEqual(r, took, time.Minute)
					require.GreaterOrEqual(r, took, time.Minute-rig.AttemptTimeout)
				})
			})
		}
	}
}

func TestTheMinuteOfRetriesBeginsAfterTheFailoverTimer(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: 5 * time.Minute})
		r.Primary.Break("", rig.Refuse)
		r.Secondary.Break("", rig.Refuse)
		time.AfterFunc(5*time.Minute+50*time.Second, func() { r.Secondary.Mend("") })
		r.Send(s, "orders", "x")
		require.Len(r, r.Parked(), 1)
	})
}

func TestALongAttemptTimeoutLeavesRoomToReplaceAHalfDeadConnection(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{AttemptTimeout: time.Minute, ParkAfter: time.Second})
		r.Send(s, "orders", "warm-up")
		r.Primary.FreezeConnections()
		r.Secondary.Break("", rig.Refuse)
		r.Send(s, "orders", "direct")
	})
}

func TestASuccessfulCancelDoesNotShowThatAnEntityTakesMessages(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: 10 * time.Second})
		e := r.Entity(s, "orders")
		numbers, err := e.ScheduleMessages(r.Ctx, []*rig.Message{rig.Text("a"), rig.Text("b")}, time.Now().Add(time.Hour), nil)
		require.NoError(r, err)
		r.Primary.Break("orders", rig.Fault{Error: rig.Full.Error, Match: rig.HasBody("x")})
		sending := rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text("x")) })
		rig.Pass(6 * time.Second)
		require.NoError(r, e.CancelScheduledMessages(r.Ctx, numbers[:1], nil))
		require.Equal(r, 4*time.Second, rig.Took(func() { require.NoError(r, sending()) }), "the timer ran on")

		require.NoError(r, e.CancelScheduledMessages(r.Ctx, numbers[1:], nil))
		r.RequireState(s, "orders", pairedns.StateFailedOver)
	})
}

func TestASendCutOffWhileItIsParkedDoesNotBlameTheBacklog(t *testing.T) {
	for name, standbys := range map[string][]string{"backlog": nil, "standby": {"orders"}} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, map[string]error{"cancelled": context.Canceled, "deadline": context.DeadlineExceeded}, func(r *rig.Rig, want error) {
				r.Secondary.CreateQueue("orders", nil)
				s := r.Pair(rig.Options{StandbyEntities: standbys})
				r.Primary.Break("", rig.Refuse)
				r.Send(s, "orders", "warm-up")
				r.Secondary.SetLatency(time.Second)
				ctx, cancel := context.WithCancel(r.Ctx)
				time.AfterFunc(200*time.Millisecond, cancel)
				if errors.Is(want, context.DeadlineExceeded) {
					ctx = r.Within(200 * time.Millisecond)
				}
				err := s.Send(ctx, "orders", rig.Text("x"))
				require.ErrorIs(r, err, want)
				require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)
				rig.Pass(time.Second)
				require.Contains(r, rig.Bodies(r.Parked()), "x")
			})
		})
	}
}

func TestParkAfterParksAtOnceOnADefiniteAnswer(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"disabled": rig.Disabled, "full": rig.Full, "deleted": {Error: "amqp:not-found"}}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{FailoverInterval: time.Hour, ParkAfter: 2 * time.Second})
		r.Send(s, "orders", "warm-up")
		r.Primary.Break("orders", f)
		require.Zero(r, rig.Took(func() { r.Send(s, "orders", "a", "b") }))
		require.Len(r, r.Parked(), 2)
		r.RequireState(s, "orders", pairedns.StateFailing)

		r.Primary.Mend("orders")
		r.Send(s, "orders", "direct")
		require.Equal(r, []string{"warm-up", "direct"}, r.Arrived("orders"))
	})
}

func TestParkAfterOutlastsAPassingError(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: time.Hour, ParkAfter: 2 * time.Second})
		r.Primary.Break("orders", rig.InternalError)
		time.AfterFunc(300*time.Millisecond, func() { r.Primary.Mend("orders") })
		r.Send(s, "orders", "direct")
		require.Empty(r, r.Parked())
	})
}
