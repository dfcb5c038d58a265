package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"go.opentelemetry.io/otel/metric/noop"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairotel"
)

type syphonReport struct {
	Delivered    uint64 `json:"delivered"`
	DeadLettered uint64 `json:"deadLettered"`
}

func (s *syphon) run(ctx context.Context, b *backlog) error {
	if err := s.check(b); err != nil {
		return usage(err)
	}
	screen := &progress{out: os.Stderr}
	log := newLogger(screen)
	working, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	metrics, health := &pairotel.Options{MeterProvider: noop.NewMeterProvider()}, &health{}
	if s.listen != "" {
		m, err := startMonitor(s.listen, health, log, fail)
		if err != nil {
			return err
		}
		defer m.stop()
		metrics.MeterProvider = m.provider
	}
	if s.untilEmpty {
		screen.measure(working, b)
	}
	sender, err := s.pair(working, b, log, metrics)
	if err != nil {
		if ctx.Err() != nil && !s.untilEmpty {
			return nil // asked to stop, and nothing had begun
		}
		return err
	}
	health.sender.Store(sender)
	log.Info("the syphon has started", "primary", b.primaryName, "queues", len(b.queues))

	if s.untilEmpty {
		stopBar := screen.follow(sender)
		err = b.awaitEmpty(working, log)
		stopBar()
	} else if <-working.Done(); ctx.Err() == nil {
		err = context.Cause(working)
	}
	return s.finish(sender, err)
}

func (s *syphon) pair(ctx context.Context, b *backlog, log *slog.Logger, metrics *pairotel.Options) (sender *pairedns.Sender, err error) {
	options := s.options
	options.EnableSyphon, options.Logger = true, log
	options.BacklogQueueCount, options.AttemptTimeout, options.Syphon.MaxBytes = len(b.queues), b.timeout, s.bufferMiB<<20

	primary, err := s.primary.factory(&pairedns.FactoryOptions{Name: b.primaryName})
	if err != nil {
		return nil, err
	}
	if options.Secondary, err = s.secondary.factory(nil); err == nil {
		if sender, err = pairotel.PairNamespace(ctx, primary, options, metrics); err == nil {
			return sender, nil
		}
		_ = options.Secondary.Close(ctx) // the first error is the one to report
	}
	_ = primary.Close(ctx)
	return nil, err
}

// finish stops the syphon and reports its counts, which are final only then.
func (s *syphon) finish(sender *pairedns.Sender, cause error) error {
	// Time for a send and its settlement. By default that is within Kubernetes' 30 s of grace.
	ctx, cancel := context.WithTimeout(context.Background(), 2*s.timeout+5*time.Second)
	defer cancel()
	if err := sender.Close(ctx); err != nil {
		cause = exitError{exitFailed, errors.Join(cause, fmt.Errorf("stopping, which leaves some messages locked for now: %w", err))}
	}
	status := sender.Status().Syphon
	report := syphonReport{Delivered: status.Delivered, DeadLettered: status.DeadLettered}
	if err := cmp.Or(cause, report.print(s.json)); err != nil || !s.untilEmpty || report.DeadLettered == 0 {
		return err
	}
	return attention(fmt.Errorf("%s dead-lettered: see pairedns dead-letters", count(report.DeadLettered, "message")))
}

func (r syphonReport) print(asJSON bool) error {
	if asJSON {
		return printJSON(r)
	}
	_, err := fmt.Printf("Delivered %s; %d dead-lettered.\n", count(r.Delivered, "message"), r.DeadLettered)
	return err
}
