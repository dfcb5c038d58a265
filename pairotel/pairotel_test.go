package pairotel_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/pairotel"
)

var outage = fakebus.Fault{Error: amqp.ErrCondInternalError}

func TestASendHasTheConventionalAttributesAndItsLatency(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		sender := r.pair(pairedns.SendAvailabilityOptions{})
		r.primary.SetLatency(20 * time.Millisecond)
		begun := time.Now()
		require.NoError(t, sender.Send(t.Context(), "Orders", &azservicebus.Message{}))

		attributes := map[string]string{
			"messaging.system": "servicebus", "messaging.operation.name": "send", "messaging.operation.type": "send",
			"messaging.destination.name": "orders", "pairedns.pair": "east", "pairedns.route": "primary",
			"server.address": "east.servicebus.invalid",
		}
		assert.Equal(t, []series{{attributes, 1}}, r.series(sent))
		assert.Equal(t, []series{{attributes, time.Since(begun).Seconds()}}, r.series("messaging.client.operation.duration"))
		assert.Empty(t, r.series("pairedns.syphon.blocked"), "this pair has no syphon")
	})
}

func TestABatchCountsEachOfItsMessages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		orders, err := r.pair(pairedns.SendAvailabilityOptions{}).Entity("orders")
		require.NoError(t, err)
		batch, err := orders.NewMessageBatch(t.Context(), nil)
		require.NoError(t, err)
		for range 3 {
			require.NoError(t, batch.AddMessage(&azservicebus.Message{}, nil))
		}
		require.NoError(t, orders.SendMessageBatch(t.Context(), batch, nil))
		assert.Equal(t, sums{"primary": 3}, r.by(sent, "pairedns.route"))
	})
}

func TestAnOutageShowsFromFailoverToDelivery(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		sender := r.pair(pairedns.SendAvailabilityOptions{EnableSyphon: true})
		r.primary.Break("orders", outage)
		require.NoError(t, sender.Send(t.Context(), "orders", &azservicebus.Message{}))
		parked := time.Now()
		time.Sleep(90 * time.Second)

		assert.Equal(t, sums{"backlog": 1}, r.by(sent, "pairedns.route"))
		assert.Equal(t, sums{"healthy": 0, "failing": 0, "failed-over": 1}, r.by("pairedns.entities", "pairedns.state"))
		assert.Equal(t, sums{"east": 1}, r.by("pairedns.syphon.blocked", "pairedns.pair"))

		r.primary.Mend("orders")
		require.NoError(t, r.primary.WaitDepth(t.Context(), "orders", 1))
		synctest.Wait()

		assert.Equal(t, sums{"orders": 1}, r.by("pairedns.syphon.delivered.messages", "messaging.destination.name"))
		assert.InDelta(t, time.Since(parked).Seconds(), r.by("pairedns.backlog.duration", "messaging.destination.name")["orders"], 0.01)
		assert.Equal(t, sums{"healthy": 1, "failing": 0, "failed-over": 0}, r.by("pairedns.entities", "pairedns.state"))
		assert.Equal(t, sums{"east": 0}, r.by("pairedns.syphon.blocked", "pairedns.pair"))
		assert.Equal(t, sums{"east": 0}, r.by("pairedns.syphon.held.messages", "pairedns.pair"))
	})
}

func TestADeadLetterIsCountedByReasonWithoutAForbiddenName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		sender := r.pair(pairedns.SendAvailabilityOptions{EnableSyphon: true, Syphon: pairedns.SyphonOptions{AllowedEntities: []string{"orders"}}})
		require.NoError(t, sender.FailOver("payroll"))
		require.NoError(t, sender.Send(t.Context(), "payroll", &azservicebus.Message{}))
		synctest.Wait()

		attributes := map[string]string{"messaging.system": "servicebus", "pairedns.pair": "east", "pairedns.reason": "DestinationNotAllowed"}
		assert.Equal(t, []series{{attributes, 1}}, r.series("pairedns.syphon.dead_lettered.messages"))
	})
}

func TestBacklogQueuesThatFailShowAsOutOfRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		sender := r.pair(pairedns.SendAvailabilityOptions{})
		assert.Equal(t, sums{"in-rotation": 2, "out-of-rotation": 0}, r.by("pairedns.backlog.queues", "pairedns.state"))

		r.primary.Break("", outage)
		r.secondary.Break("", outage)
		require.Error(t, sender.Send(t.Context(), "orders", &azservicebus.Message{}))
		assert.Equal(t, sums{"in-rotation": 0, "out-of-rotation": 2}, r.by("pairedns.backlog.queues", "pairedns.state"))
	})
}

func TestAFailedSendIsCountedUnderItsErrorType(t *testing.T) {
	type scene struct {
		*rig
		sender  *pairedns.Sender
		message azservicebus.Message
		cancel  context.CancelFunc
	}
	for want, arrange := range map[string]func(*scene){
		"backlog_unavailable": func(s *scene) { s.primary.Break("", outage); s.secondary.Break("", outage) },
		"closed":              func(s *scene) { require.NoError(s, s.sender.Close(s.Context())) },
		"throttled":           func(s *scene) { s.primary.Break("orders", fakebus.Fault{Error: "com.microsoft:server-busy"}) },
		"deadline_exceeded":   func(s *scene) { s.primary.Break("orders", fakebus.Fault{Silent: true}) },
		"canceled":            func(s *scene) { s.cancel() },
		"unauthorized":        func(s *scene) { s.primary.DenyAuth(true) },
		"not_found":           func(s *scene) { s.primary.Delete("orders") },
		"message_too_large":   func(s *scene) { s.message.Body = make([]byte, 1<<20) },
		"invalid_message":     func(s *scene) { s.message.TimeToLive = new(-time.Second) },
	} {
		t.Run(want, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
				defer cancel()
				s := &scene{rig: newRig(t), cancel: cancel}
				s.sender = s.pair(pairedns.SendAvailabilityOptions{})
				arrange(s)
				require.Error(t, s.sender.Send(ctx, "orders", &s.message))
				assert.Equal(t, sums{want: 1}, s.by(sent, "error.type"))
			})
		})
	}
}

func TestPairsAreToldApartAndAClosedOneLeavesTheGauges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		first := r.pair(pairedns.SendAvailabilityOptions{})
		r.metrics.Name = "billing"
		r.pair(pairedns.SendAvailabilityOptions{})
		assert.Equal(t, sums{"east": 2, "billing": 2}, r.by("pairedns.backlog.queues", "pairedns.pair"))

		require.NoError(t, first.Close(t.Context()))
		assert.Equal(t, sums{"billing": 2}, r.by("pairedns.backlog.queues", "pairedns.pair"))
	})
}

func TestAFailedPairingReturnsItsErrorAndReportsNothing(t *testing.T) {
	r := newRig(t)
	for _, metrics := range []*pairotel.Options{nil, &r.metrics} {
		_, err := pairotel.PairNamespace(t.Context(), nil, pairedns.SendAvailabilityOptions{}, metrics)
		require.ErrorContains(t, err, "primary is nil")
	}
	assert.Empty(t, r.series("pairedns.entities"))
}

func TestTraceContextSurvivesTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const parent = "00-5d1f0c7ab3e94c2688a1f07e6b3d92c4-7c2e91a04fb6d358-01"
		properties := map[string]any{"traceparent": parent, "tracestate": "shop=a1,edge=b2", "Diagnostic-Id": parent}
		r := newRig(t)
		sender := r.pair(pairedns.SendAvailabilityOptions{EnableSyphon: true})
		require.NoError(t, sender.FailOver("orders"))
		require.NoError(t, sender.Send(t.Context(), "orders", &azservicebus.Message{ApplicationProperties: properties}))
		require.NoError(t, sender.FailBack("orders"))

		require.NoError(t, r.primary.WaitDepth(t.Context(), "orders", 1))
		assert.Equal(t, sums{"backlog": 1}, r.by(sent, "pairedns.route"))
		assert.Equal(t, properties, r.primary.Messages("orders")[0].ApplicationProperties)
	})
}

func TestTheCheckAndTheStandbysShowInTheGauges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.secondary.CreateQueue("orders", nil)
		sender := r.pair(pairedns.SendAvailabilityOptions{StandbyEntities: []string{"orders"}})
		answerIs := func(want string) {
			all := sums{"unchecked": 0, "passed": 0, "findings": 0, "cannot-park": 0}
			all[want] = 1
			assert.Equal(t, all, r.by("pairedns.check", "pairedns.state"))
		}
		answerIs("unchecked")
		require.NoError(t, sender.Check(t.Context()))
		answerIs("passed")
		assert.Equal(t, sums{"healthy": 1, "failing": 0}, r.by("pairedns.standbys", "pairedns.state"))

		r.secondary.CreateQueue("east/x-servicebus-transfer/0", &fakebus.QueueOptions{DefaultTTL: time.Hour})
		require.Error(t, sender.Check(t.Context()))
		answerIs("findings")
		assert.Equal(t, sums{"east": 1}, r.by("pairedns.backlog.unsound.queues", "pairedns.pair"))

		r.secondary.Break("", outage)
		require.Error(t, sender.Check(t.Context()))
		answerIs("cannot-park")
		require.NoError(t, sender.FailOver("orders"))
		require.Error(t, sender.Send(t.Context(), "orders", &azservicebus.Message{}))
		assert.Equal(t, sums{"healthy": 0, "failing": 1}, r.by("pairedns.standbys", "pairedns.state"))
	})
}

func TestOfTwoSyphonsOneShowsAsWorkingAtItsPaceAndOneAsWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		options := pairedns.SendAvailabilityOptions{EnableSyphon: true, Syphon: pairedns.SyphonOptions{MaxRate: 50}}
		sender := r.pair(options)
		r.pair(options)
		require.NoError(t, sender.FailOver("orders"))
		for range 400 {
			require.NoError(t, sender.Send(t.Context(), "orders", &azservicebus.Message{}))
		}
		require.NoError(t, sender.FailBack("orders"))
		time.Sleep(5 * time.Second)

		assert.Equal(t, sums{"working": 1, "waiting": 1}, r.by("pairedns.syphons", "pairedns.state"))
		assert.Equal(t, sums{"east": 50}, r.by("pairedns.syphon.rate", "pairedns.pair"))
		assert.Equal(t, sums{"east": 0}, r.by("pairedns.syphon.failing.messages", "pairedns.pair"))
	})
}
