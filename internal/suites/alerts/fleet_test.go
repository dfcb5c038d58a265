//go:build deploy

package alerts

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	exporter "go.opentelemetry.io/otel/exporters/prometheus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairotel"
	"github.com/pairedns/pairedns/pairspool"
)

const (
	sendEvery = 5 * time.Second
	// sendDeadline is shorter than the pause that throttling asks for, as a web request's is.
	sendDeadline = 4 * time.Second
)

// A fleet is the processes of one service, and the Prometheus that scrapes them.
type fleet struct {
	*rig.Rig
	scraper  *scraper
	scrapeAt time.Time
	// The rights of the pairs that start from now on. Zero is Manage.
	primaryRights, secondaryRights fakebus.Rights
}

func (f *fleet) factory(ns *fakebus.Namespace, rights fakebus.Rights) *pairedns.Factory {
	if rights == 0 {
		return f.Factory(ns)
	}
	return f.FactoryWithRights(ns, rights)
}

// pass lets time go by, and scrapes as it does.
func (f *fleet) pass(d time.Duration) {
	end := time.Now().Add(d)
	for ; !f.scrapeAt.After(end); f.scrapeAt = f.scrapeAt.Add(scrapeInterval) {
		rig.Pass(time.Until(f.scrapeAt))
		f.scraper.scrape(f)
	}
	rig.Pass(time.Until(end))
}

// settle passes the first automatic check, and ends between two scrapes.
func (f *fleet) settle() { f.pass(3*time.Minute + scrapeInterval/2) }

// recover leaves time to fail back and drain, and for the rules' windows to pass.
func (f *fleet) recover() { f.pass(20 * time.Minute) }

// target makes an instance, whose metrics get their names from the real exporter.
func (f *fleet) target(instance string) *pairotel.Options {
	registry := prometheus.NewRegistry()
	reader, err := exporter.New(exporter.WithRegisterer(registry))
	require.NoError(f, err)
	f.scraper.add(instance, registry)
	return &pairotel.Options{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))}
}

// background runs work until stop is called, or the test ends.
func (f *fleet) background(work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(f.Ctx)
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	f.Cleanup(stop)
	return stop
}

type replica struct {
	*pairedns.Sender
	fleet       *fleet
	instance    string
	stopSending func()
}

// idle starts a process that sends nothing by itself.
func (f *fleet) idle(instance string, o rig.Options) *replica {
	o.Secondary = f.factory(f.Secondary, f.secondaryRights)
	o.Logger, o.BacklogQueueCount = slog.New(slog.DiscardHandler), cmp.Or(o.BacklogQueueCount, 2)
	sender, err := pairotel.PairNamespace(f.Ctx, f.factory(f.Primary, f.primaryRights), o, f.target(instance))
	require.NoError(f, err)
	p := &replica{Sender: sender, fleet: f, instance: instance, stopSending: func() {}}
	f.Cleanup(p.stop)
	return p
}

// sending starts a process that keeps sending to "orders".
func (f *fleet) sending(instance string, o rig.Options) *replica {
	p := f.idle(instance, o)
	p.stopSending = f.background(func(running context.Context) {
		for ticks := time.Tick(sendEvery); running.Err() == nil; {
			ctx, cancel := context.WithTimeout(context.Background(), sendDeadline)
			_ = p.Send(ctx, "orders", rig.Text("an order")) // the metrics tell
			cancel()
			select {
			case <-ticks:
			case <-running.Done():
			}
		}
	})
	return p
}

func (p *replica) stop() {
	p.stopSending()
	require.NoError(p.fleet, p.Close(context.Background()))
	p.fleet.scraper.remove(p.instance)
}

// working starts a process that handles the messages of "orders".
func (f *fleet) working(instance string, handle func(context.Context, *rig.ReceivedMessage) error) {
	receiver, err := pairedns.NewReceiverForQueue(f.Factory(f.Primary), f.Factory(f.Secondary), "orders", nil)
	require.NoError(f, err)
	f.Cleanup(func() { require.NoError(f, receiver.Close(context.Background())) })
	metrics := f.target(instance)
	f.background(func(ctx context.Context) {
		if err := pairotel.Process(ctx, receiver, "orders", handle, &pairedns.ProcessOptions{MaxBackoff: 30 * time.Second}, metrics); err != nil {
			f.Error(err)
		}
	})
}

func succeed(context.Context, *rig.ReceivedMessage) error { return nil }

func (f *fleet) spool(dir string) *pairspool.Spool {
	spool, err := pairspool.Open(dir, &pairspool.Options{MaxBytes: 1 << 20})
	require.NoError(f, err)
	return spool
}

func (f *fleet) cutBoth() {
	f.Primary.Break("", rig.Refuse)
	f.Secondary.Break("", rig.Refuse)
}

func (f *fleet) mendBoth() {
	f.Primary.Mend("")
	f.Secondary.Mend("")
}

// outage breaks an entity of the primary, or with "" all of it, for a while.
func (f *fleet) outage(entity string, fault rig.Fault, lasts time.Duration) {
	f.Primary.Break(entity, fault)
	f.pass(lasts)
	f.Primary.Mend(entity)
}
