package sending

import (
	"context"
	"fmt"
	"net"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestEveryCallReturnsWithItsContextWhileAnotherDialsASilentHost(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("", rig.Silent)
		dialling := rig.Later(func() error { return s.Send(r.Ctx, "invoices", rig.Text("patient")) })
		rig.Pass(time.Millisecond)
		e := r.Entity(s, "orders")
		batch, err := e.NewMessageBatch(r.Within(100*time.Millisecond), nil)
		require.NoError(r, err)
		require.NoError(r, batch.AddMessage(rig.Text("x"), nil))
		for name, call := range map[string]func(context.Context) error{
			"send":   func(ctx context.Context) error { return e.SendMessage(ctx, rig.Text("x"), nil) },
			"batch":  func(ctx context.Context) error { return e.SendMessageBatch(ctx, batch, nil) },
			"cancel": func(ctx context.Context) error { return e.CancelScheduledMessages(ctx, []int64{1}, nil) },
			"schedule": func(ctx context.Context) error {
				_, err := e.ScheduleMessages(ctx, []*rig.Message{rig.Text("x")}, time.Now(), nil)
				return err
			},
		} {
			require.Equal(r, 100*time.Millisecond, rig.Took(func() {
				require.ErrorIs(r, call(r.Within(100*time.Millisecond)), context.DeadlineExceeded)
			}), name)
		}
		require.NoError(r, dialling())
	})
}

func TestTheCallersMessageIsNotTouchedAfterTheCallReturns(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Send(s, "orders", "warm-up")
		r.Primary.WithholdCredit("orders", true)
		rig.Pass(time.Second)
		bytes, list := []byte("property"), []any{"item"}
		m := &rig.Message{Body: []byte("body"), Subject: new("subject"), ApplicationProperties: map[string]any{"bytes": bytes, "list": list}}
		require.ErrorIs(r, s.Send(r.Within(time.Second), "orders", m), context.DeadlineExceeded)
		require.Nil(r, m.MessageID)

		m.Body[0], *m.Subject, bytes[0], list[0] = 'X', "changed", 'X', "changed"
		m.ApplicationProperties["more"] = 1
		r.Primary.WithholdCredit("orders", false)
		require.NoError(r, r.Primary.WaitDepth(r.Ctx, "orders", 2))
		got := r.Primary.Messages("orders")[1]
		require.Equal(r, "body", string(got.GetData()))
		require.Equal(r, "subject", *got.Properties.Subject)
		require.Equal(r, map[string]any{"bytes": []byte("property"), "list": []any{"item"}}, got.ApplicationProperties)
	})
}

func TestALinkThatGetsNoCreditFailsOver(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.WithholdCredit("orders", true)
		require.Equal(r, rig.AttemptTimeout, rig.Took(func() { r.Send(s, "orders", "x") }))
		require.Len(r, r.Parked(), 1)
	})
}

// A cloggedConn stops taking writes, as a socket does whose peer has stopped reading.
type cloggedConn struct {
	net.Conn
	clogged *atomic.Bool
	closed  context.Context
	close   func()
}

func (c cloggedConn) Write(p []byte) (int, error) {
	if c.clogged.Load() {
		<-c.closed.Done()
	}
	return c.Conn.Write(p)
}

func (c cloggedConn) Close() error {
	c.close()
	return c.Conn.Close()
}

func TestASocketThatTakesNoMoreHoldsUpNeitherTheCallerNorFailover(t *testing.T) {
	premium := &fakebus.Options{Tier: fakebus.Premium}
	rig.BubbleWith(t, premium, premium, func(r *rig.Rig) {
		var clogged atomic.Bool
		o := rig.FactoryOptions(r.Primary)
		o.Client.NewWebSocketConn = func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
			conn, err := r.Primary.Dial(ctx)
			closed, cancel := context.WithCancel(context.Background())
			return cloggedConn{conn, &clogged, closed, cancel}, err
		}
		s := r.PairWith(r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), o)), rig.Options{})
		r.Send(s, "orders", "warm-up")
		clogged.Store(true)
		require.Equal(r, time.Second, rig.Took(func() {
			require.ErrorIs(r, s.Send(r.Within(time.Second), "orders", &rig.Message{Body: make([]byte, 900<<10)}), context.DeadlineExceeded)
		}))
		rig.Pass(rig.AttemptTimeout)
		r.RequireState(s, "orders", pairedns.StateFailedOver)
		require.Zero(r, rig.Took(func() { require.NoError(r, s.Close(r.Ctx)) }))
	})
}

// A narrowConn carries ten kilobytes a second towards the broker, behind a buffer without limit.
type narrowConn struct {
	net.Conn
	free *time.Time // when all that was written will have passed
}

func (narrowConn) SetWriteDeadline(time.Time) error { return nil }

func (c narrowConn) Write(p []byte) (int, error) {
	p = slices.Clone(p)
	*c.free = time.Now().Add(max(time.Until(*c.free), 0) + time.Duration(len(p))*time.Second/10_000)
	time.AfterFunc(time.Until(*c.free), func() { _, _ = c.Conn.Write(p) })
	return len(p), nil
}

func TestAbandonedSendsQueueingOnASlowLinkAreNoOutage(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		o := rig.FactoryOptions(r.Primary)
		o.Client.NewWebSocketConn = func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
			conn, err := r.Primary.Dial(ctx)
			return narrowConn{conn, new(time.Now())}, err
		}
		s := r.PairWith(r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), o)), rig.Options{})
		r.Send(s, "orders", "warm-up")
		for range 40 {
			require.ErrorIs(r, s.Send(r.Within(10*time.Millisecond), "orders", &rig.Message{Body: make([]byte, 10_000)}), context.DeadlineExceeded)
		}
		require.Greater(r, rig.Took(func() { r.AwaitArrivals("orders", 41) }), 3*rig.AttemptTimeout)
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestALostAcknowledgementTimesOutThoughLaterSendsAreAnswered(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: time.Hour})
		r.Send(s, "orders", "warm-up")
		r.Primary.Break("orders", rig.Fault{LoseAck: true, Times: 1})
		unanswered := rig.Later(func() error { return r.SendWithin(s, "orders", rig.AttemptTimeout+time.Second) })
		for range 30 {
			rig.Pass(time.Second / 2)
			r.Send(s, "orders", "answered")
		}
		require.NoError(r, unanswered())
	})
}

func TestAHalfDeadConnectionIsReplacedForFailback(t *testing.T) {
	for _, mendAfter := range []time.Duration{0, time.Second, 16 * time.Second, 24 * time.Second, 61 * time.Second} {
		t.Run(mendAfter.String(), func(t *testing.T) {
			rig.Bubble(t, func(r *rig.Rig) {
				const interval = 15 * time.Second
				s := r.Pair(rig.Options{PingPrimaryInterval: interval})
				r.Send(s, "orders", "warm-up")
				r.Primary.Break("", rig.Silent)
				r.Send(s, "orders", "parked")
				rig.Pass(mendAfter)
				r.Primary.Mend("")
				rig.Pass(rig.AttemptTimeout + interval)
				r.RequireState(s, "orders", pairedns.StateHealthy)
			})
		})
	}
}

func TestAConnectionThatDiesBetweenPingsDoesNotCostAnInterval(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		const interval = 30 * time.Second
		s := r.Pair(rig.Options{PingPrimaryInterval: interval})
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "parked")
		r.Primary.FreezeConnections()
		r.Primary.Mend("orders")
		rig.Pass(rig.AttemptTimeout + interval)
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestAHalfDeadConnectionIsReplacedWithinTheTimer(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: 5 * time.Second})
		r.Send(s, "orders", "warm-up")
		r.Send(s, "invoices", "warm-up")
		r.Primary.FreezeConnections()
		require.Less(r, rig.Took(func() { r.Send(s, "orders", "x") }), rig.AttemptTimeout+time.Second)
		require.Zero(r, rig.Took(func() { r.Send(s, "invoices", "y") }), "its other links are replaced too")
		require.Empty(r, r.Parked())
	})
}

func TestAHostThatTakesConnectionsButNoMessagesStaysFailedOver(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"mute": rig.Silent, "attaches links": rig.OnSend(rig.Silent)}, func(r *rig.Rig, f rig.Fault) {
		events := make(chan pairedns.Event, 100)
		s := r.Pair(rig.Options{OnEvent: func(e pairedns.Event) { events <- e }})
		r.Primary.Break("", f)
		r.Send(s, "orders", "x")
		rig.Pass(time.Hour)
		r.RequireState(s, "orders", pairedns.StateFailedOver)
		require.Len(r, events, 2)
		require.Equal(r, pairedns.EventFailedOver, (<-events).Kind)
		require.ErrorContains(r, (<-events).Cause, "no syphon")
		connections, _ := r.Primary.Open()
		require.LessOrEqual(r, connections, 1)
	})
}

func TestOneEntitysTroubleLeavesSendsInFlightToOthersAlone(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{
		"silent": rig.Silent, "internal error": rig.InternalError, "bad argument": {Error: "com.microsoft:argument-error"},
	}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{PingPrimaryInterval: time.Second})
		r.Send(s, "orders", "warm-up")
		r.Send(s, "invoices", "warm-up")
		r.Primary.SetLatency(200 * time.Millisecond)
		r.Primary.Break("orders", f)
		trouble := rig.Later(func() error {
			_ = s.Send(r.Ctx, "orders", rig.Text("trouble")) // the fault decides its fate
			return s.Send(r.Ctx, "orders", &rig.Message{ApplicationProperties: map[string]any{"bad": time.Second}})
		})
		sent := rig.Numbered("invoice", 150)
		require.Equal(r, 30*time.Second, rig.Took(func() { r.Send(s, "invoices", sent...) }))
		require.Error(r, trouble())
		require.Equal(r, sent, r.Arrived("invoices")[1:])
	})
}

func TestEntitiesStuckOpeningDoNotHoldUpAnother(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		var stuck errgroup.Group
		for i := range 30 {
			entity := fmt.Sprint("stuck", i)
			r.Primary.CreateQueue(entity, nil)
			r.Primary.Break(entity, rig.Silent)
			stuck.Go(func() error { return s.Send(r.Ctx, entity, rig.Text("x")) })
		}
		rig.Pass(time.Millisecond)
		require.Less(r, rig.Took(func() { r.Send(s, "orders", "direct") }), rig.AttemptTimeout/3)
		require.Equal(r, []string{"direct"}, r.Arrived("orders"))
		require.NoError(r, stuck.Wait())
	})
}

func TestManyLinksOpenSideBySideOnOneConnection(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.SetLatency(20 * time.Millisecond)
		var sends errgroup.Group
		for i := range 100 {
			entity := fmt.Sprint("queue", i)
			r.Primary.CreateQueue(entity, nil)
			sends.Go(func() error { return s.Send(r.Ctx, entity, rig.Text("x")) })
		}
		require.Equal(r, 9*20*time.Millisecond, rig.Took(func() { require.NoError(r, sends.Wait()) }), "the round trips of a single cold send")
		require.Empty(r, r.Parked())
		require.Equal(r, 1, r.Primary.Counts("").Dials)
	})
}

func TestWithBothNamespacesDownSendingResumesWhenEitherReturns(t *testing.T) {
	for name, f := range map[string]rig.Fault{"unreachable": rig.Refuse, "silent": rig.Silent} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, map[string]bool{"primary returns": true, "secondary returns": false}, func(r *rig.Rig, primary bool) {
				s := r.Pair(rig.Options{})
				r.Primary.Break("", f)
				r.Secondary.Break("", f)
				for range 3 {
					require.ErrorIs(r, s.Send(r.Ctx, "orders", rig.Text("x")), pairedns.ErrBacklogUnavailable)
				}
				if primary {
					r.Primary.Mend("")
					rig.Pass(rig.PingInterval + rig.AttemptTimeout)
				} else {
					r.Secondary.Mend("")
				}
				r.Send(s, "orders", "taken")
				require.Equal(r, []string{"taken"}, append(r.Arrived("orders"), rig.Bodies(r.Parked())...))
			})
		})
	}
}

func TestManyEntityNamesLeaveBoundedState(t *testing.T) {
	const count = 10_000
	rig.Cases(t, map[string]rig.Fault{"healthy": {}, "unreachable": rig.Refuse, "silent": rig.Silent}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{MaxOpenLinks: 16, BacklogQueueCount: 1})
		r.Primary.Break("", f)
		before := runtime.NumGoroutine()
		for i := range count {
			entity := fmt.Sprint("tenant", i)
			if !f.Refuse && !f.Silent && i%10 == 0 {
				r.Primary.CreateQueue(entity, nil)
			} else if !f.Refuse && !f.Silent {
				require.NoError(r, s.FailBack(entity)) // a name without the cost of a link
				continue
			}
			err := r.SendWithin(s, entity, time.Millisecond)
			require.True(r, err == nil || f.Silent, "%v", err)
		}
		for range 3 {
			require.Less(r, runtime.NumGoroutine()-before, 500)
			rig.Pass(rig.PingInterval / 2)
		}
		connections, links := r.Primary.Open()
		require.LessOrEqual(r, connections, 100)
		require.LessOrEqual(r, links, 16*3)
		require.LessOrEqual(r, len(s.Status().Entities), 4096)
	})
}

func TestALongOutageLeavesNothingBehind(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{
		"unreachable": rig.Refuse, "silent": rig.Silent, "entity silent": rig.OnSend(rig.Silent), "failing": {Error: amqp.ErrCondInternalError},
	}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{EnableSyphon: true, BacklogQueueCount: 2})
		r.Primary.Break("", f)
		hour := func() int {
			for range 12 {
				r.Send(s, "orders", "x")
				rig.Pass(5 * time.Minute)
			}
			return runtime.NumGoroutine()
		}
		first := hour()
		hour()
		require.LessOrEqual(r, hour(), first+30)
		connections, links := r.Primary.Open()
		require.LessOrEqual(r, connections, 2)
		require.LessOrEqual(r, links, 6)
	})
}

func TestNotAllowedFromSomethingThatIsClosingIsADroppedConnection(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{
		"connection": {Closes: fakebus.Connection}, "session": {Closes: fakebus.Session}, "link": {Closes: fakebus.Link},
		"connection, on a send": {Closes: fakebus.Connection, OnSend: true}, "link, on a send": {Closes: fakebus.Link, OnSend: true},
		"a refused attach": {}, "a rejection that says so": {OnSend: true, Description: "The link is closing."},
	}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{})
		f.Error, f.Times = amqp.ErrCondNotAllowed, 1
		r.Primary.Break("orders", f)
		r.Send(s, "orders", "retried")
		require.Equal(r, []string{"retried"}, r.Arrived("orders"))

		f.Times = 0
		r.Primary.Break("invoices", f)
		r.Send(s, "invoices", "parked")
		require.Equal(r, []string{"parked"}, rig.Bodies(r.Parked()))
	})
}
