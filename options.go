package pairedns

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/check"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/spool"
)

// FactoryOptions are the optional settings of a [Factory].
type FactoryOptions struct {
	// Name matters only for a primary, whose backlog queues are named after it. Every process of a
	// pair must use the same one. Defaults to the host's first label, in lower case.
	Name string

	// Client has the SDK's connection settings. Its TLSConfig, NewWebSocketConn, CustomEndpoint and
	// ApplicationID apply to every AMQP connection. Its RetryOptions apply only to [Factory.Client].
	// Defaults to the SDK's defaults.
	Client *azservicebus.ClientOptions

	// Admin is for the management client, which provisions and measures backlog queues.
	// Defaults to the SDK's defaults, with Client's TLSConfig.
	Admin *admin.ClientOptions
}

// SendAvailabilityOptions are the settings of a pair.
type SendAvailabilityOptions struct {
	// Secondary holds the backlog queues. It is required.
	Secondary *Factory

	// BacklogQueueCount is how many backlog queues to use, up to 1,000. A syphon needs at least as
	// many as any sender. Defaults to 10.
	BacklogQueueCount int

	// StandbyEntities are the queues and topics that have a copy, their standby, on the secondary.
	// Name them as for [Sender.Send]. When the primary cannot take a message, it goes to the standby
	// unchanged, and is parked only if that fails too. The syphon never moves a standby's messages, so
	// consumers must read both namespaces, as a [Receiver] does.
	//
	// The pair compares each standby with the primary's entity before it uses it, and again about every
	// CheckInterval. It does not use one that would drop a message. Without the Manage right on both
	// namespaces, or while the primary has been unreachable since pairing, it cannot compare, and keeping
	// the two alike is up to you. Defaults to none.
	StandbyEntities []string

	// OrderedEntities are the queues and topics that keep their order through an outage. Name them as
	// for [Sender.Send]. Order is kept for each key, which is the SessionID or else the PartitionKey.
	// Messages with neither share one key. While a key has messages parked, its new ones are parked
	// behind them. If order cannot be kept, the send still succeeds, and raises [EventOrderLost].
	// docs/order.md gives the promise and its limits.
	//
	// The process needs the Listen right on the secondary. Give every process, including the syphon's,
	// the same list and the same BacklogQueueCount. An ordered entity cannot have a standby. Defaults
	// to none.
	OrderedEntities []string

	// OrderAcrossProcesses keeps the order of the OrderedEntities even when a key's messages are sent
	// by several processes, as behind a load balancer. Every sender must set it.
	//
	// Each healthy send to an ordered entity then first asks the secondary whether anything is parked.
	// That takes a round trip and two of its credits, which concurrent sends share. A send that is
	// parked takes 100 ms longer. If the secondary does not answer within a second, sends go on without
	// it, and raise [EventOrderLost]. So does a message that is spooled. It needs OrderedEntities.
	// Defaults to false, which keeps the order of each process's own sends.
	OrderAcrossProcesses bool

	// Spool is a folder on disk, from pairspool.Open. It keeps the messages that neither namespace
	// takes, and the pair forwards them when one is back. The pair closes the spool.
	//
	// A spool changes two other rules. A send with a deadline waits for the primary for at most half
	// of its time. A credential that has given a token, and now gives none, counts as an outage.
	// Defaults to none.
	Spool Spool

	// FailoverInterval is how long an entity may fail, with no success, before it fails over. Its
	// sends then skip the primary until a ping succeeds. Defaults to zero, which fails over at the
	// first failure that points to an outage.
	FailoverInterval time.Duration

	// PingPrimaryInterval is how often to ping an entity that has failed over. Defaults to 1 minute.
	PingPrimaryInterval time.Duration

	// AttemptTimeout is how long either namespace may stay silent before an attempt counts as failed.
	// It is no limit on a send's whole time, since it does not run while a token is being fetched or
	// bytes are moving. Defaults to 10 seconds, and is capped at a day.
	AttemptTimeout time.Duration

	// ParkAfter is how long a send waits for the primary before it is parked, even if the entity has
	// not failed over or is only throttling. If the primary answers that the entity is disabled or
	// full, or has been deleted, the send is parked at once.
	//
	// The primary may still accept a message that was parked this way, which then arrives twice.
	// Defaults to zero, which is off.
	ParkAfter time.Duration

	// ProbeWithoutPings keeps pings away from consumers. The pair tests a failed-over entity by
	// opening a link to it. If that works, it tries the next real message there, and parks the message
	// if that fails. Defaults to false.
	ProbeWithoutPings bool

	// SkipProvisioning assumes that the backlog queues and the lease queue exist, so that the process
	// does not need the Manage right. Pairing then waits for no I/O, except for OrderedEntities. A
	// process that does have the right still reads a queue's settings before it parks there. The
	// command pairedns provision creates the queues. Defaults to false.
	SkipProvisioning bool

	// CheckInterval is about how often [Sender.Check] runs by itself, and how often standbys are
	// compared with their entities. The first check comes within two minutes of pairing. While the
	// backlog cannot be reached, there is one every minute.
	//
	// These checks read the backlog queues' settings only every fourth interval.
	//
	// A negative value turns them off, and each standby is then compared only until it matches.
	// Defaults to 15 minutes.
	CheckInterval time.Duration

	// MaxOpenLinks is how many entities keep a link open on the primary. Beyond that, the link that
	// was used least recently is closed, and the next send to its entity waits for a new one. Defaults
	// to 256. With EnableSyphon it defaults to 4,096, because a syphon delivers to the entities of
	// every sender by turns.
	MaxOpenLinks int

	// EnableSyphon runs the syphon, which moves parked messages to the primary. At least one process
	// must set it. If several do, one works and the others wait. Defaults to false.
	EnableSyphon bool

	// Syphon tunes the syphon, if it is enabled.
	Syphon SyphonOptions

	// OnEvent is called for each [Event], in order, on a goroutine of its own. If it falls 4,096
	// events behind, further ones are dropped. A panic in it is logged. Defaults to none.
	OnEvent func(Event)

	// Hooks see every message, for metrics and traces. Defaults to none.
	Hooks Hooks

	// Logger gets a line at each change of state. Defaults to [slog.Default].
	Logger *slog.Logger
}

// validate also turns the names of entities into their plain paths.
func (o *SendAvailabilityOptions) validate(primary *Factory) error {
	switch {
	case primary == nil || primary.ns.Gate == nil:
		return errors.New("primary is nil, or was not made by a constructor")
	case o.Secondary == nil || o.Secondary.ns.Gate == nil:
		return errors.New("the option Secondary is required")
	case o.Secondary.ns.Endpoint.Host() == primary.ns.Endpoint.Host():
		return fmt.Errorf("the option Secondary is the primary's own namespace, %s", primary.ns.Endpoint.Host())
	case o.Spool != nil && spool.StoreOf(o.Spool) == nil:
		return errors.New("the option Spool was not made by pairspool.Open")
	case o.BacklogQueueCount > names.MaxBacklogCount:
		return fmt.Errorf("BacklogQueueCount is %d, over the limit of %d", o.BacklogQueueCount, names.MaxBacklogCount)
	}
	if err := names.Check(names.BacklogPrefix(primary.ns.Name) + strconv.Itoa(names.MaxBacklogCount-1)); err != nil {
		return fmt.Errorf("the primary's Name cannot start a backlog queue's: %w", err)
	}
	if err := cmp.Or(
		toPaths("StandbyEntities", &o.StandbyEntities, primary),
		toPaths("OrderedEntities", &o.OrderedEntities, primary),
		toPaths("Syphon.AllowedEntities", &o.Syphon.AllowedEntities, primary),
	); err != nil {
		return err
	}
	for i, path := range o.StandbyEntities {
		if key := names.Key(path); strings.HasPrefix(key, names.Key(names.BacklogPrefix(primary.ns.Name))) || key == names.Key(names.Lease(primary.ns.Name)) {
			return fmt.Errorf("entry %d of StandbyEntities is one of the pair's own queues", i)
		}
	}
	return cmp.Or(
		notNegative("BacklogQueueCount", o.BacklogQueueCount),
		notNegative("FailoverInterval", o.FailoverInterval),
		notNegative("PingPrimaryInterval", o.PingPrimaryInterval),
		notNegative("AttemptTimeout", o.AttemptTimeout),
		notNegative("ParkAfter", o.ParkAfter),
		notNegative("MaxOpenLinks", o.MaxOpenLinks),
		o.validateOrder(),
		o.Syphon.validate(),
	)
}

// toPaths replaces a list of names, and leaves the caller's as it is.
func toPaths(field string, entities *[]string, primary *Factory) (err error) {
	paths := slices.Clone(*entities)
	for i, name := range paths {
		if paths[i], err = names.Entity(name, primary.ns.Endpoint.Host()); err != nil {
			return fmt.Errorf("entry %d of %s: %w", i, field, err)
		}
	}
	*entities = paths
	return nil
}

func notNegative[T ~int | ~int64](field string, value T) error {
	if value < 0 {
		return fmt.Errorf("%s is %v, and must not be negative", field, value)
	}
	return nil
}

const (
	// longestAttemptTimeout keeps sums of the timeout from overflowing.
	longestAttemptTimeout = 24 * time.Hour
	// defaultMaxOpenLinks has room for the entities of most services, and bounds what the others hold open.
	defaultMaxOpenLinks = 256
)

func (o *SendAvailabilityOptions) setDefaults() {
	o.BacklogQueueCount = cmp.Or(o.BacklogQueueCount, names.DefaultBacklogCount)
	o.PingPrimaryInterval = cmp.Or(o.PingPrimaryInterval, failover.DefaultProbeInterval)
	o.AttemptTimeout = min(cmp.Or(o.AttemptTimeout, links.DefaultTimeout), longestAttemptTimeout)
	o.CheckInterval = cmp.Or(o.CheckInterval, check.DefaultInterval)
	if o.EnableSyphon {
		o.MaxOpenLinks = cmp.Or(o.MaxOpenLinks, rememberedEntities)
	}
	o.MaxOpenLinks = cmp.Or(o.MaxOpenLinks, defaultMaxOpenLinks)
	o.Syphon.setDefaults()
	o.Logger = cmp.Or(o.Logger, slog.Default())
}
