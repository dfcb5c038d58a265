package pairotel_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/pairotel"
)

// work runs a traced handler until "orders" is empty on both sides.
func (r *rig) work(ctx context.Context, sessions bool, handler func(context.Context, *azservicebus.ReceivedMessage) error) {
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.DiscardHandler))
	receiver, err := pairedns.NewReceiverForQueue(r.factory(r.primary), r.factory(r.secondary), "orders", nil)
	require.NoError(r, err)
	ctx, stop := context.WithCancel(ctx)
	go func() {
		defer stop()
		assert.NoError(r, errors.Join(r.primary.WaitDepth(ctx, "orders", 0), r.secondary.WaitDepth(ctx, "orders", 0)))
	}()
	if sessions {
		err = receiver.ProcessSessions(ctx, pairotel.TraceSessionHandler(r.metrics.TracerProvider, receiver, "Orders",
			func(ctx context.Context, s *pairedns.Session, m *azservicebus.ReceivedMessage) error {
				assert.Equal(r, *m.SessionID, s.ID())
				return handler(ctx, m)
			}), nil)
	} else {
		err = receiver.Process(ctx, pairotel.TraceHandler(r.metrics.TracerProvider, receiver, "Orders", handler), nil)
	}
	require.NoError(r, errors.Join(err, receiver.Close(r.Context())))
	synctest.Wait()
}

func TestATraceRunsFromTheSendToTheWork(t *testing.T) {
	for name, sessions := range map[string]bool{"Process": false, "ProcessSessions": true} {
		t.Run(name, func(t *testing.T) {
			traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
				r.primary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: sessions})
				r.secondary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: sessions})
				sender := r.pair(pairedns.SendAvailabilityOptions{StandbyEntities: []string{"orders"}})
				r.primary.Break("orders", outage)
				require.NoError(r, sender.Send(r.Context(), "orders", &azservicebus.Message{MessageID: new("order 7"), SessionID: new("a")}))

				ctx, worker := r.metrics.TracerProvider.Tracer("shop").Start(r.Context(), "worker")
				var inside trace.SpanContext
				r.work(ctx, sessions, func(ctx context.Context, _ *azservicebus.ReceivedMessage) error {
					inside = trace.SpanContextFromContext(ctx)
					return nil
				})

				require.Len(r, spans.Ended(), 2)
				send, work := spans.Ended()[0].SpanContext().WithRemote(true), spans.Ended()[1]
				assert.Equal(r, "process orders", work.Name())
				assert.Equal(r, trace.SpanKindConsumer, work.SpanKind())
				assert.Equal(r, send, work.Parent())
				assert.Equal(r, work.SpanContext(), inside)
				require.Len(r, work.Links(), 2)
				assert.Equal(r, send, work.Links()[0].SpanContext)
				assert.Equal(r, worker.SpanContext(), work.Links()[1].SpanContext)
				assert.Equal(r, codes.Unset, work.Status().Code)
				assert.Equal(r, map[string]any{
					"messaging.system": "servicebus", "messaging.operation.name": "process", "messaging.operation.type": "process",
					"messaging.destination.name": "orders", "messaging.message.id": "order 7",
					"messaging.servicebus.message.delivery_count": int64(1), "pairedns.side": "secondary",
				}, attributesOf(work))
			})
		})
	}
}

func TestAHandlersFailureMarksItsSpanAndStillSettlesTheMessage(t *testing.T) {
	traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
		r.secondary.CreateQueue("orders", nil)
		untraced, err := r.factory(r.primary).Client().NewSender("orders", nil)
		require.NoError(r, err)
		require.NoError(r, untraced.SendMessage(r.Context(), &azservicebus.Message{}, nil))
		r.work(r.Context(), false, func(_ context.Context, m *azservicebus.ReceivedMessage) error {
			switch m.DeliveryCount {
			case 1:
				return errors.New("out of stock")
			case 2:
				panic("a bug")
			}
			return pairedns.DeadLetter("Unknown", "")
		})

		require.Len(r, r.primary.DeadLetters("orders"), 1)
		require.Len(r, spans.Ended(), 3)
		for i, want := range []string{"_OTHER", "panic", "dead_letter"} {
			span := spans.Ended()[i]
			assert.Equal(r, want, attributesOf(span)["error.type"])
			assert.Equal(r, codes.Error, span.Status().Code)
			assert.False(r, span.Parent().IsValid())
		}
	})
}

func TestAWrappedNilHandlerIsStillRefused(t *testing.T) {
	r := newRig(t)
	receiver, err := pairedns.NewReceiverForQueue(r.factory(r.primary), r.factory(r.secondary), "orders", nil)
	require.NoError(t, err)
	require.ErrorContains(t, receiver.Process(t.Context(), pairotel.TraceHandler(nil, receiver, "orders", nil), nil), "handler is nil")
	require.ErrorContains(t, receiver.ProcessSessions(t.Context(), pairotel.TraceSessionHandler(nil, receiver, "orders", nil), nil), "handler is nil")
}
