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

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/spool"
)

// FactoryOptions are the optional settings of a [Factory].
type FactoryOptions struct {
	// Name, for a primary, starts the names of its backlog queues, so every process of a pair
	// must agree on it. Defaults to the host's first label, in lower case.
	Name string

	// Client's TLS, WebSocket and CustomEndpoint settings are honoured on every AMQP connection.
	// Its RetryOptions apply to [Factory.Client] alone. Defaults to the SDK's defaults.
	Client *azservicebus.ClientOptions

	// Admin is for the management client, which provisions and measures backlog queues.
	// Defaults to the SDK's defaults, with Client's TLSConfig.
	Admin *admin.ClientOptions
}

// SendAvailabilityOptions are the settings of a pair.
type SendAvailabilityOptions struct {
	// Secondary holds the backlog queues. It is required.
	Secondary *Factory

	// BacklogQueueCount is how many backlog queues to use, up to 1,000. A syphon must be given no
	// fewer than any sender. Defaults to 10.
	BacklogQueueCount int

	// StandbyEntities are the queues and topics that also exist on the secondary, named as for
	// [Sender.Send]. A send to one that would be parked goes there instead, unchanged, and is parked
	// only if the standby does not take it. The syphon never touches a standby, so receivers must
	// read both namespaces.
	//
	// Each standby is compared with the primary's entity right after pairing and about every
	// CheckInterval, and one that would drop a message is not used. That takes the Manage right on
	// both namespaces. Without it, keeping the two alike is up to you. Defaults to none.
	StandbyEntities []string

	// OrderedEntities are the queues and topics that keep their order through an outage, named as for
	// [Sender.Send]. While a SessionID, or else a PartitionKey, has messages parked, its new ones are
	// parked behind them; messages with neither count as one key. Where order cannot be kept the send
	// goes on, and there is an [EventOrderLost]. docs/order.md gives the promise and its limits.
	//
	// It takes the Listen right on the secondary. Give every process the same list, the syphon's too,
	// and the same BacklogQueueCount. An entity cannot also have a standby. Defaults to none.
	OrderedEntities []string

	// Spool, from pairspool.Open, takes the messages that neither namespace does, and forwards them
	// when one is back. A send with a deadline then gives the primary half of its time at most, as
	// if that were ParkAfter. A credential that has given a token and now gives none counts as an
	// outage. The pair closes the spool. Defaults to none.
	Spool Spool

	// FailoverInterval is how long an entity may fail, with no success, before it fails over.
	// Defaults to zero, which fails over at the first qualifying failure.
	FailoverInterval time.Duration

	// PingPrimaryInterval is how often a failed-over entity is probed. Defaults to 1 minute.
	PingPrimaryInterval time.Duration

	// AttemptTimeout is how long one try on either namespace waits for a link, and then for an
	// answer. Defaults to 10 seconds.
	AttemptTimeout time.Duration

	// ParkAfter parks a send that the primary has not accepted within this time, throttling
	// included, though the entity has not failed over. If the primary answers that the entity is
	// disabled or full, or has been deleted, the send is parked at once.
	// No send then fails while either namespace is up, but one may arrive twice.
	// Defaults to zero, which is off.
	ParkAfter time.Duration

	// ProbeWithoutPings probes a failed-over entity by attaching a link. Once one attaches, the
	// next real message is the trial, and is parked if it fails. Defaults to false, which pings.
	ProbeWithoutPings bool

	// SkipProvisioning takes the backlog queues to exist, so that pairing needs no Manage right,
	// and does no I/O except for OrderedEntities. Defaults to false.
	SkipProvisioning bool

	// CheckInterval is about how often [Sender.Check] runs by itself, from two minutes after pairing,
	// and each minute while the backlog cannot be reached. These runs read settings only every fourth
	// interval, and with SkipProvisioning only once a call of Check has been allowed to. A negative
	// value turns them off, and standbys are then compared only until they are found to match.
	// Defaults to 15 minutes.
	CheckInterval time.Duration

	// MaxOpenLinks is how many entities keep a link open on the primary. Beyond it the least
	// recently used is closed, and its next send waits for a new one. Defaults to 256, or to 4,096
	// with EnableSyphon: a syphon takes every sender's entities in turn, a few messages at a time.
	MaxOpenLinks int

	// EnableSyphon carries parked messages home. At least one process must, and any number may.
	// Defaults to false.
	EnableSyphon bool

	// Syphon tunes the syphon, if it is enabled.
	Syphon SyphonOptions

	// OnEvent is called for each [Event], in order, on a goroutine of its own. If it is slow,
	// events are queued and then dropped; if it panics, that is logged. Defaults to none.
	OnEvent func(Event)

	// Hooks see every message, for metrics and traces. Defaults to none.
	Hooks Hooks

	// Logger gets a line at each change of state. Defaults to [slog.Default].
	Logger *slog.Logger
}

// validate also turns the names of entities into their plain paths.
func (o *SendAvailabilityOptions) validate(primary *Factory) error {
	switch {
	case primary == nil || primary.gate == nil:
		return errors.New("primary is nil, or was not made by a constructor")
	case o.Secondary == nil || o.Secondary.gate == nil:
		return errors.New("the option Secondary is required")
	case o.Secondary.endpoint.Host() == primary.endpoint.Host():
		return fmt.Errorf("the option Secondary is the primary's own namespace, %s", primary.endpoint.Host())
	case o.Spool != nil && spool.StoreOf(o.Spool) == nil:
		return errors.New("the option Spool was not made by pairspool.Open")
	case o.BacklogQueueCount > names.MaxBacklogCount:
		return fmt.Errorf("BacklogQueueCount is %d, over the limit of %d", o.BacklogQueueCount, names.MaxBacklogCount)
	}
	if err := names.Check(names.BacklogPrefix(primary.name) + strconv.Itoa(names.MaxBacklogCount-1)); err != nil {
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
		if key := names.Key(path); strings.HasPrefix(key, names.Key(names.BacklogPrefix(primary.name))) || key == names.Key(names.Lease(primary.name)) {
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
		if paths[i], err = names.Entity(name, primary.endpoint.Host()); err != nil {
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

func (o *SendAvailabilityOptions) setDefaults() {
	o.BacklogQueueCount = cmp.Or(o.BacklogQueueCount, names.DefaultBacklogCount)
	o.PingPrimaryInterval = cmp.Or(o.PingPrimaryInterval, failover.DefaultProbeInterval)
	o.AttemptTimeout = min(cmp.Or(o.AttemptTimeout, links.DefaultTimeout), 24*time.Hour) // so that sums of it do not overflow
	o.CheckInterval = cmp.Or(o.CheckInterval, defaultCheckInterval)
	if o.EnableSyphon {
		o.MaxOpenLinks = cmp.Or(o.MaxOpenLinks, rememberedEntities)
	}
	o.MaxOpenLinks = cmp.Or(o.MaxOpenLinks, 256)
	o.Syphon.setDefaults()
	o.Logger = cmp.Or(o.Logger, slog.Default())
}
