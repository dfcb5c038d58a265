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
)

func TestBadOptionsGetAnErrorThatNamesTheField(t *testing.T) {
	bubble(t, func(r *rig) {
		primary, secondary := r.factory(r.primary), r.factory(r.secondary)
		closed, paired := r.factory(r.secondary), r.factory(r.secondary)
		require.NoError(r, closed.Close(r.ctx))
		r.pair(options{Secondary: paired})
		for want, o := range map[string]options{
			"Secondary is required":            {},
			"Secondary is the primary's own":   {Secondary: r.factory(r.primary)},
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
			"one of the pair's own queues":     {Secondary: secondary, StandbyEntities: []string{queue0}},
			"Syphon.MaxBytes":                  {Secondary: secondary, Syphon: syphonOptions{MaxBytes: -1}},
			"Syphon.MissingEntityGrace":        {Secondary: secondary, Syphon: syphonOptions{MissingEntityGrace: -1}},
			"Syphon.AllowedEntities is empty":  {Secondary: secondary, Syphon: syphonOptions{AllowedEntities: []string{}}},
			"entry 1 of Syphon.AllowedEntitie": {Secondary: secondary, Syphon: syphonOptions{AllowedEntities: []string{"a", "*"}}},
		} {
			_, err := pairedns.PairNamespace(r.ctx, primary, o)
			require.ErrorContains(r, err, want)
		}
		for _, missing := range []*pairedns.Factory{nil, {}} {
			_, err := pairedns.PairNamespace(r.ctx, missing, options{Secondary: secondary})
			require.ErrorContains(r, err, "primary is nil")
		}
		r.pairWith(primary, options{Secondary: secondary})
		_, err := r.tryPair(primary, options{})
		require.ErrorContains(r, err, "primary is already paired")
	})
}

func TestASilentManagementAPIIsNamedWhenTheCallerSetNoDeadline(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.secondary.Break("", silent)
		_, err := s.BacklogDepths(r.ctx)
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
	start := func(r *rig, syphon bool, end end) *pairedns.Factory {
		primary, secondary := r.factory(r.primary), r.factory(r.secondary)
		r.pairWith(primary, options{Secondary: secondary, EnableSyphon: syphon, BacklogQueueCount: 2})
		pass(time.Second)
		other := end(primary, secondary)
		pass(5*time.Second - 1)
		require.NoError(r, other.Err())
		return other
	}
	t.Run("the other is faulted", func(t *testing.T) {
		cases(t, ends, func(r *rig, end end) {
			other := start(r, true, end)
			require.Equal(r, time.Duration(1), took(func() { <-other.Done() }))
			require.ErrorIs(r, other.Err(), pairedns.ErrFaulted)
			require.NotErrorIs(r, other.Err(), pairedns.ErrClosed)
		})
	})
	t.Run("unless it is closed in time", func(t *testing.T) {
		cases(t, ends, func(r *rig, end end) {
			other := start(r, true, end)
			require.NoError(r, other.Close(r.ctx))
			pass(time.Minute)
			require.ErrorIs(r, other.Err(), pairedns.ErrClosed)
		})
	})
	t.Run("or there is no syphon", func(t *testing.T) {
		cases(t, ends, func(r *rig, end end) {
			other := start(r, false, end)
			pass(time.Minute)
			require.NoError(r, other.Err())
		})
	})
}

func TestALongOutageIsNeverAFault(t *testing.T) {
	cases(t, map[string]fault{"unreachable": refuse, "silent": silent}, func(r *rig, f fault) {
		primary, secondary := r.factory(r.primary), r.factory(r.secondary)
		s := r.pairWith(primary, options{Secondary: secondary, EnableSyphon: true, BacklogQueueCount: 2})
		r.primary.Break("", f)
		r.send(s, "orders", "x")
		r.secondary.Break("", f)
		pass(6 * time.Hour)
		require.NoError(r, errors.Join(primary.Err(), secondary.Err()))
		r.primary.Mend("")
		r.secondary.Mend("")
		r.drained()
		require.Equal(r, []string{"x"}, r.arrived("orders"))
	})
}

func TestSendingOnAnEndedPrimaryReturnsItsErrorAndParksNothing(t *testing.T) {
	cause := errors.New("drill")
	cases(t, map[string]error{"closed": pairedns.ErrClosed, "faulted": pairedns.ErrFaulted}, func(r *rig, want error) {
		primary := r.factory(r.primary)
		s := r.pairWith(primary, options{})
		e := r.entity(s, "orders")
		require.NoError(r, s.FailOver("orders"))
		if errors.Is(want, pairedns.ErrFaulted) {
			primary.Fault(cause)
			require.ErrorIs(r, primary.Err(), cause)
		}
		require.NoError(r, primary.Close(r.ctx))
		primary.Fault(errors.New("too late"))
		require.ErrorIs(r, s.Send(r.ctx, "orders", text("x")), want)
		require.ErrorIs(r, e.SendMessage(r.ctx, text("x"), nil), want)
		_, err := s.Entity("orders")
		require.ErrorIs(r, err, want)
		require.Empty(r, r.parked())
	})
}

func TestWithTheSecondaryClosedOnlyParkingFails(t *testing.T) {
	bubble(t, func(r *rig) {
		secondary := r.factory(r.secondary)
		s := r.failedOver(options{Secondary: secondary})
		require.NoError(r, secondary.Close(r.ctx))
		r.send(s, "invoices", "direct")
		require.ErrorIs(r, s.Send(r.ctx, "orders", text("x")), pairedns.ErrBacklogUnavailable)
	})
}

func TestClosingAnEntitySenderLeavesTheOthers(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		e := r.entity(s, "orders")
		require.NoError(r, errors.Join(e.Close(r.ctx), e.Close(r.ctx)))
		err := e.SendMessage(r.ctx, text("x"), nil)
		require.ErrorIs(r, err, pairedns.ErrClosed)
		sdk, ok := errors.AsType[*azservicebus.Error](err)
		require.True(r, ok)
		require.Equal(r, azservicebus.CodeClosed, sdk.Code)
		_, err = e.NewMessageBatch(r.ctx, nil)
		require.ErrorIs(r, err, pairedns.ErrClosed)
		r.send(s, "orders", "x")
	})
}

func TestCloseLetsSendsInFlightFinish(t *testing.T) {
	bubble(t, func(r *rig) {
		primary, secondary := r.factory(r.primary), r.factory(r.secondary)
		s := r.pairWith(primary, options{Secondary: secondary, EnableSyphon: true, FailoverInterval: 8 * time.Second})
		r.primary.SetLatency(50 * time.Millisecond)
		r.primary.Break("invoices", disabled)
		direct := later(func() error { return s.Send(r.ctx, "orders", text("direct")) })
		parked := later(func() error { return s.Send(r.ctx, "invoices", text("parked")) })
		pass(time.Millisecond)
		require.NoError(r, errors.Join(s.Close(r.ctx), direct(), parked(), s.Close(r.within(0))))
		require.Equal(r, []string{"direct", "parked"}, append(r.arrived("orders"), bodies(r.parked())...))
		require.ErrorIs(r, primary.Err(), pairedns.ErrClosed)
		require.ErrorIs(r, secondary.Err(), pairedns.ErrClosed, "though the wait was over five seconds")
		pass(time.Second)
		for _, open := range []func() (int, int){r.primary.Open, r.secondary.Open} {
			connections, _ := open()
			require.Zero(r, connections)
		}
	})
}

func TestCloseEndsByItsDeadlineWhateverThePeersDo(t *testing.T) {
	bubble(t, func(r *rig) {
		primary := r.factory(r.primary)
		s := r.pairWith(primary, options{EnableSyphon: true})
		r.send(s, "orders", "warm-up")
		receiver, err := primary.Client().NewReceiverForQueue("invoices", nil)
		require.NoError(r, err)
		receiving := later(func() error {
			_, err := receiver.ReceiveMessages(r.ctx, 1, nil)
			return err
		})
		pass(time.Second)
		r.primary.Break("", silent)
		r.secondary.Break("", silent)
		sending := later(func() error { return s.Send(r.ctx, "orders", text("x")) })
		pass(time.Millisecond)
		require.Equal(r, time.Second, took(func() {
			require.ErrorIs(r, s.Close(r.within(time.Second)), context.DeadlineExceeded)
			require.ErrorIs(r, sending(), pairedns.ErrClosed)
			_ = receiving() // the SDK reports a lost link as no messages
			require.NoError(r, s.Close(r.ctx))
		}))
	})
}

func TestCloseWithNoDeadlineDoesNotWaitLongOnSilentPeers(t *testing.T) {
	bubble(t, func(r *rig) {
		primary := r.factory(r.primary)
		s := r.pairWith(primary, options{EnableSyphon: true})
		sdk, err := primary.Client().NewSender("orders", nil)
		require.NoError(r, err)
		require.NoError(r, sdk.SendMessage(r.ctx, text("x"), nil))
		pass(time.Second)
		r.primary.Break("", silent)
		r.secondary.Break("", silent)
		require.LessOrEqual(r, took(func() { require.NoError(r, s.Close(r.ctx)) }), attemptTimeout+2*time.Second)
	})
}

func TestAFaultEndsSendsInFlightAtOnce(t *testing.T) {
	cases(t, map[string]string{"on the primary": "invoices", "on the secondary": "orders"}, func(r *rig, entity string) {
		primary := r.factory(r.primary)
		s := r.pairWith(primary, options{})
		require.NoError(r, s.FailOver("orders"))
		r.primary.Break("", silent)
		r.secondary.Break("", silent)
		sending := later(func() error { return s.Send(r.ctx, entity, text("x")) })
		pass(time.Second)
		primary.Fault(nil)
		require.Zero(r, took(func() { require.ErrorIs(r, sending(), pairedns.ErrFaulted) }))
	})
}

func TestANameTooLongForABacklogQueueIsRefused(t *testing.T) {
	bubble(t, func(r *rig) {
		named := factoryOptions(r.primary)
		named.Name = strings.Repeat("x", 250)
		_, err := r.tryPair(r.own(pairedns.NewFactoryFromConnectionString(r.primary.ConnectionString(), named)), options{})
		require.ErrorContains(r, err, "Name")
	})
}
