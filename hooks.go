package pairedns

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/hookguard"
	"github.com/pairedns/pairedns/internal/route"
	"github.com/pairedns/pairedns/internal/syphon"
)

// Hooks let an application measure and trace each message. Package pairotel sets them for
// OpenTelemetry. Any of them may be nil.
//
// They are called from many goroutines, and the message waits for them, so they must be quick. They
// must not modify the messages that they are given. A panic in one is logged, and the message goes on
// as if that hook were nil.
type Hooks struct {
	// Send is called when a send begins. messages is empty if they are invalid. The send continues
	// with the context that Send returns, and calls the returned function when it ends. That function
	// gets the place that took the messages or, after an error, the last place that was tried.
	Send func(ctx context.Context, entity string, messages []*azservicebus.AMQPAnnotatedMessage) (context.Context, func(Route, error))

	// Schedule is Send for [EntitySender.ScheduleMessages] and [EntitySender.ScheduleAMQPAnnotatedMessages].
	// Its route is always [RoutePrimary].
	Schedule func(ctx context.Context, entity string, messages []*azservicebus.AMQPAnnotatedMessage) (context.Context, func(Route, error))

	// Properties returns application properties to add to a message. It is called for each message
	// after Send or Schedule. A property that the message already has is not
	// replaced, and nothing is added if that would break a size limit. A batch keeps 192 bytes free
	// for each message's properties.
	Properties func(ctx context.Context, message *azservicebus.AMQPAnnotatedMessage) map[string]string

	// Syphoned is called for each message that the primary has accepted from the syphon. The times
	// tell when the message was parked, when the syphon sent it, and when the primary answered.
	Syphoned func(entity string, message *azservicebus.AMQPAnnotatedMessage, parked, sent, accepted time.Time)

	// Forwarded is called for each message that a namespace has accepted from the spool, with the
	// place that took it. The times tell when the message was spooled, when it was sent, and when the
	// namespace answered.
	Forwarded func(entity string, message *azservicebus.AMQPAnnotatedMessage, to Route, spooled, sent, accepted time.Time)

	// DeadLettered is called for each message that the syphon has dead-lettered. entity is empty
	// if the message names none that the syphon may deliver to.
	DeadLettered func(entity, reason string)
}

// A Route is a place that a send can put its messages.
type Route string

// The routes, in the order in which they are tried.
const (
	RoutePrimary Route = "primary"
	RouteStandby Route = "standby"
	RouteBacklog Route = "backlog"
	RouteSpool   Route = "spool"
)

// propertyRoom holds a W3C trace context under two names.
const propertyRoom = 192

// A sendHook is [Hooks.Send] or [Hooks.Schedule].
type sendHook = func(context.Context, string, []*message.Message) (context.Context, func(Route, error))

// beginSend tells hook, which may be nil, that a send begins. The send must call done when it ends.
func beginSend(ctx context.Context, hook sendHook, entity string, messages []*message.Message) (_ context.Context, done func(Route, error)) {
	if hook == nil {
		return ctx, func(Route, error) {}
	}
	return hook(ctx, entity, messages)
}

func (s *Sender) forwarded(entity string, m *message.Message, to route.Place, spooled, sent, accepted time.Time) {
	if hook := s.options.Hooks.Forwarded; hook != nil {
		hook(entity, m, Route(to), spooled, sent, accepted)
	}
}

func (s *Sender) syphoned(d syphon.AcceptedMessage) {
	if hook := s.options.Hooks.Syphoned; hook != nil {
		hook(d.Entity, d.Message, d.Parked, d.Sent, d.Accepted)
	}
}

func (s *Sender) deadLettered(dead syphon.DeadLetter) {
	s.reporter.deadLettered(dead)
	s.order.LoseInSyphon(dead.Entity, dead.Queue, fmt.Errorf("a parked message was dead-lettered as %s, and later ones go on without it", dead.Reason))
	if hook := s.options.Hooks.DeadLettered; hook != nil {
		hook(dead.Entity, dead.Reason)
	}
}

// guardHooks returns hooks that log a panic and go on. Hooks run in the middle of a send, and between
// a delivery and its settlement, where a panic would end the process or repeat the message.
// Those that are nil stay nil.
func guardHooks(h Hooks, log *slog.Logger) Hooks {
	g, guarded := hookguard.New(log), h
	guarded.Send, guarded.Schedule = hookguard.Send(g, "Send", h.Send), hookguard.Send(g, "Schedule", h.Schedule)
	guarded.Properties = hookguard.Properties(g, h.Properties)
	if h.Syphoned != nil {
		guarded.Syphoned = func(entity string, m *message.Message, parked, sent, accepted time.Time) {
			defer g.Recover("Syphoned")
			h.Syphoned(entity, m, parked, sent, accepted)
		}
	}
	if h.Forwarded != nil {
		guarded.Forwarded = func(entity string, m *message.Message, to Route, spooled, sent, accepted time.Time) {
			defer g.Recover("Forwarded")
			h.Forwarded(entity, m, to, spooled, sent, accepted)
		}
	}
	if h.DeadLettered != nil {
		guarded.DeadLettered = func(entity, reason string) {
			defer g.Recover("DeadLettered")
			h.DeadLettered(entity, reason)
		}
	}
	return guarded
}
