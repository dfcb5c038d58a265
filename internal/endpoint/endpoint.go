// Package endpoint knows where a namespace is, how to dial it and how to prove who we are.
package endpoint

import (
	"context"
	"errors"
	"net"
	"regexp"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
)

// An Endpoint is one namespace's address and credentials. It does not change once it is built.
type Endpoint struct {
	host       string
	credential azcore.TokenCredential // nil with a connection string
	secret     *connectionString
	options    azservicebus.ClientOptions
}

// New returns the endpoint of a namespace reached with a token credential.
func New(namespace string, credential azcore.TokenCredential, options *azservicebus.ClientOptions) (*Endpoint, error) {
	host, ok := parseHost(namespace)
	if !ok {
		return nil, errors.New("fullyQualifiedNamespace is not a host name such as example.servicebus.windows.net")
	}
	if credential == nil {
		return nil, errors.New("credential is nil")
	}
	return (&Endpoint{host: host, credential: credential}).with(options), nil
}

// FromConnectionString returns the endpoint that a connection string names. Its errors never
// quote the string.
func FromConnectionString(text string, options *azservicebus.ClientOptions) (*Endpoint, error) {
	secret, err := parseConnectionString(text)
	if err != nil {
		return nil, err
	}
	return (&Endpoint{host: secret.host, secret: secret}).with(options), nil
}

func (e *Endpoint) with(options *azservicebus.ClientOptions) *Endpoint {
	if options != nil {
		e.options = *options
	}
	return e
}

var hostPattern = regexp.MustCompile(`^(?:(?:sb|amqps?|https)://)?((?:[a-z0-9][a-z0-9._-]*|\[[0-9a-f:]+\])(?::\d{1,5})?)/?$`)

// parseHost takes a host name, bare or as the URL that the portal and templates give.
func parseHost(text string) (host string, ok bool) {
	text = strings.ToLower(strings.TrimSpace(text))
	found := hostPattern.FindStringSubmatch(text)
	if found == nil {
		return "", false
	}
	if strings.HasPrefix(text, "https:") {
		return strings.TrimSuffix(found[1], ":443"), true
	}
	return strings.TrimSuffix(found[1], ":"+tlsPort), true
}

// Host is the namespace's host in lower case, with a port if it is not the usual one.
func (e *Endpoint) Host() string { return e.host }

// Name is the first label of the host.
func (e *Endpoint) Name() string {
	host, _ := splitPort(e.host, "")
	name, _, _ := strings.Cut(host, ".")
	return name
}

// DialFunc opens the connection of an SDK client.
type DialFunc = func(context.Context, azservicebus.NewWebSocketConnArgs) (net.Conn, error)

// NewClient returns an SDK client with the application's options that connects through dial.
// A non-nil retry replaces the application's retry options.
func (e *Endpoint) NewClient(tokens *Tokens, dial DialFunc, retry *azservicebus.RetryOptions) (*azservicebus.Client, error) {
	options := e.options
	options.NewWebSocketConn = dial
	if retry != nil {
		options.RetryOptions = *retry
	}
	switch {
	case e.secret != nil:
		return azservicebus.NewClientFromConnectionString(e.secret.canonical(), &options)
	case tokens != nil:
		return azservicebus.NewClient(e.host, tokens, &options)
	}
	return azservicebus.NewClient(e.host, e.credential, &options)
}
