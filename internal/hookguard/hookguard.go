// Package hookguard keeps a panic in an application's hook from going any further, and logs it.
package hookguard

import (
	"context"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/format/message"
)

// logInterval spares the log a stack for every message, since a hook may panic for each.
const logInterval = time.Minute

// A Guard logs the panics of one pair's hooks.
type Guard struct {
	log *slog.Logger

	mu     sync.Mutex
	logged map[string]time.Time // when each hook's panic was last logged
}

// New returns a Guard that logs to log.
func New(log *slog.Logger) *Guard { return &Guard{log: log, logged: map[string]time.Time{}} }

// Recover must be deferred. It leaves out the panic's value, which may quote a message.
func (g *Guard) Recover(hook string) {
	if recover() == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.logged[hook]) >= logInterval {
		g.logged[hook] = time.Now()
		g.log.Error("Hooks."+hook+" panicked (logged once a minute at most)", "stack", string(debug.Stack()))
	}
}

// A SendHook is called as a send begins, and returns a function to call with its route at its end.
type SendHook[Route any] = func(context.Context, string, []*message.Message) (context.Context, func(Route, error))

// Send guards both halves of a hook, and makes sure that neither of its results is nil. A nil hook stays nil.
func Send[Route any](g *Guard, name string, hook SendHook[Route]) SendHook[Route] {
	if hook == nil {
		return nil
	}
	return func(ctx context.Context, entity string, messages []*message.Message) (sendCtx context.Context, done func(Route, error)) {
		var hookDone func(Route, error)
		sendCtx, done = ctx, func(route Route, err error) {
			defer g.Recover(name)
			if hookDone != nil {
				hookDone(route, err)
			}
		}
		defer g.Recover(name)
		if ctx, hookDone = hook(ctx, entity, messages); ctx != nil {
			sendCtx = ctx
		}
		return sendCtx, done
	}
}

// A PropertiesHook returns properties to add to a message.
type PropertiesHook = func(context.Context, *message.Message) map[string]string

// Properties guards a hook, which then gives no properties if it panics. A nil hook stays nil.
func Properties(g *Guard, hook PropertiesHook) PropertiesHook {
	if hook == nil {
		return nil
	}
	return func(ctx context.Context, m *message.Message) map[string]string {
		defer g.Recover("Properties")
		return hook(ctx, m)
	}
}
