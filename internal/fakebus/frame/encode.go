package frame

import (
	"encoding/binary"
	"time"

	"github.com/pairedns/pairedns/internal/format/wire"
)

// Wherever this package takes a wire.Value, nil stands for null.

const codeNull = 0x40

// Bool encodes a boolean.
func Bool(b bool) wire.Value {
	if b {
		return wire.Value{0x41}
	}
	return wire.Value{0x42}
}

// Ubyte encodes a ubyte.
func Ubyte(n uint8) wire.Value { return wire.Value{0x50, n} }

// Ushort encodes a ushort.
func Ushort(n uint16) wire.Value { return wire.Value{0x60, byte(n >> 8), byte(n)} }

// Uint encodes a uint.
func Uint(n uint32) wire.Value { return fixed32(0x70, n) }

// Ulong encodes a ulong.
func Ulong(n uint64) wire.Value { return fixed64(0x80, n) }

// Int encodes an int.
func Int(n int32) wire.Value { return fixed32(0x71, uint32(n)) }

// Long encodes a long.
func Long(n int64) wire.Value { return fixed64(0x81, uint64(n)) }

// Timestamp encodes a time, to the millisecond.
func Timestamp(t time.Time) wire.Value { return fixed64(0x83, uint64(t.UnixMilli())) }

// UUID encodes a uuid.
func UUID(id [16]byte) wire.Value { return append(append(make([]byte, 0, 17), 0x98), id[:]...) }

// Binary encodes a binary.
func Binary(b []byte) wire.Value { return variable(0xa0, b) }

// String encodes a string.
func String(s string) wire.Value { return variable(0xa1, s) }

// Symbol encodes a symbol.
func Symbol(s string) wire.Value { return variable(0xa3, s) }

func fixed32(code byte, n uint32) wire.Value {
	return wire.Value{code, byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}
}

func fixed64(code byte, n uint64) wire.Value {
	v := make(wire.Value, 9)
	v[0] = code
	binary.BigEndian.PutUint64(v[1:], n)
	return v
}

func variable[T string | []byte](code8 byte, content T) wire.Value {
	v := make(wire.Value, 0, 5+len(content))
	if len(content) < 256 {
		return append(append(v, code8, byte(len(content))), content...)
	}
	return append(append(v, fixed32(code8|0x10, uint32(len(content)))...), content...)
}

// List encodes a list.
func List(items ...wire.Value) wire.Value { return appendCompound(nil, 0xd0, items) }

// Map encodes a map of alternating keys and values.
func Map(items ...wire.Value) wire.Value { return appendCompound(nil, 0xd1, items) }

// Array encodes elements that all share one constructor. With none, it is null.
func Array(elements ...wire.Value) wire.Value {
	if len(elements) == 0 {
		return nil
	}
	v := wire.Value{0xf0, 0, 0, 0, 0}
	v = append(binary.BigEndian.AppendUint32(v, uint32(len(elements))), elements[0][0])
	for _, e := range elements {
		v = append(v, e[1:]...)
	}
	binary.BigEndian.PutUint32(v[1:], uint32(len(v)-5))
	return v
}

// Described encodes inner under the given descriptor.
func Described(descriptor, inner wire.Value) wire.Value {
	return appendValue(appendValue([]byte{0x00}, descriptor), inner)
}

// Composite encodes a described list.
func Composite(code byte, fields ...wire.Value) wire.Value {
	return AppendComposite(nil, code, fields...)
}

// AppendComposite appends a described list, without its trailing nulls.
func AppendComposite(b []byte, code byte, fields ...wire.Value) []byte {
	for len(fields) > 0 && len(fields[len(fields)-1]) == 0 {
		fields = fields[:len(fields)-1]
	}
	if len(fields) == 0 {
		return append(b, 0x00, 0x53, code, 0x45)
	}
	return appendCompound(append(b, 0x00, 0x53, code), 0xd0, fields)
}

// AppendSection appends a message section that holds v.
func AppendSection(b []byte, code byte, v wire.Value) []byte {
	return appendValue(append(b, 0x00, 0x53, code), v)
}

// AppendMapSection appends a message section that holds a map of items.
func AppendMapSection(b []byte, code byte, items ...wire.Value) []byte {
	return appendCompound(append(b, 0x00, 0x53, code), 0xd1, items)
}

func appendValue(b []byte, v wire.Value) []byte {
	if len(v) == 0 {
		return append(b, codeNull)
	}
	return append(b, v...)
}

func appendCompound(b []byte, code32 byte, items []wire.Value) []byte {
	start := len(b)
	b = binary.BigEndian.AppendUint32(append(b, code32, 0, 0, 0, 0), uint32(len(items)))
	for _, item := range items {
		b = appendValue(b, item)
	}
	binary.BigEndian.PutUint32(b[start+1:], uint32(len(b)-start-5))
	return b
}
