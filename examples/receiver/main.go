// Receiver prints the messages of a queue on the primary namespace, and hosts the syphon that
// brings parked ones there. Run it with nothing set to see which environment variables it needs.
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

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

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
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		err = errors.Join(err, pair.Close(ctx))
	}()

	// Receiving is the plain SDK's business, and the primary's alone.
	receiver, err := settings.Primary.Client().NewReceiverForQueue(settings.Queue, nil)
	if err != nil {
		return err
	}
	for ctx.Err() == nil {
		if err := receive(ctx, receiver); err != nil && ctx.Err() == nil {
			// Exiting in an outage would take the syphon down too.
			slog.Warn("receiving failed, and will be tried again", "cause", err)
			select {
			case <-time.After(5 * time.Second):
			case <-ctx.Done():
			}
		}
	}
	return nil
}

func receive(ctx context.Context, receiver *azservicebus.Receiver) error {
	messages, err := receiver.ReceiveMessages(ctx, 10, nil)
	if err != nil {
		return err
	}
	for _, m := range messages {
		if !pairedns.IsPing(m) {
			fmt.Printf("received %q\n", m.Body)
		}
		if err := receiver.CompleteMessage(ctx, m, nil); err != nil {
			return err
		}
	}
	return nil
}
