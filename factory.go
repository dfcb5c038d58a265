package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/gate"
)

// clientCloseWait is how long Close gives the application's client to take leave of the service:
// several round trips, and little delay if the service is silent.
const clientCloseWait = 2 * time.Second

// A Factory stands for one namespace, and owns the connections to it. Pair two with [PairNamespace],
// or read from two with a [Receiver].
//
// It takes the place of an *azservicebus.Client, which would hide the namespace's name, its state and
// the errors behind its retries.
type Factory struct {
	ns        namespace.Namespace
	kill      context.CancelCauseFunc // ends ns.Life
	finished  chan struct{}           // closed once everything that the factory owns has ended
	receiving *conn.Dialer            // of its Receivers
	client    *azservicebus.Client
	admin     *admin.Client
	closeIdle func()
	paired    atomic.Bool
}

// NewFactory returns the factory of a namespace such as "example.servicebus.windows.net".
// It does no I/O. options may be nil.
func NewFactory(fullyQualifiedNamespace string, credential azcore.TokenCredential, options *FactoryOptions) (*Factory, error) {
	options = cmp.Or(options, &FactoryOptions{})
	e, err := endpoint.New(fullyQualifiedNamespace, credential, options.Client)
	if err != nil {
		return nil, fmt.Errorf("pairedns: %w", err)
	}
	return newFactory(e, options)
}

// NewFactoryFromConnectionString returns the factory of the namespace that a connection string names.
// It does no I/O. options may be nil.
//
// It ignores spaces, quotes and commas around the string or its parts, and decodes a string that was
// copied from JSON. With TransportType=AmqpWebSockets, the factory connects by WebSocket, through the
// proxy in HTTPS_PROXY if that is set.
func NewFactoryFromConnectionString(connectionString string, options *FactoryOptions) (*Factory, error) {
	options = cmp.Or(options, &FactoryOptions{})
	e, err := endpoint.FromConnectionString(connectionString, options.Client)
	if err != nil {
		return nil, fmt.Errorf("pairedns: %w", err)
	}
	return newFactory(e, options)
}

func newFactory(e *endpoint.Endpoint, options *FactoryOptions) (f *Factory, err error) {
	f = &Factory{finished: make(chan struct{})}
	f.ns.Name, f.ns.Endpoint, f.ns.Gate = cmp.Or(options.Name, e.Name()), e, gate.New()
	if err := names.Check(f.ns.Name); err != nil {
		return nil, fmt.Errorf("pairedns: FactoryOptions.Name: %w", err)
	}
	f.ns.Life, f.kill = context.WithCancelCause(context.Background())
	f.receiving = conn.NewDialer(f.ns.Life, e, conn.DefaultTimeout)
	f.receiving.WatchIdle = true
	if f.client, err = e.NewClient(f.ns.Life); err == nil {
		f.admin, f.closeIdle, err = e.NewAdmin(mgmt.ClientOptions(options.Admin))
	}
	if err != nil {
		return nil, fmt.Errorf("pairedns: %w", err)
	}
	return f, nil
}

// Name returns [FactoryOptions.Name], or else the first label of the namespace's host.
func (f *Factory) Name() string { return f.ns.Name }

// Host returns the namespace's host in lower case, followed by its port if that is not the usual one.
func (f *Factory) Host() string {
	if f.ns.Endpoint == nil { // no constructor made it, which pairing reports
		return ""
	}
	return f.ns.Endpoint.Host()
}

// Client returns a plain SDK client of the namespace, for the application's receivers. It has its
// own connection and the RetryOptions of [FactoryOptions.Client], and is closed with the factory.
func (f *Factory) Client() *azservicebus.Client { return f.client }

// Close lets sends in flight finish, and then closes the factory's connections. New sends get
// [ErrClosed]. If ctx ends first, Close cuts the connections and returns the context's error. It is
// safe to call again, and after Fault.
func (f *Factory) Close(ctx context.Context) error {
	f.shut(closedError{"namespace " + f.ns.Name})
	select {
	case <-f.finished:
		return nil
	default:
	}
	select {
	case <-f.finished:
		return nil
	case <-ctx.Done():
		f.kill(f.Err())
		return fmt.Errorf("pairedns: closing namespace %s: %w", f.ns.Name, ctx.Err())
	}
}

// Fault ends an open factory at once, and cuts off its sends in flight. [Factory.Err] then returns an
// error that matches both [ErrFaulted] and cause.
func (f *Factory) Fault(cause error) {
	if f.shut(fmt.Errorf("%w: namespace %s: %w", ErrFaulted, f.ns.Name, cmp.Or(cause, errors.New("no cause was given")))) {
		f.kill(f.Err())
	}
}

// Done returns a channel that is closed when the factory is closed or faulted.
func (f *Factory) Done() <-chan struct{} { return f.ns.Gate.Done() }

// Err returns nil while the factory is open. After that, its error matches [ErrClosed] or
// [ErrFaulted].
func (f *Factory) Err() error { return f.ns.Gate.Err() }

func (f *Factory) newAdmin() *mgmt.Client {
	return mgmt.New(f.admin).DrawingOn(f.ns.Endpoint.Capacity())
}

func (f *Factory) shut(cause error) (first bool) {
	if first = f.ns.Gate.Shut(cause); first {
		go f.tearDown()
	}
	return first
}

func (f *Factory) tearDown() {
	defer close(f.finished)
	<-f.ns.Gate.Empty()
	timer := time.AfterFunc(clientCloseWait, func() { f.kill(f.Err()) })
	defer timer.Stop()
	_ = f.client.Close(f.ns.Life) // it reports nothing: the SDK logs what goes wrong
	f.kill(f.Err())
	f.ns.Background.Wait()
	f.receiving.Close()
	f.ns.Endpoint.Close()
	f.closeIdle()
}
