// Package fakebus is an Azure Service Bus namespace in memory, for tests.
//
// It speaks AMQP 1.0 and the Atom management API, so unmodified clients connect
// to it: in memory, which suits testing/synctest, or on a loopback port. Its
// rules follow Microsoft's documentation and the SDKs' source; they have not
// been compared with the service itself.
//
// One mutex guards a whole namespace. Unexported methods expect it held unless
// they say otherwise, and nothing waits or calls a test's code while holding it.
package fakebus

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/fakebus/memnet"
)

// A Tier is a pricing tier, which decides a namespace's limits.
type Tier int

// The tiers.
const (
	Standard Tier = iota
	Basic
	Premium
)

// String returns the tier's name as the service spells it.
func (t Tier) String() string {
	switch t {
	case Basic:
		return "Basic"
	case Premium:
		return "Premium"
	default:
		return "Standard"
	}
}

// Options configure a Namespace.
type Options struct {
	Tier Tier
	// MaxMessageSize is in bytes. Defaults to 256 KB, or 1 MB on Premium, where
	// a batch is held to 1 MB whatever this says.
	MaxMessageSize int
	// DeliverPings stores pings like other messages. By default they are
	// accepted and dropped.
	DeliverPings bool
	// Credits meters a Basic or Standard namespace. Premium has no credits.
	Credits CreditRule
	// Partitioned makes every queue and topic partitioned, whatever its creator
	// asks for, as in a partitioned Premium namespace.
	Partitioned bool
	// PartitionsFromZero numbers partitions from 0, so that a sequence number
	// does not show that its entity is partitioned.
	PartitionsFromZero bool
	// ClockAhead is how far the namespace's clock is ahead of its clients', or
	// if negative, behind.
	ClockAhead time.Duration
}

var errClosed = errors.New("fakebus: the namespace is closed")

// A Namespace is a fake Service Bus namespace. It is safe for concurrent use.
// Entity names compare without case.
type Namespace struct {
	name    string
	key     string
	options Options
	created time.Time
	done    chan struct{}
	workers sync.WaitGroup
	pace    pace
	movedTo atomic.Pointer[Namespace]

	mu        sync.Mutex
	now       time.Time // when mu was taken
	closed    bool
	clock     clock
	meter     meter
	entities  map[string]*entity
	conns     map[*conn]struct{}
	listeners []*Listener
	counts    map[string]*Counts
	waiters   []*depthWaiter
	recording *Recording
	controls

	// Work that unlock finishes.
	toDispatch []*queue
	unsent     []*conn

	scratch []byte // the message being stamped
}

// New starts a namespace with no entities. It opens no socket. Under
// testing/synctest, create and close it inside the bubble.
func New(name string, o *Options) *Namespace {
	ns := &Namespace{
		name:     name,
		key:      rand.Text(),
		done:     make(chan struct{}),
		clock:    newClock(),
		entities: map[string]*entity{},
		conns:    map[*conn]struct{}{},
		counts:   map[string]*Counts{},
		controls: controls{faults: map[string]*Fault{}, withheld: map[string]bool{}, outages: map[string]*outage{}},
	}
	if o != nil {
		ns.options = *o
	}
	ns.created = time.Now().Add(ns.options.ClockAhead)
	if ns.options.MaxMessageSize <= 0 {
		ns.options.MaxMessageSize = standardMessageSize
		if ns.options.Tier == Premium {
			ns.options.MaxMessageSize = premiumMessageSize
		}
	}
	if ns.options.Tier != Premium {
		ns.meter = meter{rule: ns.options.Credits, refill: ns.created}
	}
	ns.workers.Go(ns.keepTime)
	return ns
}

// Close drops every connection, closes the listeners and waits for the
// namespace's goroutines. Its messages can still be inspected. Close is idempotent.
func (ns *Namespace) Close() {
	ns.lock()
	if !ns.closed {
		ns.closed = true
		close(ns.done)
		ns.clock.timer.Stop()
		ns.dropConnections()
		for _, l := range ns.listeners {
			l.close()
		}
	}
	ns.unlock()
	ns.workers.Wait()
}

// Host returns the namespace's host name, which never resolves.
func (ns *Namespace) Host() string { return ns.name + ".servicebus.invalid" }

func (ns *Namespace) urlOf(path string) string { return "sb://" + ns.Host() + "/" + path }

// ClientOptions returns new options that connect a client in memory.
func (ns *Namespace) ClientOptions() *azservicebus.ClientOptions {
	return &azservicebus.ClientOptions{
		NewWebSocketConn: func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
			return ns.Dial(ctx)
		},
	}
}

// Dial opens an in-memory connection that speaks AMQP.
func (ns *Namespace) Dial(ctx context.Context) (net.Conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	client, server := memnet.Pipe()
	if !ns.resolve().accept(server) {
		return nil, refusedError()
	}
	return client, nil
}

func refusedError() error {
	return &net.OpError{Op: "dial", Net: "memory", Err: syscall.ECONNREFUSED}
}

// lock takes the mutex and brings the namespace up to the present, so that no
// caller sees a lock or a message that is past its time.
func (ns *Namespace) lock() {
	ns.mu.Lock()
	ns.now = time.Now().Add(ns.options.ClockAhead)
	if !ns.closed {
		ns.clock.ring(ns.now)
		ns.dispatchMarked()
	}
}

func (ns *Namespace) dispatchMarked() {
	for i := 0; i < len(ns.toDispatch); i++ {
		ns.toDispatch[i].toDispatch = false
		ns.toDispatch[i].dispatch()
	}
	clear(ns.toDispatch)
	ns.toDispatch = ns.toDispatch[:0]
}

// unlock acts on all that changed under the mutex and releases it. Doing this
// once, at the end, lets a burst of frames share one write.
func (ns *Namespace) unlock() {
	ns.dispatchMarked()
	for _, c := range ns.unsent {
		c.flush()
	}
	clear(ns.unsent)
	ns.unsent = ns.unsent[:0]

	ns.wakeWaiters()
	if !ns.closed {
		ns.clock.setTimer(ns.now)
	}
	ns.mu.Unlock()
}

// keepTime runs without the mutex. It rings alarms when nothing else happens.
func (ns *Namespace) keepTime() {
	for {
		select {
		case <-ns.clock.timer.C:
			ns.lock()
			ns.unlock()
		case <-ns.done:
			return
		}
	}
}
