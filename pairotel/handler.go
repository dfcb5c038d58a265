package pairotel

import (
	"context"
	"errors"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/inbox"
)

var errPanicked = errors.New("the handler panicked")

// TraceHandler wraps a handler for receiver's [pairedns.Receiver.Process]. Each message gets a span
// in the trace of its send, and the handler's context carries that span. entity is the name of the
// queue or topic. A nil provider means the global one.
func TraceHandler(provider trace.TracerProvider, receiver *pairedns.Receiver, entity string,
	handler func(context.Context, *azservicebus.ReceivedMessage) error,
) func(context.Context, *azservicebus.ReceivedMessage) error {
	if handler == nil {
		return nil // for Process to refuse
	}
	c := newConsumer(provider, receiver, entity)
	return func(ctx context.Context, m *azservicebus.ReceivedMessage) error {
		return c.trace(ctx, m, func(ctx context.Context) error { return handler(ctx, m) })
	}
}

// TraceSessionHandler is [TraceHandler] for [pairedns.Receiver.ProcessSessions].
func TraceSessionHandler(provider trace.TracerProvider, receiver *pairedns.Receiver, entity string,
	handler func(context.Context, *pairedns.Session, *azservicebus.ReceivedMessage) error,
) func(context.Context, *pairedns.Session, *azservicebus.ReceivedMessage) error {
	if handler == nil {
		return nil
	}
	c := newConsumer(provider, receiver, entity)
	return func(ctx context.Context, s *pairedns.Session, m *azservicebus.ReceivedMessage) error {
		return c.trace(ctx, m, func(ctx context.Context) error { return handler(ctx, s, m) })
	}
}

// A consumer makes the spans of one entity's handler.
type consumer struct {
	tracer   trace.Tracer
	receiver *pairedns.Receiver
	entity   string
}

func newConsumer(provider trace.TracerProvider, receiver *pairedns.Receiver, entity string) consumer {
	if provider == nil {
		provider = otel.GetTracerProvider()
	}
	return consumer{provider.Tracer(scope, trace.WithSchemaURL(schemaURL)), receiver, names.Key(entity)}
}

func (c consumer) trace(ctx context.Context, m *azservicebus.ReceivedMessage, work func(context.Context) error) (err error) {
	options := []trace.SpanStartOption{trace.WithSpanKind(trace.SpanKindConsumer), trace.WithAttributes(c.attributes(m)...)}
	if created := creationContext(m.ApplicationProperties); created.IsValid() {
		// The link is what the conventions ask for, and the parent keeps it in the same trace.
		options = append(options, trace.WithLinks(trace.Link{SpanContext: created}), trace.WithLinks(ambient(ctx)...))
		ctx = trace.ContextWithSpanContext(ctx, created)
	}
	ctx, span := c.tracer.Start(ctx, "process "+c.entity, options...)
	err = errPanicked // unless work returns
	defer func() {
		if err != nil {
			span.SetAttributes(errorTypeKey.String(handlerErrorType(err)))
			span.SetStatus(codes.Error, err.Error())
		}
		span.End()
	}()
	return work(ctx)
}

// ambient links to the span that ctx has, if it has one.
func ambient(ctx context.Context) []trace.Link {
	if link := trace.LinkFromContext(ctx); link.SpanContext.IsValid() {
		return []trace.Link{link}
	}
	return nil
}

func (c consumer) attributes(m *azservicebus.ReceivedMessage) []attribute.KeyValue {
	all := []attribute.KeyValue{
		systemKey.String("servicebus"), destinationKey.String(c.entity),
		operationNameKey.String("process"), operationTypeKey.String("process"), deliveryCountKey.Int64(int64(m.DeliveryCount)),
	}
	if m.MessageID != "" {
		all = append(all, messageIDKey.String(m.MessageID))
	}
	if c.receiver != nil {
		if side := c.receiver.SideOf(m); side != "" {
			all = append(all, sideKey.String(string(side)))
		}
	}
	return all
}

func handlerErrorType(err error) string {
	if _, ok := errors.AsType[inbox.DeadLetter](err); ok {
		return "dead_letter"
	}
	if errors.Is(err, errPanicked) {
		return "panic"
	}
	return "_OTHER"
}
