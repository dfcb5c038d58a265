package pairedns

import (
	"context"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/message"
)

// guardHooks returns hooks that log a panic and go on. Hooks run in the middle of a send, and between
// a delivery and its settlement, where a panic would end the process or repeat the message.
// Those that are nil stay nil.
func guardHooks(h Hooks, log *slog.Logger) Hooks {
	g, guarded := &hookGuard{log: log, logged: map[string]time.Time{}}, h
	guarded.Send, guarded.Schedule = g.send("Send", h.Send), g.send("Schedule", h.Schedule)
	if h.Properties != nil {
		guarded.Properties = func(ctx context.Context, m *message.Message) map[string]string {
			defer g.logPanic("Properties")
			return h.Properties(ctx, m)
		}
	}
	if h.Syphoned != nil {
		guarded.Syphoned = func(entity string, m *message.Message, parked, sent, accepted time.Time) {
			defer g.logPanic("Syphoned")
			h.Syphoned(entity, m, parked, sent, accepted)
		}
	}
	if h.Forwarded != nil {
		guarded.Forwarded = func(entity string, m *message.Message, to Route, spooled, sent, accepted time.Time) {
			defer g.logPanic("Forwarded")
			h.Forwarded(entity, m, to, spooled, sent, accepted)
		}
	}
	if h.DeadLettered != nil {
		guarded.DeadLettered = func(entity, reason string) {
			defer g.logPanic("DeadLettered")
			h.DeadLettered(entity, reason)
		}
	}
	return guarded
}

type hookGuard struct {
	log *slog.Logger

	mu     sync.Mutex
	logged map[string]time.Time // when each hook's panic was last logged
}

// send also makes sure that neither result is nil.
func (g *hookGuard) send(name string, hook sendHook) sendHook {
	if hook == nil {
		return nil
	}
	return func(ctx context.Context, entity string, messages []*message.Message) (sendCtx context.Context, done func(Route, error)) {
		var hookDone func(Route, error)
		sendCtx, done = ctx, func(route Route, err error) {
			defer g.logPanic(name)
			if hookDone != nil {
				hookDone(route, err)
			}
		}
		defer g.logPanic(name)
		if ctx, hookDone = hook(ctx, entity, messages); ctx != nil {
			sendCtx = ctx
		}
		return sendCtx, done
	}
}

// logPanic must be deferred. It leaves out the panic's value, which may quote a message.
func (g *hookGuard) logPanic(name string) {
	if recover() == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if time.Since(g.logged[name]) >= time.Minute { // it may panic for every message
		g.logged[name] = time.Now()
		g.log.Error("Hooks."+name+" panicked (logged once a minute at most)", "stack", string(debug.Stack()))
	}
}
