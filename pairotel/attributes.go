package pairotel

import (
	"context"
	"errors"
	"net/url"
	"strconv"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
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
	messageIDKey     = attribute.Key("messaging.message.id")
	addressKey       = attribute.Key("server.address")
	portKey          = attribute.Key("server.port")
	deliveryCountKey = attribute.Key("messaging.servicebus.message.delivery_count")
	batchCountKey    = attribute.Key("messaging.batch.message_count")
)

const (
	pairKey    = attribute.Key("pairedns.pair")
	routeKey   = attribute.Key("pairedns.route")
	sideKey    = attribute.Key("pairedns.side")
	stateKey   = attribute.Key("pairedns.state")
	reasonKey  = attribute.Key("pairedns.reason")
	waitedKey  = attribute.Key("pairedns.backlog.duration")
	spooledKey = attribute.Key("pairedns.spool.duration")
)

// attributes adds to own what every metric and span has, and the entity if there is one.
func (p *pair) attributes(entity string, own ...attribute.KeyValue) []attribute.KeyValue {
	all := append(make([]attribute.KeyValue, 0, len(own)+3), systemKey.String("servicebus"), pairKey.String(p.name))
	if entity != "" {
		all = append(all, destinationKey.String(names.Key(entity)))
	}
	return append(all, own...)
}

// series is attributes for a measurement.
func (p *pair) series(entity string, own ...attribute.KeyValue) metric.MeasurementOption {
	return metric.WithAttributeSet(attribute.NewSet(p.attributes(entity, own...)...))
}

// sendOperation describes an operation of that name that sends messages.
func sendOperation(name string) []attribute.KeyValue {
	return []attribute.KeyValue{operationNameKey.String(name), operationTypeKey.String("send")}
}

// sendResult describes where a send went, and how it ended.
func (p *pair) sendResult(route pairedns.Route, err error) []attribute.KeyValue {
	result := append([]attribute.KeyValue{routeKey.String(string(route))}, p.servers[route]...)
	if err != nil {
		result = append(result, errorTypeKey.String(errorType(err)))
	}
	return result
}

// servers describes the namespace that each route leads to.
func servers(primary, secondary *pairedns.Factory) map[pairedns.Route][]attribute.KeyValue {
	return map[pairedns.Route][]attribute.KeyValue{
		pairedns.RoutePrimary: server(primary), pairedns.RouteStandby: server(secondary), pairedns.RouteBacklog: server(secondary),
	}
}

func server(f *pairedns.Factory) []attribute.KeyValue {
	host := url.URL{Host: f.Host()}
	address := addressKey.String(host.Hostname())
	if port, err := strconv.Atoi(host.Port()); err == nil {
		return []attribute.KeyValue{address, portKey.Int(port)}
	}
	return []attribute.KeyValue{address}
}

// errorType names a send's error from a short, fixed list. An error wraps its causes, so the
// outermost meaning is tested first.
func errorType(err error) string {
	switch {
	case errors.Is(err, pairedns.ErrSpoolFull):
		return "spool_full"
	case errors.Is(err, pairedns.ErrBacklogUnavailable):
		return "backlog_unavailable"
	case errors.Is(err, pairedns.ErrFaulted):
		return "faulted"
	case errors.Is(err, pairedns.ErrClosed):
		return "closed"
	case errors.Is(err, pairedns.ErrThrottled):
		return "throttled"
	case errors.Is(err, pairedns.ErrPrimaryUnavailable):
		return "primary_unavailable"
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
