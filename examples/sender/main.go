// Sender sends each line of its standard input to a queue, and goes on sending when the primary
// namespace is down. Run it with nothing set to see which environment variables it needs.
//
// It needs the Send right on the primary, and Manage on the secondary to create the backlog queues.
// Send is enough there too, with SkipProvisioning, once "pairedns provision" has created them.
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/examples/internal/environment"
)

func main() {
	standby := flag.Bool("standby", false, "the queue also exists on the secondary: in an outage, send there rather than park")
	flag.Parse()
	if err := run(context.Background(), *standby); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, standby bool) (err error) {
	settings, err := environment.Load()
	if err != nil {
		return err
	}
	options := pairedns.SendAvailabilityOptions{
		Secondary: settings.Secondary,
		// No send waits longer than this for the primary: it is parked instead.
		ParkAfter: 2 * time.Second,
		// After this long without a success, sends skip the primary until it answers a ping.
		FailoverInterval: 10 * time.Second,
	}
	if standby {
		options.StandbyEntities = []string{settings.Queue}
	}
	pair, err := pairedns.PairNamespace(ctx, settings.Primary, options)
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		err = errors.Join(err, pair.Close(ctx))
	}()

	sender, err := pair.Entity(settings.Queue)
	if err != nil {
		return err
	}
	lines := bufio.NewScanner(os.Stdin)
	for n := 1; lines.Scan(); n++ {
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		err := sender.SendMessage(ctx, &azservicebus.Message{Body: lines.Bytes()}, nil)
		cancel()
		if err != nil {
			return fmt.Errorf("line %d: %w", n, err)
		}
		fmt.Println("sent line", n)
	}
	return lines.Err()
}
