package pairotel

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns/internal/observe"
)

// Bucket bounds, in seconds.
var (
	// A send that fails over outlasts the 10 s at which the usual bounds stop.
	sendBounds = []float64{0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 15, 30, 60}
	// From a second to a week.
	backlogBounds = []float64{1, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 24 * 3600, 7 * 24 * 3600}
)

// newHooks returns hooks that record what happens to each message.
func newHooks(meter metric.Meter, p *pair) (observe.Hooks, error) {
	sent, sentErr := meter.Int64Counter("messaging.client.sent.messages", metric.WithUnit("{message}"),
		metric.WithDescription("Number of messages producer attempted to send to the broker."))
	latency, latencyErr := meter.Float64Histogram("messaging.client.operation.duration", metric.WithUnit("s"),
		metric.WithDescription("Duration of messaging operation initiated by a producer or consumer client."),
		metric.WithExplicitBucketBoundaries(sendBounds...))
	delivered, deliveredErr := meter.Int64Counter("pairedns.syphon.delivered.messages", metric.WithUnit("{message}"),
		metric.WithDescription("Parked messages that the primary accepted from the syphon."))
	dead, deadErr := meter.Int64Counter("pairedns.syphon.dead_lettered.messages", metric.WithUnit("{message}"),
		metric.WithDescription("Parked messages that the syphon dead-lettered."))
	waited, waitedErr := meter.Float64Histogram("pairedns.backlog.duration", metric.WithUnit("s"),
		metric.WithDescription("Time that a delivered message spent in the backlog."),
		metric.WithExplicitBucketBoundaries(backlogBounds...))

	return observe.Hooks{
		Sent: func(ctx context.Context, send observe.Send) {
			attributes := p.attributes(send.Entity, describe(send)...)
			sent.Add(ctx, int64(send.Messages), attributes)
			latency.Record(ctx, send.Duration.Seconds(), attributes)
		},
		Syphoned: func(entity string, inBacklog time.Duration) {
			attributes := p.attributes(entity)
			delivered.Add(context.Background(), 1, attributes)
			waited.Record(context.Background(), inBacklog.Seconds(), attributes)
		},
		DeadLettered: func(entity, reason string) {
			dead.Add(context.Background(), 1, p.attributes(entity, reasonKey.String(reason)))
		},
	}, errors.Join(sentErr, latencyErr, deliveredErr, deadErr, waitedErr)
}

func describe(send observe.Send) []attribute.KeyValue {
	route := "primary"
	if send.Parked {
		route = "backlog"
	}
	attributes := []attribute.KeyValue{operationNameKey.String("send"), operationTypeKey.String("send"), routeKey.String(route)}
	if send.Err != nil {
		attributes = append(attributes, errorTypeKey.String(errorType(send.Err)))
	}
	return attributes
}
