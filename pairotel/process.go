package pairotel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// A handler may work for minutes, which is past the 10 s at which the usual bounds stop.
var processBounds = []float64{0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 30, 60, 300}

// Process is receiver's [pairedns.Receiver.Process], with metrics of each call to handler, and of each
// side's health until it returns. If metrics has a TracerProvider it also does what [TraceHandler]
// does. entity is the name of the queue or topic. options and metrics may be nil, and the Name in
// metrics is not used.
func Process(ctx context.Context, receiver *pairedns.Receiver, entity string,
	handler func(context.Context, *azservicebus.ReceivedMessage) error, options *pairedns.ProcessOptions, metrics *Options,
) error {
	return runWorker(receiver, entity, metrics, func(w *worker) error {
		if handler == nil {
			return receiver.Process(ctx, nil, options) // for its error
		}
		return receiver.Process(ctx, func(ctx context.Context, m *azservicebus.ReceivedMessage) error {
			return w.handle(ctx, m, func(ctx context.Context) error { return handler(ctx, m) })
		}, options)
	})
}

// ProcessSessions is [Process] for [pairedns.Receiver.ProcessSessions].
func ProcessSessions(ctx context.Context, receiver *pairedns.Receiver, entity string,
	handler func(context.Context, *pairedns.Session, *azservicebus.ReceivedMessage) error, options *pairedns.ProcessOptions, metrics *Options,
) error {
	return runWorker(receiver, entity, metrics, func(w *worker) error {
		if handler == nil {
			return receiver.ProcessSessions(ctx, nil, options) // for its error
		}
		return receiver.ProcessSessions(ctx, func(ctx context.Context, s *pairedns.Session, m *azservicebus.ReceivedMessage) error {
			return w.handle(ctx, m, func(ctx context.Context) error { return handler(ctx, s, m) })
		}, options)
	})
}

// A worker measures one call to Process or ProcessSessions.
type worker struct {
	receiver *pairedns.Receiver
	entity   string
	spans    *consumer // nil without tracing
	consumed metric.Int64Counter
	duration metric.Float64Histogram
	sides    metric.Int64ObservableUpDownCounter
}

func runWorker(receiver *pairedns.Receiver, entity string, metrics *Options, process func(*worker) error) error {
	if receiver == nil {
		return errors.New("pairotel: the receiver is nil")
	}
	metrics = cmp.Or(metrics, &Options{})
	w := &worker{receiver: receiver, entity: names.Key(entity)}
	if metrics.TracerProvider != nil {
		w.spans = new(newConsumer(metrics.TracerProvider, receiver, entity))
	}
	provider := metrics.MeterProvider
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	gauges, err := w.register(provider.Meter(scope, metric.WithSchemaURL(schemaURL)))
	if err != nil {
		return fmt.Errorf("pairotel: creating instruments: %w", err)
	}
	defer unregister([]metric.Registration{gauges})
	return process(w)
}

func (w *worker) register(meter metric.Meter) (metric.Registration, error) {
	var consumedErr, durationErr, sidesErr error
	w.consumed, consumedErr = meter.Int64Counter("messaging.client.consumed.messages", metric.WithUnit("{message}"),
		metric.WithDescription("Number of messages that were delivered to the application."))
	w.duration, durationErr = meter.Float64Histogram("messaging.process.duration", metric.WithUnit("s"),
		metric.WithDescription("Duration of processing operation."), metric.WithExplicitBucketBoundaries(processBounds...))
	w.sides, sidesErr = meter.Int64ObservableUpDownCounter("pairedns.receiver.sides", metric.WithUnit("{side}"),
		metric.WithDescription("1 for the state of each namespace that a receiver reads, and 0 for the others."))
	if err := errors.Join(consumedErr, durationErr, sidesErr); err != nil {
		return nil, err
	}
	return meter.RegisterCallback(w.observeSides, w.sides)
}

// handle measures inside the span, so that a measurement's exemplar is that.
func (w *worker) handle(ctx context.Context, m *azservicebus.ReceivedMessage, work func(context.Context) error) error {
	side := w.receiver.SideOf(m)
	if w.spans == nil {
		return w.measure(ctx, side, work)
	}
	return w.spans.trace(ctx, m, func(ctx context.Context) error { return w.measure(ctx, side, work) })
}

func (w *worker) measure(ctx context.Context, side pairedns.Side, work func(context.Context) error) (err error) {
	attributes := w.attributes(side, operationNameKey.String("process"), operationTypeKey.String("process"))
	w.consumed.Add(ctx, 1, metric.WithAttributes(attributes...))
	begun := time.Now()
	err = errPanicked // unless work returns
	defer func() {
		if err != nil {
			attributes = append(attributes, errorTypeKey.String(handlerErrorType(err)))
		}
		w.duration.Record(ctx, time.Since(begun).Seconds(), metric.WithAttributes(attributes...))
	}()
	return work(ctx)
}

// observeSides gives every state, with zero if need be, so that an alert always has a series to test.
func (w *worker) observeSides(_ context.Context, o metric.Observer) error {
	for _, side := range []pairedns.Side{pairedns.SidePrimary, pairedns.SideSecondary} {
		err := w.receiver.Err(side)
		noStandby := err != nil && side == pairedns.SideSecondary && failure.KindOf(err) == failure.Missing
		for state, is := range map[string]bool{"healthy": err == nil, "missing": noStandby, "failing": err != nil && !noStandby} {
			o.ObserveInt64(w.sides, either[int64](is, 1, 0), metric.WithAttributes(w.attributes(side, stateKey.String(state))...))
		}
	}
	return nil
}

func (w *worker) attributes(side pairedns.Side, own ...attribute.KeyValue) []attribute.KeyValue {
	return append(own, systemKey.String("servicebus"), destinationKey.String(w.entity), sideKey.String(string(side)))
}
