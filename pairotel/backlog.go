package pairotel

import (
	"errors"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns"
)

// backlogGauges report what the working syphon last saw in the backlog. They may not be summed,
// since two syphons that both work would count the same messages.
type backlogGauges struct {
	parked, deadLetters, stranded metric.Int64ObservableGauge
	age                           metric.Float64ObservableGauge
}

func (g *backlogGauges) create(meter metric.Meter) error {
	var errs [4]error
	messages := metric.WithUnit("{message}")
	g.parked, errs[0] = meter.Int64ObservableGauge("pairedns.backlog.messages", messages,
		metric.WithDescription("Parked messages, including those that are deferred or locked."))
	g.deadLetters, errs[1] = meter.Int64ObservableGauge("pairedns.backlog.dead_letters", messages,
		metric.WithDescription("Messages in the backlog's dead-letter queues."))
	g.stranded, errs[2] = meter.Int64ObservableGauge("pairedns.backlog.stranded.messages", messages,
		metric.WithDescription("Messages in backlog queues past the syphon's BacklogQueueCount."))
	g.age, errs[3] = meter.Float64ObservableGauge("pairedns.backlog.oldest.age", metric.WithUnit("s"),
		metric.WithDescription("How long the oldest message has been parked. 0 while none is."))
	return errors.Join(errs[:]...)
}

// report gives nothing for a backlog that has not been measured, which must not pass for an empty one.
func (g *backlogGauges) report(o metric.Observer, p *pair, backlog pairedns.BacklogSummary) {
	if backlog.MeasuredAt.IsZero() {
		return
	}
	series := p.series("")
	o.ObserveInt64(g.parked, backlog.Parked, series)
	o.ObserveInt64(g.deadLetters, backlog.DeadLetters, series)
	o.ObserveInt64(g.stranded, backlog.Stranded, series)
	o.ObserveFloat64(g.age, either(backlog.Oldest.IsZero(), 0, secondsWaited(backlog.Oldest, time.Now())), series)
}
