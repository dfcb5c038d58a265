package pairotel_test

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/codes"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/pairedns/pairedns"
)

const ownParent = "00-5d1f0c7ab3e94c2688a1f07e6b3d92c4-7c2e91a04fb6d358-01"

func traced(t *testing.T, test func(r *rig, spans *tracetest.SpanRecorder)) {
	synctest.Test(t, func(t *testing.T) {
		r, spans := newRig(t), tracetest.NewSpanRecorder()
		r.metrics.TracerProvider = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
		test(r, spans)
	})
}

func attributesOf(span sdktrace.ReadOnlySpan) map[string]any {
	attributes := map[string]any{}
	for _, kv := range span.Attributes() {
		attributes[string(kv.Key)] = kv.Value.AsInterface()
	}
	return attributes
}

func parentFor(span trace.SpanContext) string {
	return "00-" + span.TraceID().String() + "-" + span.SpanID().String() + "-01"
}

func TestOneTraceFollowsAMessageThroughAnOutage(t *testing.T) {
	traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
		sender := r.pair(pairedns.SendAvailabilityOptions{})
		ctx, checkout := r.metrics.TracerProvider.Tracer("shop").Start(r.Context(), "checkout")
		r.primary.Break("orders", outage)
		m := &azservicebus.Message{MessageID: new("order 7"), ApplicationProperties: map[string]any{"n": int64(1)}}
		require.NoError(r, sender.Send(ctx, "orders", m))
		require.Len(r, m.ApplicationProperties, 1, "the caller's message is not modified")
		time.Sleep(time.Minute)
		r.primary.Mend("orders")
		r.pair(pairedns.SendAvailabilityOptions{EnableSyphon: true}) // another process
		require.NoError(r, r.primary.WaitDepth(r.Context(), "orders", 1))
		synctest.Wait()

		require.Len(r, spans.Ended(), 2)
		send, home := spans.Ended()[0], spans.Ended()[1]
		assert.Equal(r, "send orders", send.Name())
		assert.Equal(r, trace.SpanKindProducer, send.SpanKind())
		assert.Equal(r, checkout.SpanContext(), send.Parent())
		assert.Equal(r, map[string]any{
			"messaging.system": "servicebus", "messaging.operation.name": "send", "messaging.operation.type": "send",
			"messaging.destination.name": "orders", "messaging.message.id": "order 7", "pairedns.pair": "east", "pairedns.route": "backlog",
			"server.address": "west.servicebus.invalid",
		}, attributesOf(send))

		parent := parentFor(send.SpanContext())
		assert.Equal(r, "syphon orders", home.Name())
		assert.Equal(r, checkout.SpanContext().TraceID(), home.SpanContext().TraceID())
		assert.Equal(r, parent, parentFor(home.Links()[0].SpanContext))
		assert.InDelta(r, 60, attributesOf(home)["pairedns.backlog.duration"], 5)
		assert.Equal(r, map[string]any{"n": int64(1), "traceparent": parent, "Diagnostic-Id": parent}, r.primary.Messages("orders")[0].ApplicationProperties)
	})
}

func TestASpanSaysWhereTheMessageWentOrWhyItDidNot(t *testing.T) {
	traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
		r.secondary.CreateQueue("orders", nil)
		sender := r.pair(pairedns.SendAvailabilityOptions{StandbyEntities: []string{"orders"}})
		require.NoError(r, sender.Send(r.Context(), "orders", &azservicebus.Message{}))
		require.NoError(r, sender.FailOver("orders"))
		require.NoError(r, sender.Send(r.Context(), "orders", &azservicebus.Message{}))
		require.Error(r, sender.Send(r.Context(), "orders", nil))

		ended := spans.Ended()
		assert.Equal(r, "primary", attributesOf(ended[0])["pairedns.route"])
		assert.Equal(r, "standby", attributesOf(ended[1])["pairedns.route"])
		assert.Equal(r, parentFor(ended[1].SpanContext()), r.secondary.Messages("orders")[0].ApplicationProperties["traceparent"])
		assert.Equal(r, "invalid_message", attributesOf(ended[2])["error.type"])
		assert.Equal(r, codes.Error, ended[2].Status().Code)
	})
}

func TestTheApplicationsOwnContextIsKeptAndLinkedTo(t *testing.T) {
	for _, key := range []string{"traceparent", "Diagnostic-Id"} {
		traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
			sender := r.pair(pairedns.SendAvailabilityOptions{})
			for _, own := range []string{ownParent, "|not.w3c."} {
				require.NoError(r, sender.Send(r.Context(), "orders", &azservicebus.Message{ApplicationProperties: map[string]any{key: own}}))
			}
			arrived, span := r.primary.Messages("orders"), spans.Ended()[0]
			assert.Equal(r, map[string]any{"traceparent": ownParent, "Diagnostic-Id": ownParent}, arrived[0].ApplicationProperties)
			assert.Equal(r, ownParent, parentFor(span.Links()[0].SpanContext))
			assert.Equal(r, trace.SpanKindClient, span.SpanKind())
			assert.Equal(r, "|not.w3c.", arrived[1].ApplicationProperties[key])
		})
	}
}

func TestAFullBatchHasRoomForItsTraceContext(t *testing.T) {
	traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
		orders, err := r.pair(pairedns.SendAvailabilityOptions{}).Entity("orders")
		require.NoError(r, err)
		batch, err := orders.NewMessageBatch(r.Context(), nil)
		require.NoError(r, err)
		for err == nil {
			err = batch.AddMessage(&azservicebus.Message{Body: make([]byte, 100)}, nil)
		}
		for range 2 {
			require.NoError(r, orders.SendMessageBatch(r.Context(), batch, nil))
		}
		require.Len(r, r.primary.Messages("orders"), 2*int(batch.NumMessages()))
		for i, m := range r.primary.Messages("orders") {
			require.Equal(r, parentFor(spans.Ended()[i/int(batch.NumMessages())].SpanContext()), m.ApplicationProperties["traceparent"])
		}
		assert.EqualValues(r, batch.NumMessages(), attributesOf(spans.Ended()[0])["messaging.batch.message_count"])
	})
}

func TestAMessageWithNoRoomForTraceContextIsSentWithout(t *testing.T) {
	traced(t, func(r *rig, _ *tracetest.SpanRecorder) {
		sender := r.pair(pairedns.SendAvailabilityOptions{})
		long := strings.Repeat("x", 32_700)
		for _, m := range []*azservicebus.Message{{Body: make([]byte, 256<<10-100)}, {ApplicationProperties: map[string]any{"a": long, "b": long}}} {
			require.NoError(r, sender.Send(r.Context(), "orders", m))
		}
		for _, m := range r.primary.Messages("orders") {
			assert.NotContains(r, m.ApplicationProperties, "traceparent")
		}
	})
}

func TestWithoutATracerProviderMessagesAreUntouched(t *testing.T) {
	traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
		ctx, _ := r.metrics.TracerProvider.Tracer("shop").Start(r.Context(), "checkout")
		r.metrics.TracerProvider = nil
		require.NoError(r, r.pair(pairedns.SendAvailabilityOptions{}).Send(ctx, "orders", &azservicebus.Message{}))
		assert.Empty(r, r.primary.Messages("orders")[0].ApplicationProperties)
		assert.Empty(r, spans.Ended())
	})
}

func TestTheApplicationsOwnHooksAreStillCalled(t *testing.T) {
	traced(t, func(r *rig, _ *tracetest.SpanRecorder) {
		type message = azservicebus.AMQPAnnotatedMessage
		calls := make(chan string, 8)
		sender := r.pair(pairedns.SendAvailabilityOptions{
			EnableSyphon: true, Syphon: pairedns.SyphonOptions{AllowedEntities: []string{"orders"}},
			Hooks: pairedns.Hooks{
				Send: func(ctx context.Context, entity string, _ []*message) (context.Context, func(pairedns.Route, error)) {
					return ctx, func(route pairedns.Route, _ error) { calls <- entity + " " + string(route) }
				},
				Properties:   func(context.Context, *message) map[string]string { return map[string]string{"tenant": "a"} },
				Syphoned:     func(entity string, _ *message, _, _, _ time.Time) { calls <- entity + " home" },
				DeadLettered: func(_, reason string) { calls <- reason },
			},
		})
		for _, entity := range []string{"orders", "payroll"} {
			require.NoError(r, sender.FailOver(entity))
			require.NoError(r, sender.Send(r.Context(), entity, &azservicebus.Message{}))
			require.NoError(r, sender.FailBack(entity))
		}
		assert.ElementsMatch(r, []string{"orders backlog", "payroll backlog", "orders home", "DestinationNotAllowed"}, []string{<-calls, <-calls, <-calls, <-calls})
		assert.Len(r, r.primary.Messages("orders")[0].ApplicationProperties, 3)
	})
}

func TestAScheduledMessageIsInTheCallersTrace(t *testing.T) {
	traced(t, func(r *rig, _ *tracetest.SpanRecorder) {
		orders, err := r.pair(pairedns.SendAvailabilityOptions{}).Entity("orders")
		require.NoError(r, err)
		ctx, checkout := r.metrics.TracerProvider.Tracer("shop").Start(r.Context(), "checkout")
		_, err = orders.ScheduleMessages(ctx, []*azservicebus.Message{{}}, time.Now().Add(time.Hour), nil)
		require.NoError(r, err)
		assert.Contains(r, r.primary.Messages("orders")[0].ApplicationProperties["traceparent"], checkout.SpanContext().TraceID().String())
	})
}
