package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"
)

// signals decide what SIGINT and SIGTERM do to the process.
type signals struct {
	grace atomic.Int64 // the time.Duration for which the process outlives a second signal
}

// watch returns a context that the first signal ends. The second ends the process, as it would
// with no handler, once the JSON is written.
func (s *signals) watch(out *output) context.Context {
	received := make(chan os.Signal, 3)
	signal.Notify(received, os.Interrupt, syscall.SIGTERM)
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() { // it lasts as long as the process
		cancel(signalError{<-received})
		second := <-received
		if grace := time.Duration(s.grace.Load()); grace > 0 {
			notify(fmt.Sprintf("Enabling the entities first, for up to %s. A third signal ends the command at once, and may leave them disabled.", grace))
			select {
			case <-received:
			case <-time.After(grace):
			}
		}
		signal.Stop(received)
		_ = out.end(exitError{exitInterrupted, errors.New("ended at once by a second signal")}) // there is nobody to tell
		if self, err := os.FindProcess(os.Getpid()); err == nil && self.Signal(second) == nil {
			time.Sleep(time.Second) // for the signal to arrive
		}
		os.Exit(exitInterrupted)
	}()
	return ctx
}

// shield is for a command that is about to change the status of entities, and must not end with
// that half done. A closed pipe no longer ends it, a lost terminal only ends the context, and a
// second signal leaves it some time, since the program timeout sends every signal twice.
func (s *signals) shield(ctx context.Context, grace time.Duration) (context.Context, context.CancelFunc) {
	s.grace.Store(int64(grace))
	signal.Ignore(syscall.SIGPIPE)
	if signal.Ignored(syscall.SIGHUP) {
		return context.WithCancel(ctx)
	}
	return signal.NotifyContext(ctx, syscall.SIGHUP)
}

type signalError struct{ os.Signal }

func (e signalError) Error() string { return e.String() + " signal received" }
func (e signalError) Unwrap() error { return context.Canceled }
