// Package pairtest runs a pair of fake Service Bus namespaces inside the process, so that a
// service can be tested through an outage with no account and no network.
//
// The real SDK talks AMQP to them over in-memory connections, so they also work under
// [testing/synctest], where minutes pass at once. They follow Microsoft's documentation, and have
// not been compared with Azure.
package pairtest

import (
	"strings"
	"sync"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/names"
)

// A Pair is two fake namespaces. It is safe for concurrent use.
type Pair struct {
	Primary, Secondary *Namespace
}

// Options configure both namespaces of a pair.
type Options struct {
	// Credits holds each namespace to the Standard tier's 1,000 credits a second: 1 for a message
	// sent, received or peeked, and 10 for a management call. Beyond that it answers server-busy,
	// and refuses whole a batch that costs more than is left. Defaults to no limit.
	Credits bool
}

// NewPair starts a pair of the Standard tier, with no entities and no throttling.
func NewPair() *Pair { return NewPairWithOptions(nil) }

// NewPairWithOptions starts a pair with no entities. options may be nil.
func NewPairWithOptions(options *Options) *Pair {
	var settings fakebus.Options
	if options != nil && options.Credits {
		settings.Credits = fakebus.StrictCredits
	}
	return &Pair{
		Primary:   &Namespace{bus: fakebus.New("primary", &settings)},
		Secondary: &Namespace{bus: fakebus.New("secondary", &settings)},
	}
}

// Close stops both namespaces. Close what is connected to them first.
func (p *Pair) Close() {
	p.Primary.bus.Close()
	p.Secondary.bus.Close()
}

// Backlog counts what the backlog queues hold: parked messages, and dead letters.
func (p *Pair) Backlog() (parked, deadLetters int) {
	bus := p.Secondary.bus
	for _, queue := range bus.Queues() {
		if strings.Contains(queue, names.BacklogPrefix("")) {
			parked += bus.Depth(queue)
			deadLetters += len(bus.DeadLetters(queue))
		}
	}
	return parked, deadLetters
}

// A Namespace is one fake namespace.
type Namespace struct {
	bus *fakebus.Namespace

	mu     sync.Mutex
	broken []string
}

// NewFactory returns a new factory for the namespace. Give each simulated process its own.
func (n *Namespace) NewFactory() (*pairedns.Factory, error) {
	return pairedns.NewFactoryFromConnectionString(n.bus.ConnectionString(), &pairedns.FactoryOptions{
		Client: n.bus.ClientOptions(), Admin: n.bus.AdminOptions(),
	})
}

// QueueOptions are the settings of a queue. All default to false.
type QueueOptions struct {
	RequiresSession            bool
	RequiresDuplicateDetection bool
}

// CreateQueue creates a queue, in place of any entity of that name. options may be nil.
func (n *Namespace) CreateQueue(name string, options *QueueOptions) {
	var settings fakebus.QueueOptions
	if options != nil {
		settings.RequiresSession, settings.DuplicateDetection = options.RequiresSession, options.RequiresDuplicateDetection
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

// Depth counts the messages in a queue, or in "topic/Subscriptions/name".
func (n *Namespace) Depth(path string) int { return n.bus.Depth(path) }

// A Fault is a way for an entity to fail.
type Fault int

// The faults. All but Busy lead to failover.
const (
	InternalError Fault = iota // it answers with an internal error
	Silent                     // it does not answer
	Disabled                   // it is disabled
	Full                       // it is over its quota
	Busy                       // it throttles
)

func (f Fault) behaviour() fakebus.Fault {
	switch f {
	case Silent:
		return fakebus.Fault{Silent: true}
	case Disabled:
		return fakebus.Fault{Error: "com.microsoft:entity-disabled"}
	case Full:
		return fakebus.Fault{Error: amqp.ErrCondResourceLimitExceeded, OnSend: true}
	case Busy:
		return fakebus.Fault{Error: "com.microsoft:server-busy"}
	}
	return fakebus.Fault{Error: amqp.ErrCondInternalError}
}

// Cut drops the namespace's connections and refuses new ones, until Mend.
func (n *Namespace) Cut() { n.inflict(fakebus.Fault{Refuse: true}, nil) }

// Break gives the entities a fault until Mend, or with none named, the whole namespace.
func (n *Namespace) Break(fault Fault, entities ...string) { n.inflict(fault.behaviour(), entities) }

func (n *Namespace) inflict(fault fakebus.Fault, entities []string) {
	if len(entities) == 0 {
		entities = []string{""}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, entity := range entities {
		n.bus.Break(entity, fault)
	}
	n.broken = append(n.broken, entities...)
}

// Mend ends every fault of the namespace and its entities.
func (n *Namespace) Mend() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, entity := range n.broken {
		n.bus.Mend(entity)
	}
	n.broken = nil
}
