package pairedns_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestBadOptionsGetAnErrorThatNamesTheField(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		primary, secondary := r.Factory(r.Primary), r.Factory(r.Secondary)
		closed, paired := r.Factory(r.Secondary), r.Factory(r.Secondary)
		require.NoError(r, closed.Close(r.Ctx))
		r.Pair(rig.Options{Secondary: paired})
		for want, o := range map[string]rig.Options{
			"Secondary is required":            {},
			"Secondary is the primary's own":   {Secondary: r.Factory(r.Primary)},
			"Secondary is not open":            {Secondary: closed},
			"Secondary is already paired":      {Secondary: paired},
			"BacklogQueueCount is -1":          {Secondary: secondary, BacklogQueueCount: -1},
			"BacklogQueueCount is 1001":        {Secondary: secondary, BacklogQueueCount: 1001},
			"FailoverInterval is -1s":          {Secondary: secondary, FailoverInterval: -time.Second},
			"PingPrimaryInterval is -1ns":      {Secondary: secondary, PingPrimaryInterval: -1},
			"AttemptTimeout":                   {Secondary: secondary, AttemptTimeout: -1},
			"ParkAfter":                        {Secondary: secondary, ParkAfter: -1},
			"MaxOpenLinks":                     {Secondary: secondary, MaxOpenLinks: -1},
			"entry 1 of StandbyEntities":       {Secondary: secondary, StandbyEntities: []string{"a", "sb://elsewhere.invalid/a"}},
			"one of the pair's own queues":     {Secondary: secondary, StandbyEntities: []string{rig.FirstQueue}},
			"Syphon.MaxBytes":                  {Secondary: secondary, Syphon: rig.SyphonOptions{MaxBytes: -1}},
			"Syphon.MissingEntityGrace":        {Secondary: secondary, Syphon: rig.SyphonOptions{MissingEntityGrace: -1}},
			"Syphon.AllowedEntities is empty":  {Secondary: secondary, Syphon: rig.SyphonOptions{AllowedEntities: []string{}}},
			"entry 1 of Syphon.AllowedEntitie": {Secondary: secondary, Syphon: rig.SyphonOptions{AllowedEntities: []string{"a", "*"}}},
		} {
			_, err := pairedns.PairNamespace(r.Ctx, primary, o)
			require.ErrorContains(r, err, want)
		}
		for _, missing := range []*pairedns.Factory{nil, {}} {
			_, err := pairedns.PairNamespace(r.Ctx, missing, rig.Options{Secondary: secondary})
			require.ErrorContains(r, err, "primary is nil")
		}
		r.PairWith(primary, rig.Options{Secondary: secondary})
		_, err := r.TryPair(primary, rig.Options{})
		require.ErrorContains(r, err, "primary is already paired")
	})
}

func TestASilentManagementAPIIsNamedWhenTheCallerSetNoDeadline(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Secondary.Break("", rig.Silent)
		_, err := s.BacklogDepths(r.Ctx)
		require.ErrorContains(r, err, "no answer from the management API within 30s")
		require.NotErrorIs(r, err, context.DeadlineExceeded)
	})
}

// ends are the ways in which one factory of a pair can end.
var ends = map[string]func(primary, secondary *pairedns.Factory) (other *pairedns.Factory){
	"primary closed": func(p, s *pairedns.Factory) *pairedns.Factory {
		_ = p.Close(context.Background())
		return s
	},
	"secondary closed": func(p, s *pairedns.Factory) *pairedns.Factory {
		_ = s.Close(context.Background())
		return p
	},
	"primary faulted": func(p, s *pairedns.Factory) *pairedns.Factory {
		p.Fault(nil)
		return s
	},
	"secondary faulted": func(p, s *pairedns.Factory) *pairedns.Factory {
		s.Fault(errors.New("drill"))
		return p
	},
}

func TestTheFiveSecondRule(t *testing.T) {
	type end = func(primary, secondary *pairedns.Factory) *pairedns.Factory
	start := func(r *rig.Rig, syphon bool, end end) *pairedns.Factory {
		primary, secondary := r.Factory(r.Primary), r.Factory(r.Secondary)
		r.PairWith(primary, rig.Options{Secondary: secondary, EnableSyphon: syphon, BacklogQueueCount: 2})
		rig.Pass(time.Second)
		other := end(primary, secondary)
		rig.Pass(5*time.Second - 1)
		require.NoError(r, other.Err())
		return other
	}
	t.Run("the other is faulted", func(t *testing.T) {
		rig.Cases(t, ends, func(r *rig.Rig, end end) {
			other := start(r, true, end)
			require.Equal(r, time.Duration(1), rig.Took(func() { <-other.Done() }))
			require.ErrorIs(r, other.Err(), pairedns.ErrFaulted)
			require.NotErrorIs(r, other.Err(), pairedns.ErrClosed)
		})
	})
	t.Run("unless it is closed in time", func(t *testing.T) {
		rig.Cases(t, ends, func(r *rig.Rig, end end) {
			other := start(r, true, end)
			require.NoError(r, other.Close(r.Ctx))
			rig.Pass(time.Minute)
			require.ErrorIs(r, other.Err(), pairedns.ErrClosed)
		})
	})
	t.Run("or there is no syphon", func(t *testing.T) {
		rig.Cases(t, ends, func(r *rig.Rig, end end) {
			other := start(r, false, end)
			rig.Pass(time.Minute)
			require.NoError(r, other.Err())
		})
	})
}

func TestALongOutageIsNeverAFault(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"unreachable": rig.Refuse, "silent": rig.Silent}, func(r *rig.Rig, f rig.Fault) {
		primary, secondary := r.Factory(r.Primary), r.Factory(r.Secondary)
		s := r.PairWith(primary, rig.Options{Secondary: secondary, EnableSyphon: true, BacklogQueueCount: 2})
		r.Primary.Break("", f)
		r.Send(s, "orders", "x")
		r.Secondary.Break("", f)
		rig.Pass(6 * time.Hour)
		require.NoError(r, errors.Join(primary.Err(), secondary.Err()))
		r.Primary.Mend("")
		r.Secondary.Mend("")
		r.Drained()
		require.Equal(r, []string{"x"}, r.Arrived("orders"))
	})
}

func TestSendingOnAnEndedPrimaryReturnsItsErrorAndParksNothing(t *testing.T) {
	cause := errors.New("drill")
	rig.Cases(t, map[string]error{"closed": pairedns.ErrClosed, "faulted": pairedns.ErrFaulted}, func(r *rig.Rig, want error) {
		primary := r.Factory(r.Primary)
		s := r.PairWith(primary, rig.Options{})
		e := r.Entity(s, "orders")
		require.NoError(r, s.FailOver("orders"))
		if errors.Is(want, pairedns.ErrFaulted) {
			primary.Fault(cause)
			require.ErrorIs(r, primary.Err(), cause)
		}
		require.NoError(r, primary.Close(r.Ctx))
		primary.Fault(errors.New("too late"))
		require.ErrorIs(r, s.Send(r.Ctx, "orders", rig.Text("x")), want)
		require.ErrorIs(r, e.SendMessage(r.Ctx, rig.Text("x"), nil), want)
		_, err := s.Entity("orders")
		require.ErrorIs(r, err, want)
		require.Empty(r, r.Parked())
	})
}

func TestWithTheSecondaryClosedOnlyParkingFails(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		secondary := r.Factory(r.Secondary)
		s := r.FailedOver(rig.Options{Secondary: secondary})
		require.NoError(r, secondary.Close(r.Ctx))
		r.Send(s, "invoices", "direct")
		require.ErrorIs(r, s.Send(r.Ctx, "orders", rig.Text("x")), pairedns.ErrBacklogUnavailable)
	})
}

func TestClosingAnEntitySenderLeavesTheOthers(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		e := r.Entity(s, "orders")
		require.NoError(r, errors.Join(e.Close(r.Ctx), e.Close(r.Ctx)))
		err := e.SendMessage(r.Ctx, rig.Text("x"), nil)
		require.ErrorIs(r, err, pairedns.ErrClosed)
		sdk, ok := errors.AsType[*azservicebus.Error](err)
		require.True(r, ok)
		require.Equal(r, azservicebus.CodeClosed, sdk.Code)
		_, err = e.NewMessageBatch(r.Ctx, nil)
		require.ErrorIs(r, err, pairedns.ErrClosed)
		r.Send(s, "orders", "x")
	})
}

func TestCloseLetsSendsInFlightFinish(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		primary, secondary := r.Factory(r.Primary), r.Factory(r.Secondary)
		s := r.PairWith(primary, rig.Options{Secondary: secondary, EnableSyphon: true, FailoverInterval: 8 * time.Second})
		r.Primary.SetLatency(50 * time.Millisecond)
		r.Primary.Break("invoices", rig.Disabled)
		direct := rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text("direct")) })
		parked := rig.Later(func() error { return s.Send(r.Ctx, "invoices", rig.Text("parked")) })
		rig.Pass(time.Millisecond)
		require.NoError(r, errors.Join(s.Close(r.Ctx), direct(), parked(), s.Close(r.Within(0))))
		require.Equal(r, []string{"direct", "parked"}, append(r.Arrived("orders"), rig.Bodies(r.Parked())...))
		require.ErrorIs(r, primary.Err(), pairedns.ErrClosed)
		require.ErrorIs(r, secondary.Err(), pairedns.ErrClosed, "though the wait was over five seconds")
		rig.Pass(time.Second)
		for _, open := range []func() (int, int){r.Primary.Open, r.Secondary.Open} {
			connections, _ := open()
			require.Zero(r, connections)
		}
	})
}

func TestCloseEndsByItsDeadlineWhateverThePeersDo(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		primary := r.Factory(r.Primary)
		s := r.PairWith(primary, rig.Options{EnableSyphon: true})
		r.Send(s, "orders", "warm-up")
		receiver, err := primary.Client().NewReceiverForQueue("invoices", nil)
		require.NoError(r, err)
		receiving := rig.Later(func() error {
			_, err := receiver.ReceiveMessages(r.Ctx, 1, nil)
			return err
		})
		rig.Pass(time.Second)
		r.Primary.Break("", rig.Silent)
		r.Secondary.Break("", rig.Silent)
		sending := rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text("x")) })
		rig.Pass(time.Millisecond)
		require.Equal(r, time.Second, rig.Took(func() {
			require.ErrorIs(r, s.Close(r.Within(time.Second)), context.DeadlineExceeded)
			require.ErrorIs(r, sending(), pairedns.ErrClosed)
			_ = receiving() // the SDK reports a lost link as no messages
			require.NoError(r, s.Close(r.Ctx))
		}))
	})
}

func TestCloseWithNoDeadlineDoesNotWaitLongOnSilentPeers(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		primary := r.Factory(r.Primary)
		s := r.PairWith(primary, rig.Options{EnableSyphon: true})
		sdk, err := primary.Client().NewSender("orders", nil)
		require.NoError(r, err)
		require.NoError(r, sdk.SendMessage(r.Ctx, rig.Text("x"), nil))
		rig.Pass(time.Second)
		r.Primary.Break("", rig.Silent)
		r.Secondary.Break("", rig.Silent)
		require.LessOrEqual(r, rig.Took(func() { require.NoError(r, s.Close(r.Ctx)) }), rig.AttemptTimeout+4*time.Second,
			"a second for the drain, the timeout, a second for the lease, and two for the SDK's client")
	})
}

func TestAFaultEndsSendsInFlightAtOnce(t *testing.T) {
	rig.Cases(t, map[string]string{"on the primary": "invoices", "on the secondary": "orders"}, func(r *rig.Rig, entity string) {
		primary := r.Factory(r.Primary)
		s := r.PairWith(primary, rig.Options{})
		require.NoError(r, s.FailOver("orders"))
		r.Primary.Break("", rig.Silent)
		r.Secondary.Break("", rig.Silent)
		sending := rig.Later(func() error { return s.Send(r.Ctx, entity, rig.Text("x")) })
		rig.Pass(time.Second)
		primary.Fault(nil)
		require.Zero(r, rig.Took(func() { require.ErrorIs(r, sending(), pairedns.ErrFaulted) }))
	})
}

func TestANameTooLongForABacklogQueueIsRefused(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		named := rig.FactoryOptions(r.Primary)
		named.Name = strings.Repeat("x", 250)
		_, err := r.TryPair(r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), named)), rig.Options{})
		require.ErrorContains(r, err, "Name")
	})
}
