package pairotel

import (
	"context"
	"errors"
	"time"

	"go.opentelemetry.io/otel/metric"
)

// spoolGauges report the Status of a pair's spool. A pair without one has none of them.
type spoolGauges struct {
	*pair
	messages, size, used, limit, setAside, blocked, unwritable metric.Int64ObservableUpDownCounter

	age metric.Float64ObservableGauge // which may not be summed
}

func registerSpoolGauges(meter metric.Meter, p *pair) (metric.Registration, error) {
	age, failed := meter.Float64ObservableGauge("pairedns.spool.oldest.age", metric.WithUnit("s"),
		metric.WithDescription("How long the oldest message has been in the spool. 0 while it is empty."))
	all := []metric.Observable{age}
	create := func(name, unit, description string) metric.Int64ObservableUpDownCounter {
		gauge, err := meter.Int64ObservableUpDownCounter(name, metric.WithUnit(unit), metric.WithDescription(description))
		all, failed = append(all, gauge), errors.Join(failed, err)
		return gauge
	}
	g := &spoolGauges{
		pair: p, age: age,
		messages:   create("pairedns.spool.messages", "{message}", "Messages that wait in the spool."),
		size:       create("pairedns.spool.size", "By", "The size of the messages that wait in the spool."),
		used:       create("pairedns.spool.disk.usage", "By", "The size of the spool's files."),
		limit:      create("pairedns.spool.disk.limit", "By", "The spool's MaxBytes."),
		setAside:   create("pairedns.spool.set_aside.files", "{file}", "Files of the spool that wait for an operator."),
		blocked:    create("pairedns.spool.blocked", "{spool}", "1 while the latest try to forward has failed, otherwise 0."),
		unwritable: create("pairedns.spool.unwritable", "{spool}", "1 while the latest write to the spool has failed, otherwise 0."),
	}
	if failed != nil {
		return nil, failed
	}
	return meter.RegisterCallback(g.collect, all...)
}

func (g *spoolGauges) collect(_ context.Context, o metric.Observer) error {
	sender := g.sender.Load()
	if sender == nil || g.primary.Err() != nil {
		return nil
	}
	spool, series := sender.Status().Spool, g.series("")
	o.ObserveInt64(g.messages, spool.Messages, series)
	o.ObserveInt64(g.size, spool.Bytes, series)
	o.ObserveInt64(g.used, spool.DiskBytes, series)
	o.ObserveInt64(g.limit, spool.MaxBytes, series)
	o.ObserveInt64(g.setAside, int64(spool.SetAside), series)
	o.ObserveInt64(g.blocked, either[int64](spool.Blocked != nil, 1, 0), series)
	o.ObserveInt64(g.unwritable, either[int64](spool.Unwritable != nil, 1, 0), series)
	o.ObserveFloat64(g.age, either(spool.Oldest.IsZero(), 0, secondsWaited(spool.Oldest, time.Now())), series)
	return nil
}
