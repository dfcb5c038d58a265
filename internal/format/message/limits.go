package message

import (
	"fmt"
	"time"
	"unicode/utf16"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
)

// The service's limits. They are checked here because it answers some of them with a generic
// "please retry", which would pass for an outage.
const (
	maxIDLength   = 128
	maxProperty   = 32 << 10
	maxProperties = 64 << 10

	// MaxBatchCount is the most messages that one batch may hold.
	MaxBatchCount = 4500
	// MaxSize is the largest message that any tier takes.
	MaxSize = 100 << 20
	// StandardSize is the size limit of the Basic and Standard tiers, and so the least of any.
	StandardSize = 256 << 10
)

// TooLarge returns an error that Is the SDK's ErrMessageTooLarge and gives the size and limit.
func TooLarge(what string, size, limit uint64) error {
	return fmt.Errorf("%w: %s takes %d bytes, and the limit is %d", azservicebus.ErrMessageTooLarge, what, size, limit)
}

// Check reports the first of the service's limits on fields and properties that m breaks.
func Check(m *Message) error { return check(m, systemSize(m)) }

// check counts system bytes towards the limit on all properties.
func check(m *Message, system uint64) error {
	id, _ := m.Properties.MessageID.(string)
	if err := checkID("MessageID", id); err != nil {
		return err
	}
	if session := m.Properties.GroupID; session != nil {
		if err := checkID("SessionID", *session); err != nil {
			return err
		}
	}
	if err := checkAnnotations(m.MessageAnnotations); err != nil {
		return err
	}
	const sectionOverhead = descriptorSize + 9 // a large map's constructor, size and count
	total := sectionOverhead + system
	for key, v := range m.ApplicationProperties {
		size := variableSize(len(key)) + ValueSize(v)
		if size > maxProperty {
			return TooLarge(fmt.Sprintf("property %.80q", key), size, maxProperty)
		}
		total += size
	}
	if total > maxProperties {
		return TooLarge("the whole set of properties", total, maxProperties)
	}
	return nil
}

// Measure returns the size of a decoded message, or why it cannot be sent again. It leaves the
// system properties for the service to count: earlier releases parked messages without counting them.
func Measure(m *Message) (uint64, error) {
	size, err := Size(m)
	if err != nil {
		return 0, err
	}
	return size, check(m, 0)
}

// checkAnnotations checks the annotations whose type the SDK asserts without looking.
func checkAnnotations(annotations map[any]any) error {
	if len(annotations) == 0 {
		return nil
	}
	for _, name := range [...]string{PartitionKey, "x-opt-via-partition-key"} {
		v, set := annotations[name]
		key, ok := v.(string)
		if set && !ok {
			return fmt.Errorf("annotation %s is a %T, not a string", name, v)
		}
		if err := checkID("PartitionKey", key); err != nil {
			return err
		}
	}
	v, set := annotations[ScheduledTime]
	if _, ok := v.(time.Time); set && !ok {
		return fmt.Errorf("annotation %s is a %T, not a time.Time", ScheduledTime, v)
	}
	return nil
}

// checkID counts characters as the service does, in UTF-16 units.
func checkID(field, id string) error {
	if len(id) <= maxIDLength {
		return nil
	}
	if length := len(utf16.Encode([]rune(id))); length > maxIDLength {
		return fmt.Errorf("%s has %d characters, over the limit of %d", field, length, maxIDLength)
	}
	return nil
}

// ValueSize is the encoded size of v, or for a number the most it can be.
func ValueSize(v any) uint64 {
	switch v := v.(type) {
	case nil, bool:
		return 1
	case int, int8, int16, int32, int64, uint, uint8, uint16, uint32, uint64, float32, float64, time.Time:
		return 9
	case string:
		return variableSize(len(v))
	case []byte:
		return variableSize(len(v))
	}
	encoded, _ := encodeValue(v) // a value that fails here is reported by the copier or by Size
	return uint64(len(encoded))
}

func variableSize(length int) uint64 {
	if length < 256 {
		return uint64(length) + 2
	}
	return uint64(length) + 5
}

// InBatch is the room that a message of the given size takes in a batch.
func InBatch(size uint64) uint64 { return descriptorSize + variableSize(int(size)) }
