// Package observe lets pairotel measure a pair without the pair's package knowing of OpenTelemetry.
package observe

import (
	"context"
	"time"
)

// Hooks are called on the paths that they measure, and must be quick. Any may be nil.
type Hooks struct {
	// Sent is called as each send returns.
	Sent func(context.Context, Send)
	// Syphoned is called for each message that the primary has accepted from the syphon.
	Syphoned func(entity string, inBacklog time.Duration)
	// DeadLettered is called for each message that the syphon has dead-lettered. entity is empty
	// if the message names none that the syphon may deliver to.
	DeadLettered func(entity, reason string)
}

// A Send is one call that sent, or failed to send, messages.
type Send struct {
	Entity   string
	Messages int
	Parked   bool // the backlog was the last route tried
	Duration time.Duration
	Err      error
}

type key struct{}

// With returns a context that makes the pair created with it call hooks.
func With(ctx context.Context, hooks Hooks) context.Context {
	return context.WithValue(ctx, key{}, hooks)
}

// From returns the hooks of ctx, if it has any.
func From(ctx context.Context) Hooks {
	hooks, _ := ctx.Value(key{}).(Hooks)
	return hooks
}
