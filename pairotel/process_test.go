package pairotel_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/pairotel"
)

type handler = func(context.Context, *azservicebus.ReceivedMessage) error

// startWorker runs a measured handler of "orders", and returns the function that stops it.
func (r *rig) startWorker(secondary *pairedns.Factory, sessions bool, work handler) (stop func()) {
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.DiscardHandler))
	receiver, err := pairedns.NewReceiverForQueue(r.factory(r.primary), secondary, "orders", nil)
	require.NoError(r, err)
	ctx, cancel := context.WithCancel(r.Context())
	ended := make(chan error, 1)
	go func() {
		if !sessions {
			ended <- pairotel.Process(ctx, receiver, "Orders", work, nil, &r.metrics)
			return
		}
		ended <- pairotel.ProcessSessions(ctx, receiver, "Orders",
			func(ctx context.Context, _ *pairedns.Session, m *azservicebus.ReceivedMessage) error {
				return work(ctx, m)
			}, nil, &r.metrics)
	}()
	return func() {
		cancel()
		require.NoError(r, errors.Join(<-ended, receiver.Close(r.Context())))
	}
}

func TestEachCallOfAHandlerIsCountedTimedAndTraced(t *testing.T) {
	for name, sessions := range map[string]bool{"Process": false, "ProcessSessions": true} {
		t.Run(name, func(t *testing.T) {
			traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
				for _, ns := range []*fakebus.Namespace{r.primary, r.secondary} {
					ns.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: sessions})
					sender, err := r.factory(ns).Client().NewSender("orders", nil)
					require.NoError(r, err)
					require.NoError(r, sender.SendMessage(r.Context(), &azservicebus.Message{SessionID: new(ns.Host())}, nil))
				}
				stop := r.startWorker(r.factory(r.secondary), sessions, func(_ context.Context, m *azservicebus.ReceivedMessage) error {
					time.Sleep(time.Duration(m.DeliveryCount) * time.Second)
					switch {
					case *m.SessionID == r.secondary.Host():
						return nil
					case m.DeliveryCount == 1:
						return errors.New("out of stock")
					case m.DeliveryCount == 2:
						panic("a bug")
					}
					return pairedns.DeadLetter("Unknown", "")
				})
				time.Sleep(time.Minute)
				stop()

				const consumed = "messaging.client.consumed.messages"
				assert.Equal(r, sums{"primary": 3, "secondary": 1}, r.by(consumed, "pairedns.side"))
				assert.Equal(r, sums{"orders": 4}, r.by(consumed, "messaging.destination.name"))
				assert.Equal(r, sums{"process": 4}, r.by(consumed, "messaging.operation.name"))
				assert.Equal(r, sums{"": 1, "_OTHER": 1, "panic": 2, "dead_letter": 3}, r.by("messaging.process.duration", "error.type"))
				assert.Len(r, spans.Ended(), 4)
			})
		})
	}
}

func (r *rig) sideStates() map[string]string {
	states := map[string]string{}
	for _, s := range r.series("pairedns.receiver.sides") {
		if s.value != 0 {
			states[s.attributes["pairedns.side"]] += s.attributes["pairedns.state"]
		}
	}
	return states
}

func TestEachSidesHealthIsReportedWhileAWorkerRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		expect := func(primary, secondary string) {
			t.Helper()
			time.Sleep(2 * time.Minute)
			assert.Equal(r, map[string]string{"primary": primary, "secondary": secondary}, r.sideStates())
		}
		idle := func(context.Context, *azservicebus.ReceivedMessage) error { return nil }
		stop := r.startWorker(nil, false, idle)
		expect("healthy", "missing")
		stop()
		assert.Empty(r, r.sideStates())

		defer r.startWorker(r.factory(r.secondary), false, idle)()
		expect("healthy", "missing")
		r.secondary.CreateQueue("orders", nil)
		r.primary.Delete("orders")
		expect("failing", "healthy")
		r.primary.CreateQueue("orders", nil)
		r.secondary.DenyAuth(true)
		r.secondary.DropConnections()
		expect("healthy", "failing")
	})
}

func TestAMeasuredWorkerRefusesNil(t *testing.T) {
	r := newRig(t)
	receiver, err := pairedns.NewReceiverForQueue(r.factory(r.primary), nil, "orders", nil)
	require.NoError(t, err)
	require.ErrorContains(t, pairotel.Process(t.Context(), receiver, "orders", nil, nil, nil), "handler is nil")
	require.ErrorContains(t, pairotel.ProcessSessions(t.Context(), receiver, "orders", nil, nil, nil), "handler is nil")
	require.ErrorContains(t, pairotel.Process(t.Context(), nil, "orders", nil, nil, nil), "receiver is nil")
}
