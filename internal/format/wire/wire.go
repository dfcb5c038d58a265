// Package wire scans encoded AMQP 1.0 values without decoding them.
//
// A decoder turns symbols into strings and refuses decimals and chars, so code
// that must carry a value unchanged works on its bytes instead. Every result
// aliases the input. Malformed input gives an error or false, never a panic.
package wire

import "errors"

// Descriptors of the transfer performative and of the sections of a message.
const (
	Transfer              = 0x14
	Header                = 0x70
	DeliveryAnnotations   = 0x71
	MessageAnnotations    = 0x72
	Properties            = 0x73
	ApplicationProperties = 0x74
	Data                  = 0x75
	Sequence              = 0x76
	AMQPValue             = 0x77
	Footer                = 0x78
)

const (
	codeDescribed  = 0x00
	codeNull       = 0x40
	codeUint0      = 0x43
	codeUlong0     = 0x44
	codeList0      = 0x45
	codeUbyte      = 0x50
	codeSmallUint  = 0x52
	codeSmallUlong = 0x53
	codeUshort     = 0x60
	codeUint       = 0x70
	codeUlong      = 0x80
	codeBinary8    = 0xa0
	codeString8    = 0xa1
	codeSymbol8    = 0xa3
	codeBinary32   = 0xb0
	codeString32   = 0xb1
	codeSymbol32   = 0xb3
	codeList8      = 0xc0
	codeMap8       = 0xc1
	codeList32     = 0xd0
	codeMap32      = 0xd1
)

var (
	errTruncated   = errors.New("wire: truncated value")
	errConstructor = errors.New("wire: invalid constructor")
	errNotCompound = errors.New("wire: not a list or a map")
	errCount       = errors.New("wire: element count does not match the content")
)

// A Value is exactly one encoded value, constructor included.
type Value []byte

// Next splits the first value off b. It checks that the value is whole, but
// not what a list, map or array holds.
func Next(b []byte) (v Value, rest []byte, err error) {
	rest = b
	// A described value is a marker and two more values. Counting the values
	// still owed handles any nesting without recursion.
	for owed := 1; owed > 0; {
		if len(rest) == 0 {
			return nil, nil, errTruncated
		}
		if rest[0] == codeDescribed {
			rest = rest[1:]
			owed++
			continue
		}
		n, err := primitiveLen(rest)
		if err != nil {
			return nil, nil, err
		}
		rest = rest[n:]
		owed--
	}
	n := len(b) - len(rest)
	return Value(b[:n:n]), rest, nil
}

// primitiveLen measures the value that starts b. The high half of a
// constructor gives the width, so the type itself need not be known.
func primitiveLen(b []byte) (int, error) {
	var n uint64
	switch category := b[0] >> 4; category {
	case 0x4:
	case 0x5, 0x6, 0x7, 0x8, 0x9:
		n = 1 << (category - 0x5)
	case 0xa, 0xb, 0xc, 0xd, 0xe, 0xf:
		width := sizeWidth(b[0])
		if len(b) <= width {
			return 0, errTruncated
		}
		n = uint64(width) + bigEndian(b[1:1+width])
	default:
		return 0, errConstructor
	}
	if n >= uint64(len(b)) {
		return 0, errTruncated
	}
	return int(n) + 1, nil
}

// sizeWidth is the width of the size and count fields after a constructor.
func sizeWidth(code byte) int {
	if code&0x10 == 0 {
		return 1
	}
	return 4
}

func bigEndian(b []byte) (n uint64) {
	for _, c := range b {
		n = n<<8 | uint64(c)
	}
	return n
}

// whole reports whether v is one value that is not described, and no more.
func (v Value) whole() bool {
	if len(v) == 0 {
		return false
	}
	n, err := primitiveLen(v)
	return err == nil && n == len(v)
}

// Described splits a described value. It reports false for any other.
func (v Value) Described() (descriptor, inner Value, ok bool) {
	if len(v) == 0 || v[0] != codeDescribed {
		return nil, nil, false
	}
	descriptor, rest, err := Next(v[1:])
	if err != nil {
		return nil, nil, false
	}
	inner, rest, err = Next(rest)
	if err != nil || len(rest) > 0 {
		return nil, nil, false
	}
	return descriptor, inner, true
}

// Items returns the elements of a list, or the alternating keys and values of
// a map. The number of a map's items is always even.
func (v Value) Items() ([]Value, error) {
	if !v.IsList() && !v.IsMap() {
		return nil, errNotCompound
	}
	if !v.whole() {
		return nil, errTruncated
	}
	if v[0] == codeList0 {
		return nil, nil
	}
	width := sizeWidth(v[0])
	if len(v) < 1+2*width {
		return nil, errTruncated
	}
	count, rest := bigEndian(v[1+width:1+2*width]), []byte(v[1+2*width:])
	if count > uint64(len(rest)) || v.IsMap() && count%2 != 0 {
		return nil, errCount
	}
	items := make([]Value, count)
	for i := range items {
		var err error
		if items[i], rest, err = Next(rest); err != nil {
			return nil, err
		}
	}
	if len(rest) > 0 {
		return nil, errCount
	}
	return items, nil
}

// IsNull reports whether v is the null value.
func (v Value) IsNull() bool { return len(v) == 1 && v[0] == codeNull }

// IsList reports whether v has a list's constructor.
func (v Value) IsList() bool {
	return len(v) > 0 && (v[0] == codeList0 || v[0] == codeList8 || v[0] == codeList32)
}

// IsMap reports whether v has a map's constructor.
func (v Value) IsMap() bool { return len(v) > 0 && (v[0] == codeMap8 || v[0] == codeMap32) }

// IsSymbol reports whether v has a symbol's constructor.
func (v Value) IsSymbol() bool { return len(v) > 0 && (v[0] == codeSymbol8 || v[0] == codeSymbol32) }

// Uint returns the value of an unsigned integer of any width.
func (v Value) Uint() (uint64, bool) {
	if !v.whole() {
		return 0, false
	}
	switch v[0] {
	case codeUint0, codeUlong0, codeUbyte, codeSmallUint, codeSmallUlong, codeUshort, codeUint, codeUlong:
		return bigEndian(v[1:]), true
	}
	return 0, false
}

// Bytes returns the content of a binary, a string or a symbol.
func (v Value) Bytes() ([]byte, bool) {
	if !v.whole() {
		return nil, false
	}
	switch v[0] {
	case codeBinary8, codeString8, codeSymbol8, codeBinary32, codeString32, codeSymbol32:
		return v[1+sizeWidth(v[0]):], true
	}
	return nil, false
}
