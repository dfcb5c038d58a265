package pairotel

import (
	"errors"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns"
)

// orderGauges report each ordered entity's status.
type orderGauges struct {
	following metric.Int64ObservableUpDownCounter
	since     metric.Float64ObservableGauge
	losses    metric.Int64ObservableCounter
}

func (g *orderGauges) create(meter metric.Meter) error {
	var errs [3]error
	g.following, errs[0] = meter.Int64ObservableUpDownCounter("pairedns.order.following", metric.WithUnit("{entity}"),
		metric.WithDescription("1 while an ordered entity parks messages behind earlier ones, otherwise 0."))
	g.since, errs[1] = meter.Float64ObservableGauge("pairedns.order.following.duration", metric.WithUnit("s"),
		metric.WithDescription("How long an ordered entity has been following the backlog. 0 while it is not."))
	g.losses, errs[2] = meter.Int64ObservableCounter("pairedns.order.losses", metric.WithUnit("{episode}"),
		metric.WithDescription("Episodes in which an ordered entity lost its order."))
	return errors.Join(errs[:]...)
}

func (g *orderGauges) report(o metric.Observer, p *pair, entities []pairedns.OrderStatus) {
	for _, entity := range entities {
		series := p.series(entity.Name)
		o.ObserveInt64(g.following, either[int64](entity.Following, 1, 0), series)
		o.ObserveFloat64(g.since, either(entity.Following, time.Since(entity.Since).Seconds(), 0), series)
		o.ObserveInt64(g.losses, int64(entity.Losses), series)
	}
}
