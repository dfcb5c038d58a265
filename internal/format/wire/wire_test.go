package wire_test

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/format/wire"
)

var samples = map[string]wire.Value{
	"null":       {0x40},
	"ubyte":      {0x50, 7},
	"short":      {0x61, 0, 1},
	"char":       {0x73, 0, 0, 0, 'x'},
	"decimal64":  {0x84, 1, 2, 3, 4, 5, 6, 7, 8},
	"decimal128": append([]byte{0x94}, make([]byte, 16)...),
	"symbol8":    {0xa3, 2, 'h', 'i'},
	"string32":   {0xb1, 0, 0, 0, 2, 'h', 'i'},
	"list8":      {0xc0, 3, 2, 0x40, 0x41},
	"map32":      {0xd1, 0, 0, 0, 6, 0, 0, 0, 2, 0x40, 0x41},
	"array8":     {0xe0, 4, 2, 0x50, 1, 2},
	"described":  {0x00, 0x53, 0x77, 0x00, 0xa3, 1, 'd', 0x43},
}

func TestNextSplitsOffExactlyOneValue(t *testing.T) {
	for name, want := range samples {
		got, rest, err := wire.Next(append(bytes.Clone(want), 0x42))
		require.NoError(t, err, name)
		assert.Equal(t, want, got, name)
		assert.Equal(t, []byte{0x42}, rest, name)
		assert.Equal(t, len(got), cap(got), "appending to %s must not overwrite the rest", name)
	}
}

func TestNextRefusesEveryTruncation(t *testing.T) {
	for name, v := range samples {
		for n := range len(v) {
			_, _, err := wire.Next(v[:n])
			assert.Error(t, err, "%s cut to %d bytes", name, n)
		}
	}
}

func TestDeepDescriptorsNeedNoStack(t *testing.T) {
	const depth = 1 << 20
	b := append(make([]byte, depth), bytes.Repeat([]byte{0x40}, depth+1)...)
	v, _, err := wire.Next(b)
	require.NoError(t, err)
	assert.Len(t, v, len(b))
}

func TestAccessorsReadTheirOwnTypesOnly(t *testing.T) {
	descriptor, inner, ok := samples["described"].Described()
	require.True(t, ok)
	code, ok := descriptor.Uint()
	assert.True(t, ok)
	assert.EqualValues(t, wire.AMQPValue, code)
	assert.Equal(t, samples["described"][3:], inner)

	for name, v := range samples {
		_, isUint := v.Uint()
		assert.Equal(t, name == "ubyte", isUint, name)
		text, isText := v.Bytes()
		assert.Equal(t, name == "symbol8" || name == "string32", isText, name)
		assert.Equal(t, isText, string(text) == "hi", name)
		assert.Equal(t, name == "symbol8", v.IsSymbol(), name)
		assert.Equal(t, name == "null", v.IsNull(), name)
		if items, err := v.Items(); name == "list8" || name == "map32" {
			assert.Equal(t, []wire.Value{{0x40}, {0x41}}, items, name)
		} else {
			assert.Error(t, err, name)
		}
	}
}

func TestItemsRefusesAWrongCount(t *testing.T) {
	for name, v := range map[string]wire.Value{
		"no count":   {0xc0, 0},
		"too high":   {0xd0, 0, 0, 0, 5, 0xff, 0xff, 0xff, 0xff, 0x40},
		"too low":    {0xc0, 3, 1, 0x40, 0x40},
		"lonely key": {0xc1, 2, 1, 0x40},
	} {
		_, err := v.Items()
		assert.Error(t, err, name)
	}
}

func FuzzScanningNeverPanics(f *testing.F) {
	for _, v := range samples {
		f.Add([]byte(v))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if v, rest, err := wire.Next(b); err == nil {
			require.Len(t, b, len(v)+len(rest))
		}
		v := wire.Value(b)
		v.Described()
		v.Uint()
		v.Bytes()
		_, _ = v.Items()
	})
}
