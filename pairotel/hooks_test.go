package pairotel_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/pairedns/pairedns"
	suite "github.com/pairedns/pairedns/internal/suites/rig"
)

func TestASendIsMeasuredAndTracedEvenIfTheApplicationsHooksPanic(t *testing.T) {
	traced(t, func(r *rig, _ *tracetest.SpanRecorder) {
		var log suite.Logbook
		sender := r.pair(pairedns.SendAvailabilityOptions{Logger: log.Logger(), Hooks: pairedns.Hooks{
			Properties: func(context.Context, *azservicebus.AMQPAnnotatedMessage) map[string]string { panic("always") },
			Send: func(ctx context.Context, _ string, messages []*azservicebus.AMQPAnnotatedMessage) (context.Context, func(pairedns.Route, error)) {
				if string(messages[0].Body.Data[0]) == "at the start" {
					panic("early")
				}
				return ctx, func(pairedns.Route, error) { panic("late") }
			},
		}})
		for _, body := range []string{"at the start", "at the end"} {
			require.NoError(r, sender.Send(r.Context(), "orders", &azservicebus.Message{Body: []byte(body)}))
		}
		require.Equal(r, sums{"primary": 2}, r.by(sent, "pairedns.route"))
		require.Contains(r, r.primary.Messages("orders")[0].ApplicationProperties, "traceparent")
		synctest.Wait()
		for _, hook := range []string{"Send", "Properties"} {
			require.Contains(r, log.String(), "Hooks."+hook+" panicked")
		}
	})
}
