// Package pairotel measures a pair with OpenTelemetry. docs/metrics.md lists the metrics.
//
// It starts no spans. Trace context that the application puts in a message's properties passes
// through the backlog like any other property.
package pairotel

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/observe"
)

const scope = "github.com/pairedns/pairedns/pairotel"

// Options are the optional settings of [PairNamespace].
type Options struct {
	// MeterProvider gets the measurements. Defaults to the global one.
	MeterProvider metric.MeterProvider

	// Name is the attribute pairedns.pair, which tells the pairs of a process apart. Pairs that
	// share a name are added up. Defaults to the primary's name.
	Name string
}

// PairNamespace is [pairedns.PairNamespace] for a pair that records metrics. Its gauges are
// reported until primary is closed or faulted. metrics may be nil.
func PairNamespace(ctx context.Context, primary *pairedns.Factory, options pairedns.SendAvailabilityOptions, metrics *Options) (*pairedns.Sender, error) {
	metrics = cmp.Or(metrics, &Options{})
	provider := metrics.MeterProvider
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	meter := provider.Meter(scope, metric.WithSchemaURL(schemaURL))

	// Whatever can fail comes before pairing, which cannot be undone.
	p := &pair{primary: primary, ready: make(chan struct{})}
	hooks, err := newHooks(meter, p)
	if err != nil {
		return nil, fmt.Errorf("pairotel: creating instruments: %w", err)
	}
	gauges, err := registerGauges(meter, p)
	if err != nil {
		return nil, fmt.Errorf("pairotel: creating gauges: %w", err)
	}
	if p.sender, err = pairedns.PairNamespace(observe.With(ctx, hooks), primary, options); err != nil {
		unregister(gauges)
		return nil, err
	}
	p.name = cmp.Or(metrics.Name, primaryName(p.sender))
	close(p.ready)
	go func() {
		<-primary.Done()
		unregister(gauges)
	}()
	return p.sender, nil
}

// A pair is what is being measured. Its syphon starts just before pairing returns, so a hook may
// have to wait that moment for ready.
type pair struct {
	primary *pairedns.Factory
	ready   chan struct{} // closed once the fields below are set
	sender  *pairedns.Sender
	name    string
}

// primaryName reads the name off a backlog queue's. A pair has at least one.
func primaryName(sender *pairedns.Sender) string {
	queue := sender.Status().BacklogQueues[0].Name
	return queue[:strings.LastIndex(queue, names.BacklogPrefix(""))]
}

func unregister(gauges metric.Registration) {
	if err := gauges.Unregister(); err != nil {
		otel.Handle(err)
	}
}
