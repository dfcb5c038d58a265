package pairotel

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/format/names"
)

// The application properties that hold a message's creation context. Go libraries read the first,
// and Microsoft's SDKs the last, which has the same form.
const (
	traceParent  = "traceparent"
	traceState   = "tracestate"
	diagnosticID = "Diagnostic-Id"
)

// tracing returns hooks that make a span for each send and for each message's way home.
func tracing(tracer trace.Tracer, p *pair) pairedns.Hooks {
	// onward makes the span of a message that has waited, in the backlog or the spool, and gone on.
	onward := func(operation, entity string, m *message, to pairedns.Route, waited attribute.KeyValue, sent, accepted time.Time) {
		own := append(sendOperation(operation), waited)
		own = append(own, p.sendResult(to, nil)...)
		options := []trace.SpanStartOption{
			trace.WithSpanKind(trace.SpanKindClient), trace.WithTimestamp(sent),
			trace.WithAttributes(p.attributes(entity, append(own, identify([]*message{m})...)...)...),
		}
		// The link is what the conventions ask for, and the parent keeps it in the same trace.
		created := creationContext(m.ApplicationProperties)
		if created.IsValid() {
			options = append(options, trace.WithLinks(trace.Link{SpanContext: created}))
		}
		_, span := tracer.Start(trace.ContextWithSpanContext(context.Background(), created), operation+" "+names.Key(entity), options...)
		span.End(trace.WithTimestamp(accepted))
	}
	traceSend := func(operation string) sendHook {
		return func(ctx context.Context, entity string, messages []*message) (context.Context, func(pairedns.Route, error)) {
			var links []trace.Link
			for _, m := range messages {
				if created := creationContext(m.ApplicationProperties); created.IsValid() {
					links = append(links, trace.Link{SpanContext: created})
				}
			}
			// By the conventions it is a producer only where it is some message's creation context.
			kind := either(len(links) > 0 && len(links) == len(messages), trace.SpanKindClient, trace.SpanKindProducer)
			ctx, span := tracer.Start(ctx, operation+" "+names.Key(entity), trace.WithSpanKind(kind), trace.WithLinks(links...),
				trace.WithAttributes(p.attributes(entity, append(sendOperation(operation), identify(messages)...)...)...))
			return ctx, func(route pairedns.Route, err error) {
				if span.SetAttributes(p.sendResult(route, err)...); err != nil {
					span.SetStatus(codes.Error, err.Error())
				}
				span.End()
			}
		}
	}
	return pairedns.Hooks{
		Send:       traceSend("send"),
		Schedule:   traceSend("schedule"),
		Properties: contextProperties,
		Syphoned: func(entity string, m *message, parked, sent, accepted time.Time) {
			onward("syphon", entity, m, pairedns.RoutePrimary, waitedKey.Float64(secondsWaited(parked, accepted)), sent, accepted)
		},
		Forwarded: func(entity string, m *message, to pairedns.Route, spooled, sent, accepted time.Time) {
			onward("forward", entity, m, to, spooledKey.Float64(secondsWaited(spooled, accepted)), sent, accepted)
		},
	}
}

// identify describes a message by its ID, and several by their number.
func identify(messages []*message) []attribute.KeyValue {
	if len(messages) > 1 {
		return []attribute.KeyValue{batchCountKey.Int(len(messages))}
	}
	if len(messages) == 1 && messages[0].Properties != nil {
		if id, ok := messages[0].Properties.MessageID.(string); ok {
			return []attribute.KeyValue{messageIDKey.String(id)}
		}
	}
	return nil
}

// creationContext is the span that a message's properties name, if they name one.
func creationContext(properties map[string]any) (created trace.SpanContext) {
	state, _ := properties[traceState].(string)
	for _, key := range [...]string{traceParent, diagnosticID} {
		if parent, ok := properties[key].(string); ok && !created.IsValid() {
			carrier := propagation.MapCarrier{traceParent: parent, traceState: state}
			created = trace.SpanContextFromContext(propagation.TraceContext{}.Extract(context.Background(), carrier))
		}
	}
	return created
}

// contextProperties names the application's own creation context if the message has one, so that
// both names agree, and otherwise the send's span.
func contextProperties(ctx context.Context, m *message) map[string]string {
	if created := creationContext(m.ApplicationProperties); created.IsValid() {
		ctx = trace.ContextWithSpanContext(ctx, created)
	}
	properties := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, properties)
	if parent, ok := properties[traceParent]; ok {
		properties[diagnosticID] = parent
	}
	return properties
}
