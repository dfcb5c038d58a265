// Receiver is a worker that prints the messages of a queue, from the primary namespace and from a
// standby on the secondary if there is one. It also hosts the syphon that brings parked messages
// home. Run it with nothing set to see which environment variables it needs.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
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
	settings, err := readEnvironment()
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

	// Process goes on through any outage. After a signal it lets the running handlers finish, and returns nil.
	// MaxBackoff keeps messages out of the dead-letter queue while something that handle needs is down.
	return receiver.Process(ctx, handle, &pairedns.ProcessOptions{MaxConcurrent: 4, MaxBackoff: 10 * time.Second})
}

// handle completes a message by returning nil. After an error the message is tried again.
func handle(_ context.Context, m *azservicebus.ReceivedMessage) error {
	_, err := fmt.Printf("received %q\n", m.Body)
	return err
}

func closeSoon(ctx context.Context, closer func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return closer(ctx)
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
