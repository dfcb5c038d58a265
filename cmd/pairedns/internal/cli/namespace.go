package cli

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
)

// The environment variables that hold connection strings.
const (
	PrimaryVariable   = "PAIREDNS_PRIMARY_CONNECTION_STRING"
	SecondaryVariable = "PAIREDNS_SECONDARY_CONNECTION_STRING"
)

// A Namespace is one side of the pair, as its flag or its variable gives it.
type Namespace struct {
	Role, variable string
	host           string
}

// secret is the connection string in the environment, if there is one.
func (n Namespace) secret() string { return strings.TrimSpace(os.Getenv(n.variable)) }

// Given reports whether the flag or the variable is set.
func (n Namespace) Given() bool { return n.host != "" || n.secret() != "" }

func (n Namespace) endpoint() (*endpoint.Endpoint, error) {
	switch secret := n.secret(); {
	case !n.Given():
		return nil, fmt.Errorf("the %[1]s is needed: give --%[1]s, or set %[2]s", n.Role, n.variable)
	case n.host != "" && secret != "":
		return nil, fmt.Errorf("both --%s and %s are set; use one", n.Role, n.variable)
	case secret != "":
		e, err := endpoint.FromConnectionString(secret, nil)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", n.variable, err)
		}
		return e, nil
	}
	e, err := endpoint.New(n.host, lazyCredential{}, nil)
	if err != nil {
		return nil, fmt.Errorf("--%s is not a host name such as shop.servicebus.windows.net", n.Role)
	}
	return e, nil
}

// Factory is for a namespace that endpoint has accepted.
func (n Namespace) Factory(options *pairedns.FactoryOptions) (*pairedns.Factory, error) {
	if n.host != "" {
		return pairedns.NewFactory(n.host, lazyCredential{}, options)
	}
	return pairedns.NewFactoryFromConnectionString(n.secret(), options)
}

// A lazyCredential sets up DefaultAzureCredential when a token is first wanted, so that a failure
// to do so stops only the commands that need that namespace.
type lazyCredential struct{}

var defaultCredential = sync.OnceValues(func() (*azidentity.DefaultAzureCredential, error) {
	return azidentity.NewDefaultAzureCredential(nil)
})

func (lazyCredential) GetToken(ctx context.Context, options policy.TokenRequestOptions) (azcore.AccessToken, error) {
	credential, err := defaultCredential()
	if err != nil {
		return azcore.AccessToken{}, err
	}
	return credential.GetToken(ctx, options)
}

// CloseMargin is what closing a pair is given beyond the requests in flight: ample to detach its links
// and close its connections.
const CloseMargin = 5 * time.Second
