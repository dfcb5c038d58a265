// Package alias knows the backlog format, in both directions. docs/backlog-format.md describes it.
package alias

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
)

const (
	pathAlias      = "x-ms-path"
	sessionAlias   = "x-ms-sessionid"
	ttlAlias       = "x-ms-timetolive"
	scheduledAlias = "x-ms-scheduledenqueuetimeutc"

	ownPrefix    = "x-pairedns-"
	expiryAlias  = ownPrefix + "absolute-expiry-time"
	createdAlias = ownPrefix + "creation-time"
	escapePrefix = ownPrefix + "app-"
	// orderedMark is an annotation, since earlier syphons dead-letter a property that they do not know.
	orderedMark = ownPrefix + "ordered"

	tick = 100 * time.Nanosecond
)

var (
	aliases            = []string{pathAlias, sessionAlias, ttlAlias, scheduledAlias, expiryAlias, createdAlias}
	reservedProperties = slices.Concat(aliases, stampedProperties)
)

// Park returns m as it lies in a backlog queue on its way to path. It does not modify m.
func Park(m *message.Message, path string) *message.Message {
	parked, fields := *m, *m.Properties
	parked.Properties = &fields
	parked.MessageAnnotations = escapeAnnotations(m.MessageAnnotations)
	parked.DeliveryAnnotations = escapeAnnotations(m.DeliveryAnnotations)

	properties := make(map[string]any, len(m.ApplicationProperties)+2)
	parked.ApplicationProperties = properties
	for key, v := range m.ApplicationProperties {
		properties[escape(key, reservedProperties)] = v
	}
	properties[pathAlias] = path
	if fields.GroupID != nil {
		properties[sessionAlias], fields.GroupID = *fields.GroupID, nil
	}
	if fields.AbsoluteExpiryTime != nil {
		properties[expiryAlias], fields.AbsoluteExpiryTime = *fields.AbsoluteExpiryTime, nil
	}
	if fields.CreationTime != nil {
		properties[createdAlias], fields.CreationTime = *fields.CreationTime, nil
	}
	if m.Header != nil && m.Header.TTL > 0 {
		parked.Header = new(*m.Header)
		properties[ttlAlias], parked.Header.TTL = int64(m.Header.TTL/tick), 0
	}
	if at, ok := parked.MessageAnnotations[message.ScheduledTime]; ok {
		properties[scheduledAlias] = at
		delete(parked.MessageAnnotations, message.ScheduledTime)
	}
	return &parked
}

// SharedKey is the [Label.Key] that [ParkInOrder] gives a message that has none. It is no sender's
// key, as it is not UTF-8.
const SharedKey = "\xff"

// ParkInOrder is [Park] for an ordered entity. It marks a message that has no key, so that the
// syphon keeps all such messages in order, as it does a session's.
func ParkInOrder(m *message.Message, path string) *message.Message {
	parked := Park(m, path)
	if message.Partition(m) == "" {
		if parked.MessageAnnotations == nil {
			parked.MessageAnnotations = map[any]any{}
		}
		parked.MessageAnnotations[orderedMark] = true
	}
	return parked
}

// KeyOf returns what [message.Partition] gave for a message before it was parked, and whether it was
// scheduled.
func KeyOf(parked *message.Message) (key string, scheduled bool) {
	key, inSession := parked.ApplicationProperties[sessionAlias].(string)
	if !inSession {
		key = message.Partition(parked)
	}
	_, scheduled = parked.ApplicationProperties[scheduledAlias]
	return key, scheduled
}

// escape moves a name of the application's out of the way of one that the format or the
// service uses.
func escape(name string, reserved []string) string {
	own := len(name) >= len(ownPrefix) && strings.EqualFold(name[:len(ownPrefix)], ownPrefix)
	if own || slices.ContainsFunc(reserved, func(r string) bool { return strings.EqualFold(r, name) }) {
		return escapePrefix + name
	}
	return name
}

func escapeAnnotations(in map[any]any) map[any]any {
	return renameAnnotations(in, func(name string) string { return escape(name, stampedAnnotations) })
}

func unescape(name string) string { return strings.TrimPrefix(name, escapePrefix) }

func renameAnnotations(in map[any]any, rename func(string) string) map[any]any {
	if len(in) == 0 {
		return nil
	}
	out := make(map[any]any, len(in))
	for key, v := range in {
		if name, ok := key.(string); ok {
			key = rename(name)
		}
		out[key] = v
	}
	return out
}

// The ways in which Restore fails, beside a wrong alias.
var (
	ErrNoPath  = errors.New("the message has no " + pathAlias)
	ErrBadPath = errors.New(pathAlias + " is not a plain queue or topic")
)

// Restore turns m, as received from a backlog queue, back into what was parked, in place, and
// returns its destination.
func Restore(m *message.Message) (path string, err error) {
	Unstamp(m)
	r := restorer{properties: m.ApplicationProperties}
	destination := take[string](&r, pathAlias)
	if session := take[string](&r, sessionAlias); session != nil {
		m.Properties.GroupID = session
	}
	if created := take[time.Time](&r, createdAlias); created != nil {
		m.Properties.CreationTime = created
	}
	m.Properties.AbsoluteExpiryTime = take[time.Time](&r, expiryAlias)
	delete(m.MessageAnnotations, orderedMark)
	m.DeliveryAnnotations = renameAnnotations(m.DeliveryAnnotations, unescape)
	m.MessageAnnotations = renameAnnotations(m.MessageAnnotations, unescape)
	if at := take[time.Time](&r, scheduledAlias); at != nil {
		message.Schedule(m, *at)
	}
	if ttl := r.takeTTL(); ttl > 0 {
		if m.Header == nil {
			m.Header = &azservicebus.AMQPAnnotatedMessageHeader{}
		}
		m.Header.TTL = ttl
	}
	m.ApplicationProperties = r.rest()

	switch {
	case r.err != nil:
		return "", r.err
	case destination == nil:
		return "", ErrNoPath
	}
	if err := names.Check(*destination); err != nil {
		return "", fmt.Errorf("%w: %w", ErrBadPath, err)
	}
	return *destination, nil
}

// A restorer takes the aliases out of a message's properties, and remembers a wrong one.
type restorer struct {
	properties map[string]any
	err        error
}

func take[T string | int64 | time.Time](r *restorer, alias string) *T {
	v, ok := r.properties[alias]
	if !ok {
		return nil
	}
	delete(r.properties, alias)
	typed, ok := v.(T)
	if !ok {
		r.err = fmt.Errorf("%s is a %T, not a %T", alias, v, typed)
		return nil
	}
	return &typed
}

func (r *restorer) takeTTL() time.Duration {
	if v, ok := r.properties[ttlAlias]; ok {
		r.properties[ttlAlias] = asTicks(v)
	}
	ticks := take[int64](r, ttlAlias)
	if ticks == nil {
		return 0
	}
	if *ticks < 0 {
		r.err = fmt.Errorf("%s is negative", ttlAlias)
		return 0
	}
	return message.FitTTL(time.Duration(min(*ticks, int64(message.MaxTTL/tick))) * tick)
}

// asTicks returns as an int64 what other SDKs write for one: JavaScript's picks the smallest
// type that holds a number, and .NET's describes a TimeSpan. Anything else is returned as it is.
func asTicks(v any) any {
	switch value := reflect.ValueOf(v); {
	case value.CanInt():
		return value.Int()
	case value.CanUint():
		return int64(min(value.Uint(), uint64(message.MaxTTL/tick)))
	case value.Kind() == reflect.Struct: // go-amqp's type for described values is internal
		descriptor, ticks := value.FieldByName("Descriptor"), value.FieldByName("Value")
		if descriptor.IsValid() && ticks.IsValid() {
			if name := descriptor.Interface(); name == "com.microsoft:timespan" || name == amqp.Symbol("com.microsoft:timespan") {
				return ticks.Interface()
			}
		}
	}
	return v
}

// rest returns the application's own properties under their own names.
func (r *restorer) rest() map[string]any {
	if len(r.properties) == 0 {
		return nil
	}
	escaped := false
	for key := range r.properties {
		switch {
		case strings.HasPrefix(key, escapePrefix):
			escaped = true
		case strings.HasPrefix(key, ownPrefix):
			r.err = fmt.Errorf("%.80q belongs to a later backlog format than this release reads", key)
		}
	}
	if !escaped {
		return r.properties
	}
	out := make(map[string]any, len(r.properties))
	for key, v := range r.properties {
		out[unescape(key)] = v
	}
	return out
}
