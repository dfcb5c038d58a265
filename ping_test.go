package pairedns_test

import (
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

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

func TestAnEntityThatRefusesPingsStillFailsBack(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.Break("orders", disabled)
		r.send(s, "orders", "parked")
		r.primary.Break("orders", fault{Error: amqp.ErrCondNotAllowed, Match: func(m *amqp.Message) bool { return len(m.GetData()) == 0 }})
		pass(pingInterval)
		r.send(s, "orders", "direct")
		r.requireState(s, "orders", pairedns.StateHealthy)
	})
}
