package pairotel

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns"
)

// gauges report a pair's Status. They are up-down counters because those may be summed.
type gauges struct {
	*pair
	entities, standbys, queues, unsound, check metric.Int64ObservableUpDownCounter
	syphons, blocked, held, failing            metric.Int64ObservableUpDownCounter
	rate                                       metric.Float64ObservableUpDownCounter
	order                                      orderGauges
	backlog                                    backlogGauges
}

func registerGauges(meter metric.Meter, p *pair) (metric.Registration, error) {
	var failed error
	create := func(name, unit, description string) metric.Int64ObservableUpDownCounter {
		gauge, err := meter.Int64ObservableUpDownCounter(name, metric.WithUnit(unit), metric.WithDescription(description))
		failed = errors.Join(failed, err)
		return gauge
	}
	g := &gauges{
		pair:     p,
		entities: create("pairedns.entities", "{entity}", "Queues and topics in recent use, by state."),
		queues:   create("pairedns.backlog.queues", "{queue}", "Backlog queues in and out of the rotation."),
		standbys: create("pairedns.standbys", "{entity}", "Standbys, by whether they took the latest message."),
		unsound:  create("pairedns.backlog.unsound.queues", "{queue}", "Backlog queues with a setting that can lose or strand a message."),
		check:    create("pairedns.check", "{pair}", "1 for the answer of the latest check, and 0 for the others."),
		syphons:  create("pairedns.syphons", "{syphon}", "1 for whether the syphon is working or waiting for the lease, and 0 for the other."),
		failing:  create("pairedns.syphon.failing.messages", "{message}", "Parked messages that meet errors or timeouts, and will be tried again."),
		blocked:  create("pairedns.syphon.blocked", "{syphon}", "1 while some parked messages cannot move, otherwise 0."),
		held:     create("pairedns.syphon.held.messages", "{message}", "Messages that the syphon has locked."),
	}
	var err error
	g.rate, err = meter.Float64ObservableUpDownCounter("pairedns.syphon.rate", metric.WithUnit("{message}/s"),
		metric.WithDescription("The pace that a working syphon keeps to. 0 while it waits, or has no limit."))
	failed = errors.Join(failed, err, g.order.create(meter), g.backlog.create(meter))
	if failed != nil {
		return nil, failed
	}
	return meter.RegisterCallback(g.collect, g.entities, g.standbys, g.queues, g.unsound, g.check, g.syphons, g.blocked, g.held, g.failing, g.rate,
		g.order.following, g.order.since, g.order.losses, g.backlog.parked, g.backlog.deadLetters, g.backlog.stranded, g.backlog.age)
}

func (g *gauges) collect(_ context.Context, o metric.Observer) error {
	if sender := g.sender.Load(); sender != nil && g.primary.Err() == nil {
		g.report(o, sender.Status())
	}
	return nil
}

// report gives every state, with zero if need be, so that an alert always has a series to test.
func (g *gauges) report(o metric.Observer, status pairedns.Status) {
	byState := func(gauge metric.Int64Observable, counts map[string]int64, states ...string) {
		for _, state := range states {
			o.ObserveInt64(gauge, counts[state], g.series("", stateKey.String(state)))
		}
	}

	entities := map[string]int64{}
	for _, entity := range status.Entities {
		entities[string(entity.State)]++
	}
	byState(g.entities, entities, string(pairedns.StateHealthy), string(pairedns.StateFailing), string(pairedns.StateFailedOver))

	standbys := map[string]int64{}
	for _, standby := range status.Standbys {
		standbys[either(standby.Cause == nil, "healthy", "failing")]++
	}
	if len(standbys) > 0 {
		byState(g.standbys, standbys, "healthy", "failing")
	}

	g.order.report(o, g.pair, status.Ordered)

	queues := map[string]int64{}
	var unsound int64
	for _, queue := range status.BacklogQueues {
		queues[either(queue.InRotation, "in-rotation", "out-of-rotation")]++
		unsound += either[int64](queue.Unsound != nil, 1, 0)
	}
	byState(g.queues, queues, "in-rotation", "out-of-rotation")
	o.ObserveInt64(g.unsound, unsound, g.series(""))
	byState(g.check, map[string]int64{answer(status.Check): 1}, "unchecked", "passed", "findings", "cannot-park")

	if syphon := status.Syphon; syphon != nil {
		byState(g.syphons, map[string]int64{either(syphon.Waiting, "waiting", "working"): 1}, "working", "waiting")
		o.ObserveFloat64(g.rate, either(syphon.Waiting, 0, syphon.Rate), g.series(""))
		o.ObserveInt64(g.failing, int64(syphon.Failing), g.series(""))
		o.ObserveInt64(g.blocked, either[int64](syphon.Blocked != nil, 1, 0), g.series(""))
		o.ObserveInt64(g.held, int64(syphon.Held), g.series(""))
		g.backlog.report(o, g.pair, syphon.Backlog)
	}
}

func answer(check pairedns.CheckStatus) string {
	switch {
	case check.At.IsZero():
		return "unchecked"
	case check.Err == nil:
		return "passed"
	case errors.Is(check.Err, pairedns.ErrBacklogUnavailable):
		return "cannot-park"
	}
	return "findings"
}

func either[T any](condition bool, yes, no T) T {
	if condition {
		return yes
	}
	return no
}
