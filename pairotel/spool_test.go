package pairotel_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/pairspool"
)

func (r *rig) oldestAge() float64 {
	var collected metricdata.ResourceMetrics
	require.NoError(r, r.reader.Collect(r.Context(), &collected))
	for _, m := range collected.ScopeMetrics[0].Metrics {
		if m.Name == "pairedns.spool.oldest.age" {
			return m.Data.(metricdata.Gauge[float64]).DataPoints[0].Value
		}
	}
	return -1
}

func TestMetricsAndOneTraceFollowAMessageThroughTheSpool(t *testing.T) {
	traced(t, func(r *rig, spans *tracetest.SpanRecorder) {
		spool, err := pairspool.Open(r.TempDir(), &pairspool.Options{MaxBytes: 1 << 20})
		require.NoError(r, err)
		ownHookCalls := 0
		sender := r.pair(pairedns.SendAvailabilityOptions{Spool: spool, Hooks: pairedns.Hooks{
			Forwarded: func(string, *azservicebus.AMQPAnnotatedMessage, pairedns.Route, time.Time, time.Time, time.Time) {
				ownHookCalls++
			},
		}})
		gauge := func(name string) float64 { return r.series("pairedns.spool." + name)[0].value }
		r.primary.Break("", fakebus.Fault{Refuse: true})
		r.secondary.Break("", fakebus.Fault{Refuse: true})
		require.NoError(r, sender.Send(r.Context(), "orders", &azservicebus.Message{Body: make([]byte, 1000)}))
		time.Sleep(time.Minute)
		require.Equal(r, sums{"spool": 1}, r.by(sent, "pairedns.route"))
		require.InDelta(r, 60, r.oldestAge(), 1)
		require.InDelta(r, 1200, gauge("size"), 200)
		require.Greater(r, gauge("disk.usage"), gauge("size"))
		require.Equal(r, []float64{1, 1 << 20, 1, 0, 0},
			[]float64{gauge("messages"), gauge("disk.limit"), gauge("blocked"), gauge("unwritable"), gauge("set_aside.files")})

		r.primary.Mend("")
		time.Sleep(10 * time.Second)
		synctest.Wait()
		require.Equal(r, sums{"primary": 1}, r.by("pairedns.spool.forwarded.messages", "pairedns.route"))
		require.Zero(r, gauge("messages")+gauge("disk.usage")+gauge("blocked")+r.oldestAge())
		require.Equal(r, 1, ownHookCalls)

		require.Len(r, spans.Ended(), 2)
		send, forward := spans.Ended()[0], spans.Ended()[1]
		require.Equal(r, "spool", attributesOf(send)["pairedns.route"])
		require.NotContains(r, attributesOf(send), "server.address")
		require.Equal(r, "forward orders", forward.Name())
		require.Equal(r, send.SpanContext().SpanID(), forward.Parent().SpanID())
		require.Equal(r, "primary", attributesOf(forward)["pairedns.route"])
		require.InDelta(r, 63, attributesOf(forward)["pairedns.spool.duration"], 3)

		r.primary.Break("", fakebus.Fault{Refuse: true})
		for err == nil {
			err = sender.Send(r.Context(), "orders", &azservicebus.Message{Body: make([]byte, 200<<10)})
		}
		require.EqualValues(r, 1, r.by(sent, "error.type")["spool_full"])
		require.EqualValues(r, 1, gauge("unwritable"))
	})
}
