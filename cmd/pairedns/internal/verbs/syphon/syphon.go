// Package syphon is the verb that runs a syphon, for good or until the backlog is empty.
package syphon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"go.opentelemetry.io/otel/metric/noop"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/pairotel"
)

// How often a syphon that stays checks for messages that it will never carry. Each check is a billed
// listing, and only warns, so it is hourly by default. It is sooner where pings have been sped up.
const (
	pingsBetweenChecks = 60
	maxCheckInterval   = time.Hour
)

type syphonReport struct {
	Delivered    uint64 `json:"delivered"`
	DeadLettered uint64 `json:"deadLettered"`
}

func (s *syphonCommand) run(ctx context.Context, b *pair.Backlog) error {
	if err := s.check(b); err != nil {
		return exit.Usage(err)
	}
	s.Out.SetFallback(syphonReport{})
	screen := &progress{out: os.Stderr}
	b.Log = output.NewLogger(screen)
	working, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	metrics, health := &pairotel.Options{MeterProvider: noop.NewMeterProvider()}, &health{}
	if s.listen != "" {
		m, err := startMonitor(s.listen, health, b.Log, fail)
		if err != nil {
			return err
		}
		defer m.stop()
		metrics.MeterProvider = m.provider
	}
	var sender *pairedns.Sender
	contents, err := s.locate(working, b)
	if err == nil {
		sender, err = s.pair(working, b, metrics)
	}
	if err != nil {
		if ctx.Err() != nil && !s.untilEmpty {
			return nil // asked to stop, and nothing had begun
		}
		return err
	}
	s.Out.SetFallback(nil) // the counts are known only once it has stopped
	health.sender.Store(sender)
	b.Log.Info("the syphon has started", "primary", b.PrimaryName, "queues", len(b.Queues))

	if !s.untilEmpty {
		keepChecking(working, b, pingsBetweenChecks*min(s.options.PingPrimaryInterval, maxCheckInterval/pingsBetweenChecks))
		if ctx.Err() == nil {
			err = context.Cause(working)
		}
		_, err = s.finish(sender, err)
		return err
	}
	stopBar := screen.follow(sender, contents)
	err = (&drain{Backlog: b, status: func() *pairedns.SyphonStatus { return sender.Status().Syphon }}).await(working)
	stopBar()
	report, err := s.finish(sender, err)
	if err != nil {
		return err
	}
	stranded := b.CheckStranded(ctx, "message", pair.ParkedIn)
	_, err = b.WarnOfStandbys(ctx, nil)
	return exit.Combine(pair.DeadLetteredWarning(report.DeadLettered), stranded, err)
}

// locate looks for the backlog before pairing, which would create one under any name and on
// either namespace. Only a syphon that stays may be the first of its pair.
func (s *syphonCommand) locate(ctx context.Context, b *pair.Backlog) (pair.Contents, error) {
	contents, err := b.Measure(ctx)
	switch {
	case err != nil && s.untilEmpty && !s.options.SkipProvisioning:
		return contents, err
	case err != nil:
		b.Log.Warn("cannot look for the backlog yet", "cause", err)
		return contents, nil
	}
	warnOfStranded(b, contents)
	b.WarnOfOtherBacklogs(ctx)
	if contents.Exists {
		return contents, nil
	}
	missing := b.NotFound(ctx)
	if s.untilEmpty {
		return contents, missing
	}
	b.Log.Warn("the backlog does not exist yet, which is right only for a new pair", "cause", exit.OneLine(missing))
	return contents, nil
}

// keepChecking warns of messages that are stranded, or in another backlog, until ctx ends. A syphon
// with a mistyped name usually starts long before the outage that fills the backlog that was meant.
func keepChecking(ctx context.Context, b *pair.Backlog, interval time.Duration) {
	for failure.Wait(ctx, interval) {
		if contents, err := b.Measure(ctx); err == nil { // the syphon reports an outage of the secondary
			warnOfStranded(b, contents)
			b.WarnOfOtherBacklogsAgain(ctx)
		}
	}
}

func warnOfStranded(b *pair.Backlog, contents pair.Contents) {
	if err := contents.StrandedError("message", pair.ParkedIn); err != nil {
		b.Log.Warn(err.Error())
	}
}

func (s *syphonCommand) pair(ctx context.Context, b *pair.Backlog, metrics *pairotel.Options) (sender *pairedns.Sender, err error) {
	options := s.options
	options.EnableSyphon, options.Logger = true, b.Log
	options.BacklogQueueCount, options.AttemptTimeout, options.Syphon.MaxBytes = len(b.Queues), b.Timeout, s.bufferMiB<<20

	primary, err := s.Primary.Factory(&pairedns.FactoryOptions{Name: b.PrimaryName})
	if err != nil {
		return nil, err
	}
	if options.Secondary, err = s.Secondary.Factory(nil); err == nil {
		if sender, err = pairotel.PairNamespace(ctx, primary, options, metrics); err == nil {
			return sender, nil
		}
		_ = options.Secondary.Close(ctx) // the first error is the one to report
	}
	_ = primary.Close(ctx)
	if failure.LacksRight(err) {
		err = fmt.Errorf("%w (for this command, give --skip-provisioning)", err)
	}
	return nil, err
}

// finish stops the syphon and reports its counts, which are final only then.
func (s *syphonCommand) finish(sender *pairedns.Sender, cause error) (syphonReport, error) {
	// Time for a send and its settlement. By default that is within Kubernetes' 30 s of grace.
	ctx, cancel := context.WithTimeout(context.Background(), 2*s.Timeout+cli.CloseMargin)
	defer cancel()
	if err := sender.Close(ctx); err != nil {
		cause = exit.WithCode(exit.CodeFailed, errors.Join(cause, fmt.Errorf("stopping, which leaves some messages locked for now: %w", err)))
	}
	status := sender.Status().Syphon
	report := syphonReport{Delivered: status.Delivered, DeadLettered: status.DeadLettered}
	return report, cmp.Or(cause, s.Out.Report(report))
}

func (r syphonReport) PrintText() error {
	_, err := fmt.Printf("Delivered %s; %d dead-lettered.\n", output.Count(r.Delivered, "message"), r.DeadLettered)
	return err
}
