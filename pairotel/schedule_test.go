package pairotel_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/pairedns/pairedns"
)

func TestSchedulingIsMeasuredAndTraced(t *testing.T) {
	traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
		sender := r.pair(pairedns.SendAvailabilityOptions{})
		orders, err := sender.Entity("orders")
		require.NoError(r, err)
		schedule := func(messages ...*azservicebus.Message) error {
			_, err := orders.ScheduleMessages(r.Context(), messages, time.Now().Add(time.Hour), nil)
			return err
		}
		require.NoError(r, schedule(&azservicebus.Message{}, &azservicebus.Message{}))
		require.Error(r, schedule(&azservicebus.Message{TimeToLive: new(-time.Second)}))
		require.NoError(r, sender.FailOver("orders"))
		require.Error(r, schedule(&azservicebus.Message{}))

		assert.Equal(r, sums{"schedule": 4}, r.by(sent, "messaging.operation.name"))
		assert.Equal(r, sums{"": 2, "invalid_message": 1, "primary_unavailable": 1}, r.by(sent, "error.type"))
		require.Len(r, spans.Ended(), 3)
		assert.Equal(r, "schedule orders", spans.Ended()[0].Name())
		assert.Equal(r, parentFor(spans.Ended()[0].SpanContext()), r.primary.Messages("orders")[0].ApplicationProperties["traceparent"])
	})
}
