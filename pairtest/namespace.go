package pairtest

import (
	"fmt"
	"sync"
	"time"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// A Namespace is one fake namespace.
type Namespace struct {
	bus *fakebus.Namespace

	mu       sync.Mutex
	broken   []string
	listener *fakebus.Listener
}

// NewFactory returns a new factory for the namespace. Give each simulated process its own.
func (n *Namespace) NewFactory() (*pairedns.Factory, error) {
	return pairedns.NewFactoryFromConnectionString(n.ConnectionString(), n.FactoryOptions())
}

// FactoryOptions returns new options that connect in memory. Add your own to them, and pass them
// with [Namespace.ConnectionString] to [pairedns.NewFactoryFromConnectionString]. Their Client and
// Admin also serve the SDK's constructors.
func (n *Namespace) FactoryOptions() *pairedns.FactoryOptions {
	return &pairedns.FactoryOptions{Client: n.bus.ClientOptions(), Admin: n.bus.AdminOptions()}
}

// ConnectionString returns a connection string with all rights. Until [Namespace.Listen] is
// called, it works only with [Namespace.FactoryOptions].
func (n *Namespace) ConnectionString() string { return n.ConnectionStringWithRights(RightManage) }

// Rights are what a key allows.
type Rights int

// The rights, which combine with |. As on the service, Manage includes the others.
const (
	RightSend   = Rights(fakebus.Send)
	RightListen = Rights(fakebus.Listen)
	RightManage = Rights(fakebus.Manage)
)

// ConnectionStringWithRights is [Namespace.ConnectionString] for a key that has only these rights.
// Use it to test a service with the rights that it has in production.
func (n *Namespace) ConnectionStringWithRights(rights Rights) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listener != nil {
		return n.listener.ConnectionStringWith(fakebus.Rights(rights))
	}
	return n.bus.ConnectionStringWith(fakebus.Rights(rights))
}

// Listen serves the namespace on a port of 127.0.0.1 until the pair is closed, and returns a
// connection string that needs no options: in this process or another, for pairedns, its command
// and the SDK's messaging client. Further calls return the same string. A real port cannot be
// used under [testing/synctest].
//
// A backlog is named after its primary's host, so call Listen before NewFactory if both are to
// find the same one.
func (n *Namespace) Listen() (connectionString string, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listener == nil {
		if n.listener, err = n.bus.Listen(); err != nil {
			return "", fmt.Errorf("pairtest: listening on loopback: %w", err)
		}
	}
	return n.listener.ConnectionString(), nil
}

// CertificatePEM returns the certificate of the port that [Namespace.Listen] has opened, or nil before
// that. The port also serves TLS and WebSockets, for an SDK that cannot do without, and such a client
// must be told to trust this.
func (n *Namespace) CertificatePEM() []byte {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listener == nil {
		return nil
	}
	return n.listener.CertPEM()
}

// QueueOptions are the settings of a queue.
type QueueOptions struct {
	RequiresSession            bool
	RequiresDuplicateDetection bool
	// LockDuration is how long a received message, or a session, stays locked. Defaults to 1 minute.
	LockDuration time.Duration
}

// CreateQueue creates a queue, in place of any entity of that name. options may be nil.
func (n *Namespace) CreateQueue(name string, options *QueueOptions) {
	var settings fakebus.QueueOptions
	if options != nil {
		settings.RequiresSession, settings.DuplicateDetection = options.RequiresSession, options.RequiresDuplicateDetection
		settings.LockDuration = options.LockDuration
	}
	n.bus.CreateQueue(name, &settings)
}

// CreateTopic creates a topic, and subscriptions that get all its messages.
func (n *Namespace) CreateTopic(name string, subscriptions ...string) {
	n.bus.CreateTopic(name, nil)
	for _, subscription := range subscriptions {
		n.bus.CreateSubscription(name, subscription, nil)
	}
}

// Depth counts the messages in a queue, or in "topic/Subscriptions/name". It is zero too if there
// is no such entity: see [Namespace.Exists].
func (n *Namespace) Depth(path string) int { return n.bus.Depth(path) }

// Exists reports whether there is a queue, a topic or a "topic/Subscriptions/name" at the path.
func (n *Namespace) Exists(path string) bool { return n.bus.Exists(path) }
