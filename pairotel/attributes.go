package pairotel

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/names"
)

// OpenTelemetry's messaging conventions. They are spelled out because importing a recent semconv
// package would force a recent otel on every service that uses the module.
const (
	schemaURL = "https://opentelemetry.io/schemas/1.44.0"

	systemKey        = attribute.Key("messaging.system")
	destinationKey   = attribute.Key("messaging.destination.name")
	operationNameKey = attribute.Key("messaging.operation.name")
	operationTypeKey = attribute.Key("messaging.operation.type")
	errorTypeKey     = attribute.Key("error.type")
)

const (
	pairKey   = attribute.Key("pairedns.pair")
	routeKey  = attribute.Key("pairedns.route")
	stateKey  = attribute.Key("pairedns.state")
	reasonKey = attribute.Key("pairedns.reason")
)

// attributes adds to own what every metric has, and the entity if there is one.
func (p *pair) attributes(entity string, own ...attribute.KeyValue) metric.MeasurementOption {
	<-p.ready
	all := append(make([]attribute.KeyValue, 0, len(own)+3), systemKey.String("servicebus"), pairKey.String(p.name))
	if entity != "" {
		all = append(all, destinationKey.String(names.Key(entity)))
	}
	return metric.WithAttributeSet(attribute.NewSet(append(all, own...)...))
}

// errorType names a send's error from a short, fixed list. An error wraps its causes, so the
// outermost meaning is tested first.
func errorType(err error) string {
	switch {
	case errors.Is(err, pairedns.ErrBacklogUnavailable):
		return "backlog_unavailable"
	case errors.Is(err, pairedns.ErrFaulted):
		return "faulted"
	case errors.Is(err, pairedns.ErrClosed):
		return "closed"
	case errors.Is(err, pairedns.ErrThrottled):
		return "throttled"
	}
	judged, answered := errors.AsType[*failure.Error](err)
	switch {
	case answered && judged.Kind == failure.Denied: // a credential may fail with a timeout of its own
		return "unauthorized"
	case errors.Is(err, context.DeadlineExceeded):
		return "deadline_exceeded"
	case errors.Is(err, context.Canceled):
		return "canceled"
	case errors.Is(err, pairedns.ErrMessageTooLarge), answered && judged.Kind == failure.TooLarge:
		return "message_too_large"
	case !answered, judged.Kind == failure.Refused: // only a bad message fails before any attempt
		return "invalid_message"
	case judged.Kind == failure.Missing:
		return "not_found"
	}
	return "_OTHER"
}
