package pairedns

import (
	"log/slog"
	"time"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/hookguard"
)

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
