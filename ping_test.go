package pairedns_test

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestAFailedOverEntityIsPingedOnceAnIntervalUntilItAnswers(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.send(s, "invoices", "healthy")
		r.primary.Break("orders", onSend(disabled))
		for range 3 {
			require.NoError(r, r.entity(s, "orders").SendMessage(r.ctx, text("parked"), nil))
		}
		pass(5 * pingInterval)
		require.Equal(r, 5, r.primary.Counts("orders").Pings)

		r.primary.Mend("orders")
		pass(pingInterval - 1)
		r.requireState(s, "orders", pairedns.StateFailedOver)
		pass(1)
		r.send(s, "orders", "direct")
		require.Equal(r, []string{"direct"}, r.arrived("orders"))
		pass(time.Hour)
		require.Equal(r, 6, r.primary.Counts("").Pings, "a healthy entity is never pinged")
	})
}

func TestADeliveredPingIsEmptyShortLivedAndRecognised(t *testing.T) {
	bubbleWith(t, &fakebus.Options{DeliverPings: true}, nil, func(r *rig) {
		primary := r.factory(r.primary)
		s := r.pairWith(primary, options{})
		receiver, err := primary.Client().NewReceiverForQueue("orders", nil)
		require.NoError(r, err)
		seen := map[string]bool{}
		for range 2 {
			r.primary.Break("orders", fault{Error: disabled.Error, OnSend: true, Times: 1})
			r.send(s, "orders", "parked")
			received, err := receiver.ReceiveMessages(r.ctx, 1, nil)
			require.NoError(r, err)
			ping := received[0]
			require.True(r, pairedns.IsPing(ping))
			require.Equal(r, "application/vnd.ms-servicebus-ping", *ping.ContentType)
			require.Empty(r, ping.Body)
			require.Equal(r, time.Second, *ping.TimeToLive)
			seen[ping.MessageID], seen[*ping.SessionID] = true, true
			require.NoError(r, receiver.CompleteMessage(r.ctx, ping, nil))
			pass(time.Second)
		}
		require.Len(r, seen, 4, "its IDs are fresh")

		r.send(s, "orders", "real")
		received, err := receiver.ReceiveMessages(r.ctx, 1, nil)
		require.NoError(r, err)
		require.False(r, pairedns.IsPing(received[0]))
		require.False(r, pairedns.IsPing(nil))
	})
}

func TestASessionQueueAndATopicFailBack(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.CreateQueue("sessions", &fakebus.QueueOptions{RequiresSession: true, Partitioned: true, DuplicateDetection: true})
		r.primary.CreateSubscription("events", "audit", nil)
		primary := r.factory(r.primary)
		s := r.pairWith(primary, options{EnableSyphon: true})
		require.Error(r, s.Send(r.ctx, "sessions", text("no session")))
		r.primary.Break("", refuse)
		require.NoError(r, s.Send(r.ctx, "sessions", &msg{Body: []byte("x"), SessionID: new("cart")}))
		r.send(s, "events", "y")
		r.primary.Mend("")
		r.drained()
		r.requireState(s, "sessions", pairedns.StateHealthy)
		require.Equal(r, []string{"y"}, r.arrived("events/Subscriptions/audit"))

		session, err := primary.Client().AcceptSessionForQueue(r.ctx, "sessions", "cart", nil)
		require.NoError(r, err)
		received, err := session.ReceiveMessages(r.ctx, 1, nil)
		require.NoError(r, err)
		require.Equal(r, "x", string(received[0].Body))
	})
}

func TestAPingRespectsThrottling(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{PingPrimaryInterval: time.Second})
		r.primary.Break("orders", disabled)
		r.send(s, "orders", "parked")
		r.primary.Break("orders", onSend(busy))
		pass(30 * time.Second)
		require.Equal(r, 3, r.primary.Counts("orders").Pings)
		require.Zero(r, took(func() { r.send(s, "orders", "parked at once") }))
	})
}

func TestWithoutPingsTheNextMessageIsTheTrial(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{ProbeWithoutPings: true})
		r.primary.Break("orders", disabled)
		r.send(s, "orders", "one")
		pass(2 * pingInterval)
		r.send(s, "orders", "two")
		require.Zero(r, r.primary.Counts("orders").Transfers, "no trial before a link attaches")

		r.primary.Break("orders", full)
		pass(pingInterval)
		r.send(s, "orders", "failed trial", "three")
		require.Equal(r, 1, r.primary.Counts("orders").Transfers)

		r.primary.Break("orders", fault{Error: amqp.ErrCondNotAllowed, OnSend: true, Times: 1})
		pass(pingInterval)
		r.requireState(s, "orders", pairedns.StateFailedOver)
		require.Error(r, s.Send(r.ctx, "orders", text("a bad message proves nothing")))
		r.send(s, "orders", "trial")
		r.requireState(s, "orders", pairedns.StateHealthy)
		require.Equal(r, []string{"trial"}, r.arrived("orders"))
		require.Equal(r, []string{"one", "two", "failed trial", "three"}, bodies(r.parked()))
		require.Zero(r, r.primary.Counts("").Pings)
	})
}

func TestWithoutPingsTheSyphonMakesTheTrial(t *testing.T) {
	cases(t, map[string]fault{"unreachable": refuse, "disabled": disabled, "full": full}, func(r *rig, f fault) {
		s := r.pair(options{ProbeWithoutPings: true, EnableSyphon: true})
		r.primary.Break("", f)
		sent := numbered("order", 50)
		r.send(s, "orders", sent...)
		pass(10 * time.Minute)
		r.primary.Mend("")
		require.Less(r, took(r.drained), 2*pingInterval+time.Second)
		require.Equal(r, sent, r.arrived("orders"))
		require.Zero(r, r.primary.Counts("").Pings)
	})
}

func TestWhateverAnEntityHasAgainstPingsItFailsBack(t *testing.T) {
	type grudge struct {
		fault
		pings int
	}
	cases(t, map[string]grudge{
		"not allowed": {fault{Error: amqp.ErrCondNotAllowed}, 1}, "internal error": {internal, 1},
		"unauthorized": {fault{Error: amqp.ErrCondUnauthorizedAccess}, 1}, "not found": {fault{Error: amqp.ErrCondNotFound}, 1},
		"hangs up": {fault{Error: amqp.ErrCondInternalError, Closes: fakebus.Connection}, 1},
		"disabled": {disabled, 3}, "full": {full, 3}, "silent": {silent, 1}, "busy": {busy, 1},
	}, func(r *rig, g grudge) {
		s := r.pair(options{})
		r.send(s, "orders", "warm-up")
		r.primary.Break("orders", disabled)
		r.send(s, "orders", "parked")
		g.Match = func(m *amqp.Message) bool { return len(m.GetData()) == 0 }
		r.primary.Break("orders", g.fault)
		require.LessOrEqual(r, took(func() {
			for i := 0; i < 500 && len(r.arrived("orders")) == 1; i++ {
				pass(time.Second)
				r.send(s, "orders", "x")
			}
		}), time.Duration(g.pings)*pingInterval+attemptTimeout+time.Second)
		r.requireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestASyphonAloneDrainsToAnEntityThatHasSomethingAgainstPings(t *testing.T) {
	type grudge struct {
		fault
		within time.Duration
	}
	cases(t, map[string]grudge{
		"unlike the outage": {internal, 2 * pingInterval}, "like the outage": {disabled, 3*time.Hour + 2*pingInterval},
	}, func(r *rig, g grudge) {
		r.primary.Break("orders", disabled)
		sent := r.fill("orders", 3)
		r.syphon(pairedns.SyphonOptions{})
		pass(pingInterval / 2)
		g.Match = func(m *amqp.Message) bool { return len(m.GetData()) == 0 }
		r.primary.Break("orders", g.fault)
		pass(g.within)
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestAnEntityFailsBackWhenItsNameMovesToANewHost(t *testing.T) {
	for _, withoutPings := range []bool{false, true} {
		t.Run(fmt.Sprint("without pings=", withoutPings), func(t *testing.T) {
			cases(t, map[string]fault{
				"disabled": disabled, "failing": internal, "full": full, "not found": {Error: amqp.ErrCondNotFound},
			}, func(r *rig, f fault) {
				// The old host has a key of its own, and a token for it is no good on the new one.
				old := fakebus.New("primary", nil)
				r.Cleanup(old.Close)
				old.CreateQueue("orders", nil)
				var host atomic.Pointer[fakebus.Namespace]
				host.Store(old)
				o := optionsDialling(old, func(ctx context.Context) (net.Conn, error) { return host.Load().Dial(ctx) })
				primary := r.own(pairedns.NewFactory(old.Host(), credentialFunc(func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
					return host.Load().Credential().GetToken(ctx, o)
				}), o))
				s := r.pairWith(primary, options{ProbeWithoutPings: withoutPings})
				r.send(s, "orders", "warm-up")
				old.Break("", f)
				r.send(s, "orders", "parked")
				pass(5*pingInterval + time.Second)
				host.Store(r.primary)
				pass(pingInterval)
				r.send(s, "orders", "direct")
				require.Equal(r, []string{"direct"}, r.arrived("orders"))
			})
		})
	}
}

func numberedEntities(ns *fakebus.Namespace, prefix string, count int) []string {
	entities := make([]string, count)
	for i := range entities {
		entities[i] = fmt.Sprint(prefix, i)
		ns.CreateQueue(entities[i], nil)
	}
	return entities
}

// failOverAll fails the entities over at one moment, and leaves the primary mended.
func (r *rig) failOverAll(s *pairedns.Sender, entities []string) {
	r.primary.Break("", refuse)
	var sends errgroup.Group
	for _, entity := range entities {
		sends.Go(func() error { return s.Send(r.ctx, entity, text("parked")) })
	}
	require.NoError(r, sends.Wait())
	r.primary.Mend("")
}

func countFailedOver(s *pairedns.Sender) (n int) {
	for _, e := range s.Status().Entities {
		if e.State == pairedns.StateFailedOver {
			n++
		}
	}
	return n
}

func TestFailbackDoesNotGrowWithTheEntities(t *testing.T) {
	for _, count := range []int{250, 1000} {
		t.Run(fmt.Sprint(count), func(t *testing.T) {
			bubbleWith(t, &fakebus.Options{Credits: fakebus.StrictCredits}, nil, func(r *rig) {
				s := r.pair(options{})
				r.failOverAll(s, numberedEntities(r.primary, "queue", count))
				r.primary.SetLatency(20 * time.Millisecond)
				before := r.primary.Counts("").Dials
				pass(pingInterval + attemptTimeout/2)
				require.Zero(r, countFailedOver(s))
				require.Equal(r, 1, r.primary.Counts("").Dials-before)
				require.Zero(r, r.primary.Counts("").Throttled)
			})
		})
	}
}

func TestTroubledEntitiesHoldUpNoHealthyOnesFailback(t *testing.T) {
	type trouble struct {
		fault
		entities int
		within   time.Duration
	}
	cases(t, map[string]trouble{
		"silent":              {silent, 500, pingInterval + attemptTimeout/2},
		"silent to pings":     {onSend(silent), 500, pingInterval + attemptTimeout/2},
		"ends the connection": {fault{Error: amqp.ErrCondInternalError, Closes: fakebus.Connection}, 1, 6 * pingInterval},
	}, func(r *rig, c trouble) {
		s := r.pair(options{})
		troubled := numberedEntities(r.primary, "troubled", c.entities)
		for _, entity := range troubled {
			r.primary.Break(entity, c.fault)
		}
		r.failOverAll(s, append(troubled, numberedEntities(r.primary, "healthy", 20)...))
		r.primary.SetLatency(20 * time.Millisecond)
		pass(c.within)
		require.Equal(r, c.entities, countFailedOver(s))
	})
}
