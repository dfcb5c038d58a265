package rig

import (
	"bytes"
	"log/slog"
	"strings"
	"sync"
)

// A Logbook collects log lines.
type Logbook struct {
	mu    sync.Mutex
	lines bytes.Buffer
}

func (l *Logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.Write(p)
}

func (l *Logbook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lines.String()
}

func (l *Logbook) Logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

// Count says how often part has been logged.
func (l *Logbook) Count(part string) int { return strings.Count(l.String(), part) }
