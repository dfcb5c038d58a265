package transport

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// notAccepted are the answers to a transfer that carry no error, and yet leave the message untaken.
var notAccepted = map[string]rig.Fault{
	"released": {Outcome: fakebus.Released}, "modified": {Outcome: fakebus.Modified}, "no outcome": {Outcome: fakebus.Unstated},
}

func TestASendThatIsNotAcceptedIsParked(t *testing.T) {
	rig.Cases(t, notAccepted, func(r *rig.Rig, f rig.Fault) {
		r.Primary.Break("orders", f)
		r.Send(r.Pair(rig.Options{}), "orders", "one")
		require.Equal(r, []string{"one"}, rig.Bodies(r.Parked()))
	})
}

func TestASendThatIsNotAcceptedIsSentAgainWhileTheTimerRuns(t *testing.T) {
	rig.Cases(t, notAccepted, func(r *rig.Rig, f rig.Fault) {
		f.Times = 2
		r.Primary.Break("orders", f)
		r.Send(r.Pair(rig.Options{FailoverInterval: time.Minute}), "orders", "one")
		require.Equal(r, []string{"one"}, r.Arrived("orders"))
		requireNoneParked(r)
	})
}

func TestABatchThatIsNotAcceptedIsParked(t *testing.T) {
	rig.Cases(t, notAccepted, func(r *rig.Rig, f rig.Fault) {
		r.Primary.Break("orders", f)
		e := r.Entity(r.Pair(rig.Options{}), "orders")
		require.NoError(r, e.SendMessageBatch(r.Ctx, batchOf(r, e, "one", "two"), nil))
		require.Equal(r, []string{"one", "two"}, rig.Bodies(r.Parked()))
	})
}

func TestParkingThatIsNotAcceptedFailsTheSend(t *testing.T) {
	rig.Cases(t, notAccepted, func(r *rig.Rig, f rig.Fault) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: 2})
		e := r.Entity(s, "orders")
		r.Secondary.Break("", f)
		require.ErrorIs(r, s.Send(r.Ctx, "orders", rig.Text("one")), pairedns.ErrBacklogUnavailable)
		require.ErrorIs(r, e.SendMessageBatch(r.Ctx, batchOf(r, e, "two", "three"), nil), pairedns.ErrBacklogUnavailable)

		r.Secondary.Mend("")
		r.Secondary.Break(rig.FirstQueue, f)
		r.Send(s, "orders", "four")
		require.Equal(r, []string{"four"}, rig.Bodies(r.Secondary.Messages(rig.SecondQueue)))
	})
}

func TestWhatAStandbyDoesNotAcceptIsParked(t *testing.T) {
	rig.Cases(t, notAccepted, func(r *rig.Rig, f rig.Fault) {
		r.Secondary.CreateQueue("orders", nil)
		r.Secondary.Break("orders", f)
		r.Send(r.FailedOver(rig.Options{BacklogQueueCount: 1, StandbyEntities: []string{"orders"}}), "orders", "one")
		require.Equal(r, []string{"one"}, rig.Bodies(r.Secondary.Messages(rig.FirstQueue)))
	})
}

func TestTheSyphonCompletesOnlyWhatIsAccepted(t *testing.T) {
	rig.Cases(t, notAccepted, func(r *rig.Rig, f rig.Fault) {
		parked := r.Fill("orders", 5)
		r.Primary.Break("orders", f)
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(5 * time.Minute)
		require.NotZero(r, r.Primary.Counts("orders").Transfers)
		require.Equal(r, 5, r.Secondary.Depth(rig.FirstQueue))
		require.Zero(r, s.Status().Syphon.Delivered)

		r.Primary.Mend("orders")
		r.Drained()
		require.ElementsMatch(r, parked, r.Arrived("orders"))
	})
}

func TestAPingThatIsNotAcceptedFailsNothingBack(t *testing.T) {
	rig.Cases(t, notAccepted, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "parked")
		r.Primary.Break("orders", f)
		rig.Pass(3 * rig.PingInterval)
		require.NotZero(r, r.Primary.Counts("orders").Pings)
		r.RequireState(s, "orders", pairedns.StateFailedOver)

		r.Primary.Mend("orders")
		rig.Pass(rig.PingInterval + rig.AttemptTimeout)
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestARequestThatIsHandedBackIsNotWaitedFor(t *testing.T) {
	rig.Cases(t, map[string]fakebus.Outcome{"released": fakebus.Released, "modified": fakebus.Modified}, func(r *rig.Rig, o fakebus.Outcome) {
		e := r.Entity(r.Pair(rig.Options{}), "orders")
		r.Primary.Break("orders", rig.Fault{Outcome: o, Times: 1})
		require.NoError(r, schedule(r.Within(rig.AttemptTimeout/2), e))
		require.Equal(r, []string{"scheduled"}, r.Arrived("orders"))
	})
}
