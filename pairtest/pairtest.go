// Package pairtest runs a pair of fake Service Bus namespaces inside the process, so that a
// service can be tested through an outage with no account and no network.
//
// pairedns and the SDK speak real AMQP to them over in-memory connections, so they also work under
// [testing/synctest], where minutes pass at once. For code that takes only a connection string,
// and for other processes, see [Namespace.Listen]. They follow Microsoft's documentation, and have
// not been compared with Azure.
package pairtest

import (
	"cmp"
	"strings"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
)

// A Pair is two fake namespaces. It is safe for concurrent use.
type Pair struct {
	Primary, Secondary *Namespace
}

// A Tier is a namespace's pricing tier.
type Tier int

// The tiers.
const (
	Standard Tier = iota // messages of up to 256 KB
	Premium              // messages of up to 1 MB, or what their queue allows; no credits
)

// Options configure a pair.
type Options struct {
	// PrimaryTier and SecondaryTier default to Standard.
	PrimaryTier, SecondaryTier Tier
	// Credits holds each Standard namespace to 1,000 credits a second: 1 for a message sent,
	// received or peeked, and 10 for a management call. Beyond that it answers server-busy, and
	// refuses whole a batch that costs more than is left. Defaults to no limit.
	Credits bool
	// DeliverPings hands pings to receivers, as the service might. By default they are dropped.
	DeliverPings bool
}

func (o *Options) start(name string, tier Tier) *Namespace {
	settings := fakebus.Options{DeliverPings: o.DeliverPings}
	if tier == Premium {
		settings.Tier = fakebus.Premium
	}
	if o.Credits {
		settings.Credits = fakebus.StrictCredits
	}
	return &Namespace{bus: fakebus.New(name, &settings)}
}

// NewPair starts a pair of the Standard tier, with no entities and no throttling.
func NewPair() *Pair { return NewPairWithOptions(nil) }

// NewPairWithOptions starts a pair with no entities. options may be nil.
func NewPairWithOptions(options *Options) *Pair {
	o := cmp.Or(options, &Options{})
	return &Pair{Primary: o.start("primary", o.PrimaryTier), Secondary: o.start("secondary", o.SecondaryTier)}
}

// Close stops both namespaces, and closes their ports. Close what is connected to them first.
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
