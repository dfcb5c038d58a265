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
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAFailedOverEntityIsPingedOnceAnIntervalUntilItAnswers(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Send(s, "invoices", "healthy")
		r.Primary.Break("orders", rig.OnSend(rig.Disabled))
		for range 3 {
			require.NoError(r, r.Entity(s, "orders").SendMessage(r.Ctx, rig.Text("parked"), nil))
		}
		rig.Pass(5 * rig.PingInterval)
		require.Equal(r, 5, r.Primary.Counts("orders").Pings)

		r.Primary.Mend("orders")
		rig.Pass(rig.PingInterval - 1)
		r.RequireState(s, "orders", pairedns.StateFailedOver)
		rig.Pass(1)
		r.Send(s, "orders", "direct")
		require.Equal(r, []string{"direct"}, r.Arrived("orders"))
		rig.Pass(time.Hour)
		require.Equal(r, 6, r.Primary.Counts("").Pings, "a healthy entity is never pinged")
	})
}

func TestADeliveredPingIsEmptyShortLivedAndRecognised(t *testing.T) {
	rig.BubbleWith(t, &fakebus.Options{DeliverPings: true}, nil, func(r *rig.Rig) {
		primary := r.Factory(r.Primary)
		s := r.PairWith(primary, rig.Options{})
		receiver, err := primary.Client().NewReceiverForQueue("orders", nil)
		require.NoError(r, err)
		seen := map[string]bool{}
		for range 2 {
			r.Primary.Break("orders", rig.Fault{Error: rig.Disabled.Error, OnSend: true, Times: 1})
			r.Send(s, "orders", "parked")
			received, err := receiver.ReceiveMessages(r.Ctx, 1, nil)
			require.NoError(r, err)
			ping := received[0]
			require.True(r, pairedns.IsPing(ping))
			require.Equal(r, "application/vnd.ms-servicebus-ping", *ping.ContentType)
			require.Empty(r, ping.Body)
			require.Equal(r, time.Second, *ping.TimeToLive)
			seen[ping.MessageID], seen[*ping.SessionID] = true, true
			require.NoError(r, receiver.CompleteMessage(r.Ctx, ping, nil))
			rig.Pass(time.Second)
		}
		require.Len(r, seen, 4, "its IDs are fresh")

		r.Send(s, "orders", "real")
		received, err := receiver.ReceiveMessages(r.Ctx, 1, nil)
		require.NoError(r, err)
		require.False(r, pairedns.IsPing(received[0]))
		require.False(r, pairedns.IsPing(nil))
	})
}

func TestASessionQueueAndATopicFailBack(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.CreateQueue("sessions", &fakebus.QueueOptions{RequiresSession: true, Partitioned: true, DuplicateDetection: true})
		r.Primary.CreateSubscription("events", "audit", nil)
		primary := r.Factory(r.Primary)
		s := r.PairWith(primary, rig.Options{EnableSyphon: true})
		require.Error(r, s.Send(r.Ctx, "sessions", rig.Text("no session")))
		r.Primary.Break("", rig.Refuse)
		require.NoError(r, s.Send(r.Ctx, "sessions", &rig.Message{Body: []byte("x"), SessionID: new("cart")}))
		r.Send(s, "events", "y")
		r.Primary.Mend("")
		r.Drained()
		r.RequireState(s, "sessions", pairedns.StateHealthy)
		require.Equal(r, []string{"y"}, r.Arrived("events/Subscriptions/audit"))

		session, err := primary.Client().AcceptSessionForQueue(r.Ctx, "sessions", "cart", nil)
		require.NoError(r, err)
		received, err := session.ReceiveMessages(r.Ctx, 1, nil)
		require.NoError(r, err)
		require.Equal(r, "x", string(received[0].Body))
	})
}

func TestAPingRespectsThrottling(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{PingPrimaryInterval: time.Second})
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "parked")
		r.Primary.Break("orders", rig.OnSend(rig.Busy))
		rig.Pass(30 * time.Second)
		require.Contains(r, []int{2, 3}, r.Primary.Counts("orders").Pings, "one in 10 to 15 s")
		require.Zero(r, rig.Took(func() { r.Send(s, "orders", "parked at once") }))
	})
}

func TestWithoutPingsTheNextMessageIsTheTrial(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{ProbeWithoutPings: true})
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "one")
		rig.Pass(2 * rig.PingInterval)
		r.Send(s, "orders", "two")
		require.Zero(r, r.Primary.Counts("orders").Transfers, "no trial before a link attaches")

		r.Primary.Break("orders", rig.Full)
		rig.Pass(rig.PingInterval)
		r.Send(s, "orders", "failed trial", "three")
		require.Equal(r, 1, r.Primary.Counts("orders").Transfers)

		r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondNotAllowed, OnSend: true, Times: 1})
		rig.Pass(rig.PingInterval)
		r.RequireState(s, "orders", pairedns.StateFailedOver)
		require.Error(r, s.Send(r.Ctx, "orders", rig.Text("a bad message proves nothing")))
		r.Send(s, "orders", "trial")
		r.RequireState(s, "orders", pairedns.StateHealthy)
		require.Equal(r, []string{"trial"}, r.Arrived("orders"))
		require.Equal(r, []string{"one", "two", "failed trial", "three"}, rig.Bodies(r.Parked()))
		require.Zero(r, r.Primary.Counts("").Pings)
	})
}

func TestWithoutPingsTheSyphonMakesTheTrial(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"unreachable": rig.Refuse, "disabled": rig.Disabled, "full": rig.Full}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{ProbeWithoutPings: true, EnableSyphon: true})
		r.Primary.Break("", f)
		sent := rig.Numbered("order", 50)
		r.Send(s, "orders", sent...)
		rig.Pass(10 * time.Minute)
		r.Primary.Mend("")
		require.Less(r, rig.Took(r.Drained), 2*rig.PingInterval+time.Second)
		require.Equal(r, sent, r.Arrived("orders"))
		require.Zero(r, r.Primary.Counts("").Pings)
	})
}

func TestWhateverAnEntityHasAgainstPingsItFailsBack(t *testing.T) {
	type grudge struct {
		rig.Fault
		pings int
	}
	rig.Cases(t, map[string]grudge{
		"not allowed": {rig.Fault{Error: amqp.ErrCondNotAllowed}, 1}, "internal error": {rig.InternalError, 1},
		"unauthorized": {rig.Fault{Error: amqp.ErrCondUnauthorizedAccess}, 1}, "not found": {rig.Fault{Error: amqp.ErrCondNotFound}, 1},
		"hangs up": {rig.Fault{Error: amqp.ErrCondInternalError, Closes: fakebus.Connection}, 1},
		"disabled": {rig.Disabled, 3}, "full": {rig.Full, 3}, "silent": {rig.Silent, 1}, "busy": {rig.Busy, 1},
	}, func(r *rig.Rig, g grudge) {
		s := r.Pair(rig.Options{})
		r.Send(s, "orders", "warm-up")
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "parked")
		g.Match = func(m *amqp.Message) bool { return len(m.GetData()) == 0 }
		r.Primary.Break("orders", g.Fault)
		require.LessOrEqual(r, rig.Took(func() {
			for i := 0; i < 500 && len(r.Arrived("orders")) == 1; i++ {
				rig.Pass(time.Second)
				r.Send(s, "orders", "x")
			}
		}), time.Duration(g.pings)*rig.PingInterval+rig.AttemptTimeout+time.Second)
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestASyphonAloneDrainsToAnEntityThatHasSomethingAgainstPings(t *testing.T) {
	type grudge struct {
		rig.Fault
		within time.Duration
	}
	rig.Cases(t, map[string]grudge{
		"unlike the outage": {rig.InternalError, 2 * rig.PingInterval}, "like the outage": {rig.Disabled, 3*time.Hour + 2*rig.PingInterval},
	}, func(r *rig.Rig, g grudge) {
		r.Primary.Break("orders", rig.Disabled)
		sent := r.Fill("orders", 3)
		r.Syphon(pairedns.SyphonOptions{})
		rig.Pass(rig.PingInterval / 2)
		g.Match = func(m *amqp.Message) bool { return len(m.GetData()) == 0 }
		r.Primary.Break("orders", g.Fault)
		rig.Pass(g.within)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestAnEntityFailsBackWhenItsNameMovesToANewHost(t *testing.T) {
	for _, withoutPings := range []bool{false, true} {
		t.Run(fmt.Sprint("without pings=", withoutPings), func(t *testing.T) {
			rig.Cases(t, map[string]rig.Fault{
				"disabled": rig.Disabled, "failing": rig.InternalError, "full": rig.Full, "not found": {Error: amqp.ErrCondNotFound},
			}, func(r *rig.Rig, f rig.Fault) {
				// The old host has a key of its own, and a token for it is no good on the new one.
				old := fakebus.New("primary", nil)
				r.Cleanup(old.Close)
				old.CreateQueue("orders", nil)
				var host atomic.Pointer[fakebus.Namespace]
				host.Store(old)
				o := rig.OptionsDialling(old, func(ctx context.Context) (net.Conn, error) { return host.Load().Dial(ctx) })
				primary := r.Own(pairedns.NewFactory(old.Host(), rig.CredentialFunc(func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
					return host.Load().Credential().GetToken(ctx, o)
				}), o))
				s := r.PairWith(primary, rig.Options{ProbeWithoutPings: withoutPings})
				r.Send(s, "orders", "warm-up")
				old.Break("", f)
				r.Send(s, "orders", "parked")
				rig.Pass(5*rig.PingInterval + time.Second)
				host.Store(r.Primary)
				rig.Pass(rig.PingInterval)
				r.Send(s, "orders", "direct")
				require.Equal(r, []string{"direct"}, r.Arrived("orders"))
			})
		})
	}
}

// failOverAll fails the entities over at one moment, and leaves the primary mended.
func failOverAll(r *rig.Rig, s *pairedns.Sender, entities []string) {
	r.Primary.Break("", rig.Refuse)
	var sends errgroup.Group
	for _, entity := range entities {
		sends.Go(func() error { return s.Send(r.Ctx, entity, rig.Text("parked")) })
	}
	require.NoError(r, sends.Wait())
	r.Primary.Mend("")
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
			rig.BubbleWith(t, &fakebus.Options{Credits: fakebus.StrictCredits}, nil, func(r *rig.Rig) {
				s := r.Pair(rig.Options{})
				failOverAll(r, s, rig.NumberedEntities(r.Primary, "queue", count))
				r.Primary.SetLatency(20 * time.Millisecond)
				before := r.Primary.Counts("").Dials
				rig.Pass(rig.PingInterval + rig.AttemptTimeout/2)
				require.Zero(r, countFailedOver(s))
				require.Equal(r, (count+449)/450, r.Primary.Counts("").Dials-before, "a connection holds the tokens of 450 entities")
				require.Zero(r, r.Primary.Counts("").Throttled)
			})
		})
	}
}

func TestTroubledEntitiesHoldUpNoHealthyOnesFailback(t *testing.T) {
	type trouble struct {
		rig.Fault
		entities int
		within   time.Duration
	}
	rig.Cases(t, map[string]trouble{
		"silent":              {rig.Silent, 500, rig.PingInterval + rig.AttemptTimeout/2},
		"silent to pings":     {rig.OnSend(rig.Silent), 500, rig.PingInterval + rig.AttemptTimeout/2},
		"ends the connection": {rig.Fault{Error: amqp.ErrCondInternalError, Closes: fakebus.Connection}, 1, 6 * rig.PingInterval},
	}, func(r *rig.Rig, c trouble) {
		s := r.Pair(rig.Options{})
		troubled := rig.NumberedEntities(r.Primary, "troubled", c.entities)
		for _, entity := range troubled {
			r.Primary.Break(entity, c.Fault)
		}
		failOverAll(r, s, append(troubled, rig.NumberedEntities(r.Primary, "healthy", 20)...))
		r.Primary.SetLatency(20 * time.Millisecond)
		rig.Pass(c.within)
		require.Equal(r, c.entities, countFailedOver(s))
	})
}
