// Package pairotel measures and traces a pair with OpenTelemetry.
//
// With [Options.TracerProvider], one trace follows a message through an outage. Each send has a
// span, whose attribute pairedns.route says where the messages went, and a parked or spooled
// message has another for its way on. Without it messages are untouched, and trace context that the
// application puts in their properties passes through the backlog like any other property.
// [TraceHandler] and [TraceSessionHandler] carry the trace on to the consumer's work.
package pairotel

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/hookguard"
)

type message = azservicebus.AMQPAnnotatedMessage

const scope = "github.com/pairedns/pairedns/pairotel"

// Options are the optional settings of [PairNamespace].
type Options struct {
	// MeterProvider gets the measurements. Defaults to the global one.
	MeterProvider metric.MeterProvider

	// TracerProvider turns tracing on. Messages that are sent then get the application properties
	// traceparent and Diagnostic-Id, and tracestate if there is one, where they do not have them.
	// Give it to the process that runs the syphon too. Defaults to none, not to the global one.
	TracerProvider trace.TracerProvider

	// Name is the attribute pairedns.pair, which tells the pairs of a process apart. Pairs that
	// share a name are added up. Defaults to the primary's name.
	Name string
}

// PairNamespace is [pairedns.PairNamespace] for a pair that records metrics and traces. Its gauges
// are reported until primary is closed or faulted. Hooks that options has are still called.
// metrics may be nil.
func PairNamespace(ctx context.Context, primary *pairedns.Factory, options pairedns.SendAvailabilityOptions, metrics *Options) (*pairedns.Sender, error) {
	if primary == nil || options.Secondary == nil {
		return pairedns.PairNamespace(ctx, primary, options) // for its error
	}
	metrics = cmp.Or(metrics, &Options{})
	provider := metrics.MeterProvider
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	meter := provider.Meter(scope, metric.WithSchemaURL(schemaURL))

	// Whatever can fail comes before pairing, which cannot be undone.
	p := &pair{primary: primary, name: cmp.Or(metrics.Name, primary.Name()), servers: servers(primary, options.Secondary)}
	hooks, err := measuring(meter, p)
	if err != nil {
		return nil, fmt.Errorf("pairotel: creating instruments: %w", err)
	}
	gauges, err := registerGauges(meter, p)
	if err != nil {
		return nil, fmt.Errorf("pairotel: creating gauges: %w", err)
	}
	registered := []metric.Registration{gauges}
	if options.Spool != nil {
		spoolGauges, err := registerSpoolGauges(meter, p)
		if err != nil {
			unregister(registered)
			return nil, fmt.Errorf("pairotel: creating the spool's gauges: %w", err)
		}
		registered = append(registered, spoolGauges)
	}
	log := cmp.Or(options.Logger, slog.Default()).With("primary", primary.Name())
	options.Hooks = chain(hooks, guarded(options.Hooks, log))
	if metrics.TracerProvider != nil { // first, so that a measurement's exemplar is the send's span
		options.Hooks = chain(tracing(metrics.TracerProvider.Tracer(scope, trace.WithSchemaURL(schemaURL)), p), options.Hooks)
	}
	sender, err := pairedns.PairNamespace(ctx, primary, options)
	if err != nil {
		unregister(registered)
		return nil, err
	}
	p.sender.Store(sender)
	go func() {
		<-primary.Done()
		unregister(registered)
	}()
	return sender, nil
}

// A pair is what is being measured.
type pair struct {
	primary *pairedns.Factory
	name    string
	servers map[pairedns.Route][]attribute.KeyValue
	sender  atomic.Pointer[pairedns.Sender] // nil until it is paired
}

// chain returns hooks that call outer's, which are this package's, and then inner's.
// Of two properties, inner's stands.
func chain(outer, inner pairedns.Hooks) pairedns.Hooks {
	both := inner
	both.Send, both.Schedule = chainSend(outer.Send, inner.Send), chainSend(outer.Schedule, inner.Schedule)
	if outer.Properties != nil {
		both.Properties = func(ctx context.Context, m *message) map[string]string {
			properties := outer.Properties(ctx, m)
			if inner.Properties != nil {
				maps.Copy(properties, inner.Properties(ctx, m))
			}
			return properties
		}
	}
	if outer.Syphoned != nil {
		both.Syphoned = func(entity string, m *message, parked, sent, accepted time.Time) {
			if outer.Syphoned(entity, m, parked, sent, accepted); inner.Syphoned != nil {
				inner.Syphoned(entity, m, parked, sent, accepted)
			}
		}
	}
	if outer.Forwarded != nil {
		both.Forwarded = func(entity string, m *message, to pairedns.Route, spooled, sent, accepted time.Time) {
			outer.Forwarded(entity, m, to, spooled, sent, accepted)
			if inner.Forwarded != nil {
				inner.Forwarded(entity, m, to, spooled, sent, accepted)
			}
		}
	}
	if outer.DeadLettered != nil {
		both.DeadLettered = func(entity, reason string) {
			if outer.DeadLettered(entity, reason); inner.DeadLettered != nil {
				inner.DeadLettered(entity, reason)
			}
		}
	}
	return both
}

// A sendHook is Hooks.Send or Hooks.Schedule.
type sendHook = func(context.Context, string, []*message) (context.Context, func(pairedns.Route, error))

func chainSend(outer, inner sendHook) sendHook {
	if inner == nil {
		return outer
	}
	return func(ctx context.Context, entity string, messages []*message) (context.Context, func(pairedns.Route, error)) {
		ctx, outerDone := outer(ctx, entity, messages)
		ctx, innerDone := inner(ctx, entity, messages)
		return ctx, func(route pairedns.Route, err error) {
			innerDone(route, err)
			outerDone(route, err)
		}
	}
}

// guarded keeps a panic in the application's hooks from undoing the work of this package's, which
// surround them. The other hooks come after this package's have finished, and the pair guards them.
func guarded(h pairedns.Hooks, log *slog.Logger) pairedns.Hooks {
	g := hookguard.New(log)
	h.Send, h.Schedule = hookguard.Send(g, "Send", h.Send), hookguard.Send(g, "Schedule", h.Schedule)
	h.Properties = hookguard.Properties(g, h.Properties)
	return h
}

func unregister(registered []metric.Registration) {
	for _, gauges := range registered {
		if err := gauges.Unregister(); err != nil {
			otel.Handle(err)
		}
	}
}
