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
	entities, queues, blocked, held metric.Int64ObservableUpDownCounter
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
		blocked:  create("pairedns.syphon.blocked", "{syphon}", "1 while some parked messages cannot move, otherwise 0."),
		held:     create("pairedns.syphon.held.messages", "{message}", "Messages that the syphon has locked."),
	}
	if failed != nil {
		return nil, failed
	}
	return meter.RegisterCallback(g.collect, g.entities, g.queues, g.blocked, g.held)
}

func (g *gauges) collect(_ context.Context, o metric.Observer) error {
	select {
	case <-g.ready:
		if g.primary.Err() == nil {
			g.report(o, g.sender.Status())
		}
	default: // a collection must not wait for provisioning
	}
	return nil
}

// report gives every state, with zero if need be, so that an alert always has a series to test.
func (g *gauges) report(o metric.Observer, status pairedns.Status) {
	entities := map[pairedns.EntityState]int64{pairedns.StateHealthy: 0, pairedns.StateFailing: 0, pairedns.StateFailedOver: 0}
	for _, entity := range status.Entities {
		entities[entity.State]++
	}
	for state, n := range entities {
		o.ObserveInt64(g.entities, n, g.attributes("", stateKey.String(string(state))))
	}

	var in int64
	for _, queue := range status.BacklogQueues {
		if queue.InRotation {
			in++
		}
	}
	o.ObserveInt64(g.queues, in, g.attributes("", stateKey.String("in-rotation")))
	o.ObserveInt64(g.queues, int64(len(status.BacklogQueues))-in, g.attributes("", stateKey.String("out-of-rotation")))

	if syphon := status.Syphon; syphon != nil {
		var blocked int64
		if syphon.Blocked != nil {
			blocked = 1
		}
		o.ObserveInt64(g.blocked, blocked, g.attributes(""))
		o.ObserveInt64(g.held, int64(syphon.Held), g.attributes(""))
	}
}
