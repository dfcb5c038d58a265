// Receiver prints the messages of a queue, from the primary namespace and from its standby on the
// secondary, and hosts the syphon that brings parked ones home. Without a standby it warns once,
// and reads the primary. Run it with nothing set to see which environment variables it needs.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/examples/internal/environment"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context) (err error) {
	settings, err := environment.Load()
	if err != nil {
		return err
	}
	pair, err := pairedns.PairNamespace(ctx, settings.Primary, pairedns.SendAvailabilityOptions{
		Secondary:    settings.Secondary,
		EnableSyphon: true,
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, closeSoon(ctx, pair.Close)) }()

	// This needs no pairing: a process that only receives can do without the lines above.
	receiver, err := pairedns.NewReceiverForQueue(settings.Primary, settings.Secondary, settings.Queue, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, closeSoon(ctx, receiver.Close)) }()

	for ctx.Err() == nil {
		messages, err := receiver.ReceiveMessages(ctx, 10, nil)
		if err != nil && ctx.Err() == nil {
			// Both sides are down. The next call waits until they have been tried again.
			slog.Warn("receiving failed, and will be tried again", "cause", err)
		}
		for _, m := range messages {
			fmt.Printf("received %q\n", m.Body)
			// What has been printed is completed, even after a signal.
			if err := receiver.CompleteMessage(context.WithoutCancel(ctx), m, nil); err != nil {
				slog.Warn("a message may come again", "side", receiver.SideOf(m), "cause", err)
			}
		}
	}
	return nil
}

func closeSoon(ctx context.Context, closer func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return closer(ctx)
}
