package pairtest

import (
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus"
)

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

// RefuseCredentials makes the namespace take every key for a wrong one, and detach the links that
// relied on one, until Mend.
func (n *Namespace) RefuseCredentials() { n.bus.DenyAuth(true) }

// SetLatency delays each of the namespace's answers by a round trip. Mend does not undo it.
func (n *Namespace) SetLatency(roundTrip time.Duration) { n.bus.SetLatency(roundTrip) }

// Mend ends every fault of the namespace and its entities.
func (n *Namespace) Mend() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, entity := range n.broken {
		n.bus.Mend(entity)
	}
	n.broken = nil
	n.bus.DenyAuth(false)
}
