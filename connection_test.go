package pairedns_test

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
)

func TestEveryCallReturnsWithItsContextWhileAnotherDialsASilentHost(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.Break("", silent)
		dialling := later(func() error { return s.Send(r.ctx, "invoices", text("patient")) })
		pass(time.Millisecond)
		e := r.entity(s, "orders")
		batch, err := e.NewMessageBatch(r.within(100*time.Millisecond), nil)
		require.NoError(r, err)
		require.NoError(r, batch.AddMessage(text("x"), nil))
		for name, call := range map[string]func(context.Context) error{
			"send":   func(ctx context.Context) error { return e.SendMessage(ctx, text("x"), nil) },
			"batch":  func(ctx context.Context) error { return e.SendMessageBatch(ctx, batch, nil) },
			"cancel": func(ctx context.Context) error { return e.CancelScheduledMessages(ctx, []int64{1}, nil) },
			"schedule": func(ctx context.Context) error {
				_, err := e.ScheduleMessages(ctx, []*msg{text("x")}, time.Now(), nil)
				return err
			},
		} {
			require.Equal(r, 100*time.Millisecond, took(func() {
				require.ErrorIs(r, call(r.within(100*time.Millisecond)), context.DeadlineExceeded)
			}), name)
		}
		require.NoError(r, dialling())
	})
}

func TestTheCallersMessageIsNotTouchedAfterTheCallReturns(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.send(s, "orders", "warm-up")
		r.primary.WithholdCredit("orders", true)
		pass(time.Second)
		bytes, list := []byte("property"), []any{"item"}
		m := &msg{Body: []byte("body"), Subject: new("subject"), ApplicationProperties: map[string]any{"bytes": bytes, "list": list}}
		require.ErrorIs(r, s.Send(r.within(time.Second), "orders", m), context.DeadlineExceeded)
		require.Nil(r, m.MessageID)

		m.Body[0], *m.Subject, bytes[0], list[0] = 'X', "changed", 'X', "changed"
		m.ApplicationProperties["more"] = 1
		r.primary.WithholdCredit("orders", false)
		require.NoError(r, r.primary.WaitDepth(r.ctx, "orders", 2))
		got := r.primary.Messages("orders")[1]
		require.Equal(r, "body", string(got.GetData()))
		require.Equal(r, "subject", *got.Properties.Subject)
		require.Equal(r, map[string]any{"bytes": []byte("property"), "list": []any{"item"}}, got.ApplicationProperties)
	})
}

func TestALinkThatGetsNoCreditFailsOver(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.WithholdCredit("orders", true)
		require.Equal(r, attemptTimeout, took(func() { r.send(s, "orders", "x") }))
		require.Len(r, r.parked(), 1)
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
	bubbleWith(t, premium, premium, func(r *rig) {
		var clogged atomic.Bool
		o := factoryOptions(r.primary)
		o.Client.NewWebSocketConn = func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
			conn, err := r.primary.Dial(ctx)
			closed, cancel := context.WithCancel(context.Background())
			return cloggedConn{conn, &clogged, closed, cancel}, err
		}
		s := r.pairWith(r.own(pairedns.NewFactoryFromConnectionString(r.primary.ConnectionString(), o)), options{})
		r.send(s, "orders", "warm-up")
		clogged.Store(true)
		require.Equal(r, time.Second, took(func() {
			require.ErrorIs(r, s.Send(r.within(time.Second), "orders", &msg{Body: make([]byte, 900<<10)}), context.DeadlineExceeded)
		}))
		pass(attemptTimeout)
		r.requireState(s, "orders", pairedns.StateFailedOver)
		require.Zero(r, took(func() { require.NoError(r, s.Close(r.ctx)) }))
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
	bubble(t, func(r *rig) {
		o := factoryOptions(r.primary)
		o.Client.NewWebSocketConn = func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
			conn, err := r.primary.Dial(ctx)
			return narrowConn{conn, new(time.Now())}, err
		}
		s := r.pairWith(r.own(pairedns.NewFactoryFromConnectionString(r.primary.ConnectionString(), o)), options{})
		r.send(s, "orders", "warm-up")
		for range 40 {
			require.ErrorIs(r, s.Send(r.within(10*time.Millisecond), "orders", &msg{Body: make([]byte, 10_000)}), context.DeadlineExceeded)
		}
		require.Greater(r, took(func() { r.awaitArrivals("orders", 41) }), 3*attemptTimeout)
		r.requireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestALostAcknowledgementTimesOutThoughLaterSendsAreAnswered(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{FailoverInterval: time.Hour})
		r.send(s, "orders", "warm-up")
		r.primary.Break("orders", fault{LoseAck: true, Times: 1})
		unanswered := later(func() error { return r.sendWithin(s, "orders", attemptTimeout+time.Second) })
		for range 30 {
			pass(time.Second / 2)
			r.send(s, "orders", "answered")
		}
		require.NoError(r, unanswered())
	})
}

func TestAHalfDeadConnectionIsReplacedForFailback(t *testing.T) {
	for _, mendAfter := range []time.Duration{0, time.Second, 16 * time.Second, 24 * time.Second, 61 * time.Second} {
		t.Run(mendAfter.String(), func(t *testing.T) {
			bubble(t, func(r *rig) {
				const interval = 15 * time.Second
				s := r.pair(options{PingPrimaryInterval: interval})
				r.send(s, "orders", "warm-up")
				r.primary.Break("", silent)
				r.send(s, "orders", "parked")
				pass(mendAfter)
				r.primary.Mend("")
				pass(attemptTimeout + interval)
				r.requireState(s, "orders", pairedns.StateHealthy)
			})
		})
	}
}

func TestAConnectionThatDiesBetweenPingsDoesNotCostAnInterval(t *testing.T) {
	bubble(t, func(r *rig) {
		const interval = 30 * time.Second
		s := r.pair(options{PingPrimaryInterval: interval})
		r.primary.Break("orders", disabled)
		r.send(s, "orders", "parked")
		r.primary.FreezeConnections()
		r.primary.Mend("orders")
		pass(attemptTimeout + interval)
		r.requireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestAHalfDeadConnectionIsReplacedWithinTheTimer(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{FailoverInterval: 5 * time.Second})
		r.send(s, "orders", "warm-up")
		r.send(s, "invoices", "warm-up")
		r.primary.FreezeConnections()
		require.Less(r, took(func() { r.send(s, "orders", "x") }), attemptTimeout+time.Second)
		require.Zero(r, took(func() { r.send(s, "invoices", "y") }), "its other links are replaced too")
		require.Empty(r, r.parked())
	})
}

func TestAHostThatTakesConnectionsButNoMessagesStaysFailedOver(t *testing.T) {
	cases(t, map[string]fault{"mute": silent, "attaches links": onSend(silent)}, func(r *rig, f fault) {
		events := make(chan pairedns.Event, 100)
		s := r.pair(options{OnEvent: func(e pairedns.Event) { events <- e }})
		r.primary.Break("", f)
		r.send(s, "orders", "x")
		pass(time.Hour)
		r.requireState(s, "orders", pairedns.StateFailedOver)
		require.Len(r, events, 1)
		connections, _ := r.primary.Open()
		require.LessOrEqual(r, connections, 1)
	})
}

func TestOneEntitysTroubleLeavesSendsInFlightToOthersAlone(t *testing.T) {
	cases(t, map[string]fault{
		"silent": silent, "internal error": internal, "bad argument": {Error: "com.microsoft:argument-error"},
	}, func(r *rig, f fault) {
		s := r.pair(options{PingPrimaryInterval: time.Second})
		r.send(s, "orders", "warm-up")
		r.send(s, "invoices", "warm-up")
		r.primary.SetLatency(200 * time.Millisecond)
		r.primary.Break("orders", f)
		trouble := later(func() error {
			_ = s.Send(r.ctx, "orders", text("trouble")) // the fault decides its fate
			return s.Send(r.ctx, "orders", &msg{ApplicationProperties: map[string]any{"bad": time.Second}})
		})
		sent := numbered("invoice", 150)
		require.Equal(r, 30*time.Second, took(func() { r.send(s, "invoices", sent...) }))
		require.Error(r, trouble())
		require.Equal(r, sent, r.arrived("invoices")[1:])
	})
}

func TestEntitiesStuckOpeningDoNotHoldUpAnother(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		var stuck errgroup.Group
		for i := range 30 {
			entity := fmt.Sprint("stuck", i)
			r.primary.CreateQueue(entity, nil)
			r.primary.Break(entity, silent)
			stuck.Go(func() error { return s.Send(r.ctx, entity, text("x")) })
		}
		pass(time.Millisecond)
		require.Less(r, took(func() { r.send(s, "orders", "direct") }), attemptTimeout/3)
		require.Equal(r, []string{"direct"}, r.arrived("orders"))
		require.NoError(r, stuck.Wait())
	})
}

func TestQueueingToOpenManyLinksIsNoOutage(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.SetLatency(20 * time.Millisecond)
		var sends errgroup.Group
		for i := range 100 {
			entity := fmt.Sprint("queue", i)
			r.primary.CreateQueue(entity, nil)
			sends.Go(func() error { return s.Send(r.ctx, entity, text("x")) })
		}
		require.Greater(r, took(func() { require.NoError(r, sends.Wait()) }), attemptTimeout)
		require.Empty(r, r.parked())
		require.Equal(r, 1, r.primary.Counts("").Dials)
	})
}

func TestWithBothNamespacesDownSendingResumesWhenEitherReturns(t *testing.T) {
	for name, f := range map[string]fault{"unreachable": refuse, "silent": silent} {
		t.Run(name, func(t *testing.T) {
			cases(t, map[string]bool{"primary returns": true, "secondary returns": false}, func(r *rig, primary bool) {
				s := r.pair(options{})
				r.primary.Break("", f)
				r.secondary.Break("", f)
				for range 3 {
					require.ErrorIs(r, s.Send(r.ctx, "orders", text("x")), pairedns.ErrBacklogUnavailable)
				}
				if primary {
					r.primary.Mend("")
					pass(pingInterval + attemptTimeout)
				} else {
					r.secondary.Mend("")
				}
				r.send(s, "orders", "taken")
				require.Equal(r, []string{"taken"}, append(r.arrived("orders"), bodies(r.parked())...))
			})
		})
	}
}

func TestManyEntityNamesLeaveBoundedState(t *testing.T) {
	const count = 10_000
	cases(t, map[string]fault{"healthy": {}, "unreachable": refuse, "silent": silent}, func(r *rig, f fault) {
		s := r.pair(options{MaxOpenLinks: 16, BacklogQueueCount: 1})
		r.primary.Break("", f)
		before := runtime.NumGoroutine()
		for i := range count {
			entity := fmt.Sprint("tenant", i)
			if !f.Refuse && !f.Silent && i%10 == 0 {
				r.primary.CreateQueue(entity, nil)
			} else if !f.Refuse && !f.Silent {
				require.NoError(r, s.FailBack(entity)) // a name without the cost of a link
				continue
			}
			err := r.sendWithin(s, entity, time.Millisecond)
			require.True(r, err == nil || f.Silent, "%v", err)
		}
		for range 3 {
			require.Less(r, runtime.NumGoroutine()-before, 500)
			pass(pingInterval / 2)
		}
		connections, links := r.primary.Open()
		require.LessOrEqual(r, connections, 100)
		require.LessOrEqual(r, links, 16*3)
		require.LessOrEqual(r, len(s.Status().Entities), 4096)
	})
}

func TestALongOutageLeavesNothingBehind(t *testing.T) {
	cases(t, map[string]fault{
		"unreachable": refuse, "silent": silent, "entity silent": onSend(silent), "failing": {Error: amqp.ErrCondInternalError},
	}, func(r *rig, f fault) {
		s := r.pair(options{EnableSyphon: true, BacklogQueueCount: 2})
		r.primary.Break("", f)
		hour := func() int {
			for range 12 {
				r.send(s, "orders", "x")
				pass(5 * time.Minute)
			}
			return runtime.NumGoroutine()
		}
		first := hour()
		hour()
		require.LessOrEqual(r, hour(), first+30)
		connections, links := r.primary.Open()
		require.LessOrEqual(r, connections, 2)
		require.LessOrEqual(r, links, 6)
	})
}

func TestNotAllowedFromSomethingThatIsClosingIsADroppedConnection(t *testing.T) {
	cases(t, map[string]fault{
		"connection": {Closes: fakebus.Connection}, "session": {Closes: fakebus.Session}, "link": {Closes: fakebus.Link},
		"connection, on a send": {Closes: fakebus.Connection, OnSend: true}, "link, on a send": {Closes: fakebus.Link, OnSend: true},
		"a refused attach": {}, "a rejection that says so": {OnSend: true, Description: "The link is closing."},
	}, func(r *rig, f fault) {
		s := r.pair(options{})
		f.Error, f.Times = amqp.ErrCondNotAllowed, 1
		r.primary.Break("orders", f)
		r.send(s, "orders", "retried")
		require.Equal(r, []string{"retried"}, r.arrived("orders"))

		f.Times = 0
		r.primary.Break("invoices", f)
		r.send(s, "invoices", "parked")
		require.Equal(r, []string{"parked"}, bodies(r.parked()))
	})
}
