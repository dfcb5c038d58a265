// Package signals stops the command gently at the first signal, and at once at the second.
package signals

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
)

// duplicateTime is how long a repeat of the first signal is taken for the same one. The program timeout
// sends each signal twice, to its child and to its process group.
const duplicateTime = time.Second

// A Handler decides what SIGINT, SIGTERM and SIGHUP do to the process.
type Handler struct {
	grace      atomic.Int64 // the time.Duration for which a protected process outlives its last progress
	progressed chan struct{}
}

// Watch returns a context that the first signal ends. The second ends the process, as it would
// with no handler, once the JSON is written.
func (s *Handler) Watch(out *output.Stdout) context.Context {
	s.progressed = make(chan struct{}, 1)
	received := make(chan os.Signal, 4)
	signal.Notify(received, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(received, syscall.SIGHUP)
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() { // it lasts as long as the process
		first := <-received
		cancel(signalError{first})
		second := awaitSecond(first, received)
		s.awaitGrace(received)
		signal.Stop(received)
		_ = out.End(exit.WithCode(exit.CodeInterrupted, errors.New("ended at once by a second signal"))) // there is nobody to tell
		if self, err := os.FindProcess(os.Getpid()); err == nil && self.Signal(second) == nil {
			time.Sleep(time.Second) // for the signal to arrive
		}
		os.Exit(exit.CodeInterrupted)
	}()
	return ctx
}

// awaitSecond passes over what nobody meant as a second signal: a duplicate of the first, or a lost terminal.
func awaitSecond(first os.Signal, received <-chan os.Signal) os.Signal {
	for firstAt := time.Now(); ; {
		next := <-received
		duplicate := next == first && time.Since(firstAt) < duplicateTime
		if !duplicate && next != syscall.SIGHUP {
			return next
		}
	}
}

// awaitGrace returns at a third signal, or when a protected command has stopped making progress.
func (s *Handler) awaitGrace(received <-chan os.Signal) {
	grace := time.Duration(s.grace.Load())
	if grace == 0 {
		return
	}
	output.Notify("Enabling the entities first. A third signal ends the command at once, and may leave them disabled.")
	for {
		select {
		case <-s.progressed:
		case third := <-received:
			if third != syscall.SIGHUP {
				return
			}
		case <-time.After(grace):
			return
		}
	}
}

// Protect is for a command that is about to change the status of entities, and must not end with
// that half done. A closed pipe no longer ends it, nor does a second signal while it makes progress.
func (s *Handler) Protect(grace time.Duration) {
	s.grace.Store(int64(grace))
	signal.Ignore(syscall.SIGPIPE)
}

// Progress starts a protected command's grace afresh.
func (s *Handler) Progress() {
	select {
	case s.progressed <- struct{}{}:
	default:
	}
}

type signalError struct{ os.Signal }

func (e signalError) Error() string { return e.String() + " signal received" }
func (e signalError) Unwrap() error { return context.Canceled }
