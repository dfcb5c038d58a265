package frame

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/pairedns/pairedns/internal/format/wire"
)

// descriptorCodes holds the names that the standard allows in place of codes.
var descriptorCodes = map[string]byte{
	"amqp:open:list": CodeOpen, "amqp:begin:list": CodeBegin, "amqp:attach:list": CodeAttach,
	"amqp:flow:list": CodeFlow, "amqp:transfer:list": CodeTransfer, "amqp:disposition:list": CodeDisposition,
	"amqp:detach:list": CodeDetach, "amqp:end:list": CodeEnd, "amqp:close:list": CodeClose,
	"amqp:error:list": CodeError, "amqp:source:list": CodeSource, "amqp:target:list": CodeTarget,
	"amqp:accepted:list": CodeAccepted, "amqp:rejected:list": CodeRejected,
	"amqp:released:list": CodeReleased, "amqp:modified:list": CodeModified,
	"amqp:sasl-init:list": CodeSASLInit,

	"amqp:header:list": wire.Header, "amqp:delivery-annotations:map": wire.DeliveryAnnotations,
	"amqp:message-annotations:map": wire.MessageAnnotations, "amqp:properties:list": wire.Properties,
	"amqp:application-properties:map": wire.ApplicationProperties, "amqp:data:binary": wire.Data,
	"amqp:amqp-sequence:list": wire.Sequence, "amqp:amqp-value:*": wire.AMQPValue, "amqp:footer:map": wire.Footer,
}

// Standard splits a value that has one of the standard's descriptors, given by
// code or by name. For any other value the code is zero.
func Standard(v wire.Value) (code byte, inner wire.Value) {
	descriptor, inner, _ := v.Described()
	if n, ok := descriptor.Uint(); ok && n <= math.MaxUint8 {
		return byte(n), inner
	}
	name, _ := descriptor.Bytes()
	return descriptorCodes[string(name)], inner
}

// Fields are the elements of a list. A field that is missing, null or of
// another type reads as the zero value.
type Fields []wire.Value

// FieldsOf reads a list. Anything else has no fields.
func FieldsOf(list wire.Value) Fields {
	if !list.IsList() {
		return nil
	}
	items, _ := list.Items()
	return items
}

// CompositeOf reads a described list.
func CompositeOf(v wire.Value) (code byte, fields Fields) {
	code, inner := Standard(v)
	return code, FieldsOf(inner)
}

// At returns field i, or nil if it is missing or null.
func (f Fields) At(i int) wire.Value {
	if i >= len(f) || f[i].IsNull() {
		return nil
	}
	return f[i]
}

// Uint returns field i as a uint.
func (f Fields) Uint(i int) uint32 { return f.UintOr(i, 0) }

// UintOr returns field i as a uint, or else the fallback.
func (f Fields) UintOr(i int, fallback uint32) uint32 {
	if n, ok := f.At(i).Uint(); ok {
		return uint32(n)
	}
	return fallback
}

// Bool returns field i as a boolean.
func (f Fields) Bool(i int) bool {
	v := f.At(i)
	return len(v) == 1 && v[0] == 0x41 || len(v) == 2 && v[0] == 0x56 && v[1] == 1
}

// Pairs are the alternating keys and values of a map.
type Pairs []wire.Value

// PairsOf reads a map. Anything else has no pairs.
func PairsOf(m wire.Value) Pairs {
	if !m.IsMap() {
		return nil
	}
	items, _ := m.Items()
	return items
}

// Get returns the value under a string or symbol key, or nil if there is none.
func (p Pairs) Get(key string) wire.Value {
	for i := 0; i+1 < len(p); i += 2 {
		if k, ok := p[i].Bytes(); ok && string(k) == key {
			return p[i+1]
		}
	}
	return nil
}

// Text returns the content of a string, symbol or binary, or else "".
func Text(v wire.Value) string {
	b, _ := v.Bytes()
	return string(b)
}

// IsString reports whether v has a string's constructor.
func IsString(v wire.Value) bool { return len(v) > 0 && v[0]&^0x10 == 0xa1 }

// Integer returns the value of an integer of any width and sign.
func Integer(v wire.Value) (int64, bool) {
	switch {
	case len(v) == 2 && (v[0] == 0x51 || v[0] == 0x54 || v[0] == 0x55):
		return int64(int8(v[1])), true
	case len(v) == 3 && v[0] == 0x61:
		return int64(int16(binary.BigEndian.Uint16(v[1:]))), true
	case len(v) == 5 && v[0] == 0x71:
		return int64(int32(binary.BigEndian.Uint32(v[1:]))), true
	case len(v) == 9 && v[0] == 0x81:
		return int64(binary.BigEndian.Uint64(v[1:])), true
	}
	n, ok := v.Uint()
	return int64(n), ok && n <= math.MaxInt64
}

// TimeOf returns the value of a timestamp.
func TimeOf(v wire.Value) (time.Time, bool) {
	if len(v) != 9 || v[0] != 0x83 {
		return time.Time{}, false
	}
	return time.UnixMilli(int64(binary.BigEndian.Uint64(v[1:]))), true
}

// UUIDOf returns the value of a uuid.
func UUIDOf(v wire.Value) ([16]byte, bool) {
	if len(v) != 17 || v[0] != 0x98 {
		return [16]byte{}, false
	}
	return [16]byte(v[1:]), true
}

// Elements returns the elements of a list, or of an array of fixed-width
// values: clients use either for lock tokens and sequence numbers.
func Elements(v wire.Value) ([]wire.Value, bool) {
	if v.IsList() {
		items, err := v.Items()
		return items, err == nil
	}
	var count uint64
	switch {
	case len(v) >= 3 && v[0] == 0xe0:
		count, v = uint64(v[2]), v[3:]
	case len(v) >= 9 && v[0] == 0xf0:
		count, v = uint64(binary.BigEndian.Uint32(v[5:])), v[9:]
	default:
		return nil, false
	}
	if count == 0 {
		return nil, true
	}
	if len(v) == 0 || v[0] < 0x50 || v[0] > 0x9f {
		return nil, false
	}
	code, data, width := v[0], v[1:], 1<<(v[0]>>4-5)
	if count*uint64(width) != uint64(len(data)) {
		return nil, false
	}
	elements := make([]wire.Value, count)
	for i := range elements {
		elements[i] = append(wire.Value{code}, data[i*width:(i+1)*width]...)
	}
	return elements, true
}
