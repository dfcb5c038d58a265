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

	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
)

func main() {
	standby := flag.Bool("standby", false, "the queue also exists on the secondary: in an outage, send there rather than park")
	listen := flag.String("listen", "", "serve /livez, /readyz and /status on this address, such as 127.0.0.1:8080")
	flag.Parse()
	if err := run(context.Background(), *standby, *listen); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, standby bool, listen string) (err error) {
	settings, err := readEnvironment()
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
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		err = errors.Join(err, pair.Close(ctx))
	}()

	if listen != "" {
		stop, err := serve(listen, probes(settings.Primary, pair))
		if err != nil {
			return err
		}
		defer stop()
	}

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

type settings struct {
	Primary, Secondary *pairedns.Factory
	Queue              string
}

// readEnvironment makes a factory for each namespace. Its error says what to set.
func readEnvironment() (s settings, err error) {
	var primaryErr, secondaryErr, queueErr error
	s.Primary, primaryErr = factory("PAIREDNS_PRIMARY")
	s.Secondary, secondaryErr = factory("PAIREDNS_SECONDARY")
	if s.Queue = os.Getenv("PAIREDNS_QUEUE"); s.Queue == "" {
		queueErr = errors.New("set PAIREDNS_QUEUE to a queue on the primary")
	}
	if err := errors.Join(primaryErr, secondaryErr, queueErr); err != nil {
		return settings{}, fmt.Errorf("%w\nwith no account, go run ./examples/local prints values for them", err)
	}
	return s, nil
}

func factory(prefix string) (*pairedns.Factory, error) {
	if connectionString := os.Getenv(prefix + "_CONNECTION_STRING"); connectionString != "" {
		return pairedns.NewFactoryFromConnectionString(connectionString, nil)
	}
	namespace := os.Getenv(prefix + "_NAMESPACE")
	if namespace == "" {
		return nil, fmt.Errorf("set %[1]s_NAMESPACE (such as example.servicebus.windows.net) "+
			"to sign in with azidentity, or %[1]s_CONNECTION_STRING", prefix)
	}
	credential, err := azidentity.NewDefaultAzureCredential(nil)
	if err != nil {
		return nil, err
	}
	return pairedns.NewFactory(namespace, credential, nil)
}
