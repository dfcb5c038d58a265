package pairotel_test

import (
	"cmp"
	"context"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/pairotel"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const sent = "messaging.client.sent.messages"

// A rig is two fake namespaces and a meter provider. The primary has the queue "orders".
type rig struct {
	*testing.T
	primary, secondary *fakebus.Namespace
	reader             *sdkmetric.ManualReader
	metrics            pairotel.Options
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, primary: fakebus.New("east", nil), secondary: fakebus.New("west", nil), reader: sdkmetric.NewManualReader()}
	t.Cleanup(r.primary.Close)
	t.Cleanup(r.secondary.Close)
	r.primary.CreateQueue("orders", nil)
	r.metrics.MeterProvider = sdkmetric.NewMeterProvider(sdkmetric.WithReader(r.reader))
	return r
}

func (r *rig) factory(ns *fakebus.Namespace) *pairedns.Factory {
	f, err := pairedns.NewFactoryFromConnectionString(ns.ConnectionString(),
		&pairedns.FactoryOptions{Client: ns.ClientOptions(), Admin: ns.AdminOptions()})
	require.NoError(r, err)
	r.Cleanup(func() { require.NoError(r, f.Close(context.Background())) })
	return f
}

func (r *rig) pair(options pairedns.SendAvailabilityOptions) *pairedns.Sender {
	options.Secondary, options.BacklogQueueCount = r.factory(r.secondary), 2
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	sender, err := pairotel.PairNamespace(r.Context(), r.factory(r.primary), options, &r.metrics)
	require.NoError(r, err)
	r.Cleanup(func() { require.NoError(r, sender.Close(context.Background())) })
	return sender
}

// A series is one point of a counter or a gauge, or the sum of a histogram's.
type series struct {
	attributes map[string]string
	value      float64
}

func (r *rig) series(name string) (found []series) {
	var collected metricdata.ResourceMetrics
	require.NoError(r, r.reader.Collect(r.Context(), &collected))
	add := func(set attribute.Set, value float64) {
		attributes := map[string]string{}
		for _, kv := range set.ToSlice() {
			attributes[string(kv.Key)] = kv.Value.AsString()
		}
		found = append(found, series{attributes, value})
	}
	for _, scope := range collected.ScopeMetrics {
		for _, m := range scope.Metrics {
			if m.Name != name {
				continue
			}
			switch data := m.Data.(type) {
			case metricdata.Sum[int64]:
				for _, point := range data.DataPoints {
					add(point.Attributes, float64(point.Value))
				}
			case metricdata.Sum[float64]:
				for _, point := range data.DataPoints {
					add(point.Attributes, point.Value)
				}
			case metricdata.Gauge[float64]:
				for _, point := range data.DataPoints {
					add(point.Attributes, point.Value)
				}
			case metricdata.Histogram[float64]:
				for _, point := range data.DataPoints {
					add(point.Attributes, point.Sum)
				}
			}
		}
	}
	return found
}

// by adds up a metric's series for each value of an attribute.
func (r *rig) by(name, key string) map[string]float64 {
	sums := map[string]float64{}
	for _, s := range r.series(name) {
		sums[s.attributes[key]] += s.value
	}
	return sums
}

type sums = map[string]float64
