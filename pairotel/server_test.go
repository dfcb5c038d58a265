package pairotel_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairotel"
)

func TestServerAddressIsTheNamespaceThatASendWentTo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, spans := newRig(t), tracetest.NewSpanRecorder()
		r.metrics.TracerProvider = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
		s := r.pair(pairedns.SendAvailabilityOptions{EnableSyphon: true})
		send := func() { require.NoError(t, s.Send(t.Context(), "orders", &azservicebus.Message{})) }
		send()
		send()
		require.NoError(t, s.FailOver("orders"))
		send()
		require.NoError(t, s.FailBack("orders"))
		time.Sleep(time.Minute)

		east, west := r.primary.Host(), r.secondary.Host()
		require.Equal(t, sums{east: 2, west: 1}, r.by(sent, "server.address"))
		require.Len(t, r.by("messaging.client.operation.duration", "server.address"), 2)
		var got []string
		for _, span := range spans.Ended() {
			attributes := attribute.NewSet(span.Attributes()...)
			address, _ := attributes.Value("server.address")
			got = append(got, span.Name()+" "+address.AsString())
			require.False(t, attributes.HasValue("server.port"))
		}
		require.ElementsMatch(t, []string{"send orders " + east, "send orders " + east, "send orders " + west, "syphon orders " + east}, got)
	})
}

func TestAnUnusualPortIsToldApartFromTheAddress(t *testing.T) {
	r, spans := newRig(t), tracetest.NewSpanRecorder()
	r.metrics.TracerProvider = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))
	listener, err := r.primary.Listen()
	require.NoError(t, err)
	primary, err := pairedns.NewFactoryFromConnectionString(listener.ConnectionString(), nil)
	require.NoError(t, err)
	s, err := pairotel.PairNamespace(t.Context(), primary, pairedns.SendAvailabilityOptions{Secondary: r.factory(r.secondary)}, &r.metrics)
	require.NoError(t, err)
	defer s.Close(t.Context())
	require.NoError(t, s.Send(t.Context(), "orders", &azservicebus.Message{}))

	attributes := attribute.NewSet(spans.Ended()[0].Attributes()...)
	address, _ := attributes.Value("server.address")
	port, _ := attributes.Value("server.port")
	require.Equal(t, listener.Addr(), address.AsString()+":"+port.Emit())
}
