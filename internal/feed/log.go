package feed

import (
	"context"
	"log/slog"
)

// Logger returns a logger that never blocks, and the feed that carries its lines to log.
func Logger(log *slog.Logger) (*slog.Logger, *Feed[func()]) {
	lines := New(func(write func()) { write() }, func() {})
	return slog.New(handler{log.Handler(), lines}), lines
}

type handler struct {
	slog.Handler
	lines *Feed[func()]
}

func (h handler) Handle(ctx context.Context, record slog.Record) error {
	record = record.Clone()
	h.lines.Put(func() { _ = h.Handler.Handle(ctx, record) }) // slog.Logger ignores the error too
	return nil
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.lines}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.lines}
}
