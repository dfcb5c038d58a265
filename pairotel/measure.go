package pairotel

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns"
)

// Bucket bounds, in seconds.
var (
	// A send that fails over outlasts the 10 s at which the usual bounds stop.
	sendBounds = []float64{0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 15, 30, 60}
	// From a second to a week.
	backlogBounds = []float64{1, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 24 * 3600, 7 * 24 * 3600}
)

// measuring returns hooks that record what happens to each message.
func measuring(meter metric.Meter, p *pair) (pairedns.Hooks, error) {
	sent, sentErr := meter.Int64Counter("messaging.client.sent.messages", metric.WithUnit("{message}"),
		metric.WithDescription("Number of messages producer attempted to send to the broker."))
	latency, latencyErr := meter.Float64Histogram("messaging.client.operation.duration", metric.WithUnit("s"),
		metric.WithDescription("Duration of messaging operation initiated by a producer or consumer client."),
		metric.WithExplicitBucketBoundaries(sendBounds...))
	delivered, deliveredErr := meter.Int64Counter("pairedns.syphon.delivered.messages", metric.WithUnit("{message}"),
		metric.WithDescription("Parked messages that the primary accepted from the syphon."))
	dead, deadErr := meter.Int64Counter("pairedns.syphon.dead_lettered.messages", metric.WithUnit("{message}"),
		metric.WithDescription("Parked messages that the syphon dead-lettered."))
	forwarded, forwardedErr := meter.Int64Counter("pairedns.spool.forwarded.messages", metric.WithUnit("{message}"),
		metric.WithDescription("Messages that a namespace accepted from the spool."))
	waited, waitedErr := meter.Float64Histogram("pairedns.backlog.duration", metric.WithUnit("s"),
		metric.WithDescription("Time that a delivered message spent in the backlog."),
		metric.WithExplicitBucketBoundaries(backlogBounds...))

	measureSend := func(operation string) sendHook {
		return func(ctx context.Context, entity string, messages []*message) (context.Context, func(pairedns.Route, error)) {
			begun, count := time.Now(), max(len(messages), 1) // an invalid message is not shown
			return ctx, func(route pairedns.Route, err error) {
				series := p.series(entity, append(sendOperation(operation), p.sendResult(route, err)...)...)
				sent.Add(ctx, int64(count), series)
				latency.Record(ctx, time.Since(begun).Seconds(), series)
			}
		}
	}
	return pairedns.Hooks{
		Send:     measureSend("send"),
		Schedule: measureSend("schedule"),
		Syphoned: func(entity string, _ *message, parked, _, accepted time.Time) {
			series := p.series(entity)
			delivered.Add(context.Background(), 1, series)
			waited.Record(context.Background(), secondsWaited(parked, accepted), series)
		},
		Forwarded: func(entity string, _ *message, to pairedns.Route, _, _, _ time.Time) {
			forwarded.Add(context.Background(), 1, p.series(entity, routeKey.String(string(to))))
		},
		DeadLettered: func(entity, reason string) {
			dead.Add(context.Background(), 1, p.series(entity, reasonKey.String(reason)))
		},
	}, errors.Join(sentErr, latencyErr, deliveredErr, deadErr, forwardedErr, waitedErr)
}

// secondsWaited allows for since being by another clock, which may be ahead of this one.
func secondsWaited(since, until time.Time) float64 {
	return max(until.Sub(since), 0).Seconds()
}
