// Package endpoint knows where a namespace is, how to dial it and how to prove who we are.
package endpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// An Endpoint is one namespace's address and credentials. It is safe for concurrent use.
type Endpoint struct {
	Connections Connections

	host       string
	credential azcore.TokenCredential // nil with a connection string
	secret     *connectionString
	options    azservicebus.ClientOptions
	capacity   *capacity.Namespace

	// A dial or a fetch of a token may outlive whoever began it, but not the endpoint's life.
	life     context.Context
	end      context.CancelFunc
	mu       sync.Mutex // orders spawn and Close
	work     sync.WaitGroup
	fetches  fetches
	dialTime atomic.Int64
	lateDial atomic.Bool
}

// New returns the endpoint of a namespace reached with a token credential.
func New(namespace string, credential azcore.TokenCredential, options *azservicebus.ClientOptions) (*Endpoint, error) {
	host, ok := parseHost(namespace, tlsPort)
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
	e.capacity = capacity.New()
	e.life, e.end = context.WithCancel(context.Background())
	return e
}

// spawn runs f in the background, unless the endpoint is closed.
func (e *Endpoint) spawn(f func()) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.life.Err() != nil {
		return false
	}
	e.work.Go(f)
	return true
}

// Close ends the dials and the fetches of tokens that are still going, and waits for them.
// Without it they end by themselves within minutes. It leaves open sockets alone.
func (e *Endpoint) Close() {
	e.mu.Lock()
	e.end()
	e.mu.Unlock()
	e.work.Wait()
}

// Capacity is what all who use the endpoint have learnt of the namespace's room for work.
func (e *Endpoint) Capacity() *capacity.Namespace { return e.capacity }

// Explain is [failure.Judge] for an error that the namespace gave about path. Its text names the
// namespace, and the connection string's EntityPath if that may be the cause. Every error of a
// link or a request passes through here, so this is where the capacity hears of throttling.
func (e *Endpoint) Explain(err error, path string) *failure.Error {
	failed := failure.Judge(err)
	failed.Host = e.host
	inner, judged := errors.AsType[*failure.Error](err)
	explained := judged && inner.Host != ""
	if !explained && failed.Kind == failure.Throttled {
		e.capacity.NoteThrottled(time.Now(), path, failure.Pause(err))
	}
	if !explained && failed.Kind == failure.Denied && e.keyIsForOtherEntity(path) {
		failed.Err = fmt.Errorf("%w; the connection string has EntityPath=%s, and one entity's key cannot serve %s: use a key of the namespace",
			failed.Err, e.secret.entityPath, cmp.Or(path, "the namespace"))
	}
	return failed
}

func (e *Endpoint) keyIsForOtherEntity(path string) bool {
	return e.secret != nil && !e.secret.covers(path)
}

// hostName is loose, but keeps out a key that has run into the host for want of a semicolon.
var hostName = regexp.MustCompile(`^[\pL\pN_-][\pL\pN._-]*$`)

// parseHost takes a host name, bare or in a URL. As in the SDK, the rest of a URL is ignored. It leaves
// out a port that is the usual one.
func parseHost(text, usualPort string) (host string, ok bool) {
	text = strings.ToLower(strings.TrimSpace(text))
	if bare := strings.TrimSuffix(text, "/"); !strings.ContainsAny(bare, "/?#@") {
		text = "//" + bare
	}
	u, err := url.Parse(text)
	if err != nil || !isHostName(u.Hostname()) {
		return "", false
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return "", false
	}
	if u.Scheme == "https" {
		usualPort = "443"
	}
	return strings.TrimSuffix(strings.TrimSuffix(u.Host, ":"+usualPort), ":"), true
}

func isHostName(text string) bool {
	_, err := netip.ParseAddr(text)
	return err == nil || hostName.MatchString(text)
}

// Host is the namespace's host in lower case, with a port if it is not the usual one.
func (e *Endpoint) Host() string { return e.host }

// Name is the first label of the host, made fit to start the name of a queue.
func (e *Endpoint) Name() string {
	host, _ := splitPort(e.host, "")
	name, _, _ := strings.Cut(host, ".")
	return names.Segment(name)
}

// Properties are what a connection tells the service of its client.
func (e *Endpoint) Properties() map[string]any {
	agent := strings.TrimSpace(e.options.ApplicationID + " pairedns (" + runtime.Version() + "; " + runtime.GOOS + ")")
	return map[string]any{
		"product": "pairedns", "platform": runtime.GOOS, "framework": runtime.Version(),
		"user-agent": strings.ToValidUTF8(agent, "\uFFFD"),
	}
}

// NewClient returns an SDK client with the application's options, whose connection is cut when life ends.
func (e *Endpoint) NewClient(life context.Context) (*azservicebus.Client, error) {
	options := e.options
	options.NewWebSocketConn = func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
		socket, err := e.Dial(ctx, life)
		if err != nil {
			return nil, err
		}
		return socket, nil
	}
	if e.secret != nil {
		return azservicebus.NewClientFromConnectionString(e.secret.canonical(), &options)
	}
	return azservicebus.NewClient(e.host, e.credential, &options)
}
