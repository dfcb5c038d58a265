package transport

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// keepSending starts 20 sends a second to "orders", each with a deadline of 3 s.
func keepSending(r *rig.Rig, s *pairedns.Sender) (stop func()) {
	ctx, cancel := context.WithCancel(r.Ctx)
	var sends sync.WaitGroup
	sends.Go(func() {
		for failure.Wait(ctx, time.Second/20) {
			sends.Go(func() {
				ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
				defer cancel()
				_ = s.Send(ctx, "orders", rig.Text("x")) // the tests look at the namespaces
			})
		}
	})
	return func() {
		cancel()
		sends.Wait()
	}
}

func TestARefusalIsNotRepeatedForEverySendAndEveryBacklogQueue(t *testing.T) {
	type outage struct{ primary, secondary rig.Fault }
	for _, mended := range []string{"primary", "secondary"} {
		rig.Cases(t, map[string]outage{
			"both refuse, until the " + mended + " is back":      {rig.Refuse, rig.Refuse},
			"a full backlog, until the " + mended + " is back":   {rig.Refuse, rig.Full},
			"failing attaches, until the " + mended + " is back": {rig.InternalError, rig.InternalError},
		}, func(r *rig.Rig, o outage) {
			s := r.Pair(rig.Options{FailoverInterval: time.Second})
			r.Primary.Break("", o.primary)
			r.Secondary.Break("", o.secondary)
			defer keepSending(r, s)()
			tries := func() int {
				p, s := r.Primary.Counts(""), r.Secondary.Counts("")
				return p.Dials + p.Attaches + s.Dials + s.Attaches
			}
			rig.Pass(3 * time.Second)
			const seconds = 5
			before := tries()
			rig.Pass(seconds * time.Second)
			perSecond := float64(tries()-before) / seconds
			r.Logf("%.1f dials and attaches a second", perSecond)
			require.Less(r, perSecond, 20.0)

			back := r.Primary
			if mended == "secondary" {
				back = r.Secondary
			}
			back.Mend("")
			rig.Pass(2 * time.Second)
			require.Positive(r, back.Counts("").Sent)
		})
	}
}

func TestDialsAreHeldOffWhileAnEntitysTimerRuns(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: time.Hour})
		r.Primary.Break("", rig.Refuse)
		defer keepSending(r, s)()
		rig.Pass(5 * time.Second)
		require.Less(r, r.Primary.Counts("").Dials, 20)
		r.Primary.Mend("")
		rig.Pass(2 * time.Second)
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestAnOldRefusalFailsNoHealthyEntityOver(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: time.Hour, ParkAfter: time.Millisecond})
		r.Primary.Break("", rig.Refuse)
		for _, entity := range rig.NumberedEntities(r.Primary, "early", 5) {
			r.Send(s, entity, "parked")
		}
		r.Primary.Mend("")
		r.Send(s, "invoices", "direct")
		require.Equal(r, []string{"direct"}, r.Arrived("invoices"))
	})
}

func TestOneRefusedDialHoldsNoSendOff(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{})
		r.Secondary.Break("", rig.Fault{Refuse: true, Times: 1})
		r.Send(s, "orders", "parked")
		require.Len(r, r.Parked(), 1)
	})
}

func TestAMessageThatBreaksItsLinksHoldsNoOtherOff(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1})
		r.Secondary.Break("", rig.Fault{Error: rig.InternalError.Error, Match: rig.Poisonous})
		for range 3 {
			require.Error(r, s.Send(r.Ctx, "orders", rig.Text("poison")))
		}
		r.Send(s, "orders", "good")
	})
}

func TestEveryUserOfADialerSharesItsHoldOff(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		e, err := endpoint.FromConnectionString(r.Primary.ConnectionString(), r.Primary.ClientOptions())
		require.NoError(r, err)
		dialer := conn.NewDialer(r.Ctx, e, conn.DefaultTimeout)
		defer dialer.Close()
		r.Primary.Break("", rig.Refuse)
		for range 500 {
			_, err := dialer.OpenReceiver(r.Ctx, "orders", conn.ReceiverOptions{})
			require.Equal(r, failure.Unreachable, failure.KindOf(err), err)
			rig.Pass(10 * time.Millisecond)
		}
		require.Less(r, r.Primary.Counts("").Dials, 20)

		r.Primary.Mend("")
		rig.Pass(time.Second)
		require.NoError(r, dialer.Connect(r.Ctx, "orders"))

		r.Primary.Break("", rig.Fault{Refuse: true, Times: 1})
		rig.Pass(0)
		require.Error(r, dialer.Connect(r.Ctx, "orders"))
		require.NoError(r, dialer.Connect(r.Ctx, "orders"), "a connection has ended the earlier outage")
	})
}

func TestPingsThatAnEntityRefusesGoByAConnectionThatWorks(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"disabled": rig.Disabled, "full": rig.Full, "deleted": {Error: "amqp:not-found"}}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{})
		r.Send(s, "orders", "warm-up")
		r.Primary.Break("orders", f)
		r.Send(s, "orders", "parked")
		before := r.Primary.Counts("").Dials
		for range 60 {
			r.Send(s, "invoices", "direct")
			rig.Pass(rig.PingInterval / 2)
		}
		dials := r.Primary.Counts("").Dials - before
		require.LessOrEqual(r, dials, 7)
		require.GreaterOrEqual(r, dials, 3, "the namespace's name may have moved")
		r.RequireState(s, "orders", pairedns.StateFailedOver)
	})
}

func TestAPingThatFindsTheSendersConnectionHalfDeadIsSentAgainOnANewOne(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "parked")
		rig.Pass(rig.PingInterval * 3 / 2)
		r.Send(s, "invoices", "direct")
		r.Primary.FreezeConnections()
		r.Primary.Mend("orders")
		rig.Pass(rig.PingInterval/2 + 2*rig.AttemptTimeout)
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestABacklogQueueThatIsMadeAgainIsNotHeldOffForHavingBeenMissing(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1})
		r.Secondary.Break(rig.FirstQueue, rig.Fault{Error: "amqp:not-found"})
		require.Error(r, s.Send(r.Ctx, "orders", rig.Text("refused")))
		r.Secondary.Mend(rig.FirstQueue)
		r.Send(s, "orders", "parked")
	})
}
