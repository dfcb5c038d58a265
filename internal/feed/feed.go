// Package feed hands events and log lines to the application's code, which may be slow or panic.
package feed

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// A Feed calls the application's code in order, without waiting for it, and drops the calls that do
// not fit its buffer.
type Feed struct {
	calls    chan func()
	panicked func()
	dropped  atomic.Uint64
}

// New returns a feed that calls panicked after each call that panics.
func New(panicked func()) *Feed {
	// A larger buffer would outlast a longer stall of the application's code, and keep more memory meanwhile.
	const buffer = 4096
	return &Feed{calls: make(chan func(), buffer), panicked: panicked}
}

// Dropped counts the calls that did not fit.
func (f *Feed) Dropped() uint64 { return f.dropped.Load() }

// Put queues a call.
func (f *Feed) Put(call func()) {
	select {
	case f.calls <- call:
	default:
		f.dropped.Add(1)
	}
}

// Run makes the feeds' calls, and returns once finish is closed and none is left. After finish it
// waits no longer than timeout, since a call may be stuck, or be waiting for Run's own caller.
func Run(finish <-chan struct{}, timeout time.Duration, feeds ...*Feed) {
	over, end := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, f := range feeds {
		running.Go(func() { f.run(finish, over.Done()) })
	}
	go func() {
		running.Wait()
		end()
	}()
	<-finish
	defer time.AfterFunc(timeout, end).Stop()
	<-over.Done()
}

// run makes the calls until finish is closed and none is left, or until abort is closed.
func (f *Feed) run(finish, abort <-chan struct{}) {
	for {
		select {
		case <-abort:
			return
		default:
		}
		select {
		case call := <-f.calls:
			f.guard(call)
		case <-finish:
			if len(f.calls) == 0 {
				return
			}
		}
	}
}

func (f *Feed) guard(call func()) {
	defer func() {
		if recover() != nil {
			f.panicked()
		}
	}()
	call()
}

// Logger returns a logger that writes to log by way of the feed.
func (f *Feed) Logger(log *slog.Logger) *slog.Logger { return slog.New(handler{log.Handler(), f}) }

type handler struct {
	slog.Handler
	lines *Feed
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
