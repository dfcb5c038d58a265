package pairotel_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

func TestASendIsMeasuredEvenIfTheApplicationsHookPanics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		sender := r.pair(pairedns.SendAvailabilityOptions{Hooks: pairedns.Hooks{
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
	})
}
