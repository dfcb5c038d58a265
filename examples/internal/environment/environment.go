// Package environment makes the factories of the sender and receiver examples. Copy it with them.
package environment

import (
	"errors"
	"fmt"
	"os"

	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"

	"github.com/pairedns/pairedns"
)

// Settings are what the examples need.
type Settings struct {
	Primary, Secondary *pairedns.Factory
	Queue              string
}

// Load reads the settings. Its error says what to set.
func Load() (s Settings, err error) {
	var primaryErr, secondaryErr, queueErr error
	s.Primary, primaryErr = factory("PAIREDNS_PRIMARY")
	s.Secondary, secondaryErr = factory("PAIREDNS_SECONDARY")
	if s.Queue = os.Getenv("PAIREDNS_QUEUE"); s.Queue == "" {
		queueErr = errors.New("set PAIREDNS_QUEUE to a queue on the primary")
	}
	if err := errors.Join(primaryErr, secondaryErr, queueErr); err != nil {
		return Settings{}, fmt.Errorf("%w\nwith no account, go run ./examples/local prints values for them", err)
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
