package frame_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

var transfer = frame.Frame{
	Channel: 3, Code: frame.CodeTransfer, Payload: []byte("payload"),
	Fields: frame.Transfer{Handle: 1, DeliveryID: 2, Tag: make([]byte, 32), More: true}.Fields(),
}

func TestFrameIsParsedOnlyOnceItIsWhole(t *testing.T) {
	encoded := transfer.Append(nil)
	assert.LessOrEqual(t, len(encoded)-len(transfer.Payload), frame.MaxTransferOverhead)
	for n := range len(encoded) {
		_, size, err := frame.Parse(encoded[:n], 512)
		require.NoError(t, err)
		require.Zero(t, size)
	}
	got, size, err := frame.Parse(append(encoded, frame.KeepAlive...), 512)
	require.NoError(t, err)
	assert.Equal(t, len(encoded), size)
	assert.Equal(t, transfer, got)
}

func TestDescriptorMayBeAName(t *testing.T) {
	code, fields := frame.CompositeOf(frame.Described(frame.Symbol("amqp:modified:list"), frame.List(nil, wire.Value{0x56, 1})))
	assert.EqualValues(t, frame.CodeModified, code)
	assert.True(t, fields.Bool(1))
}

func TestMalformedFramesAreRefused(t *testing.T) {
	for name, encoded := range map[string]string{
		"too large":           "\x00\x00\x02\x01\x02\x00\x00\x00",
		"shorter than header": "\x00\x00\x00\x04\x02\x00\x00\x00",
		"offset in header":    "\x00\x00\x00\x08\x01\x00\x00\x00",
		"no performative":     "\x00\x00\x00\x09\x02\x00\x00\x00\x45",
	} {
		_, _, err := frame.Parse([]byte(encoded), 512)
		assert.Error(t, err, name)
	}
}

func TestElementsReadsListsAndArraysAlike(t *testing.T) {
	for _, v := range []wire.Value{
		frame.List(frame.Long(-1), frame.Uint(2)), frame.Array(frame.Long(-1), frame.Long(2)), {0xe0, 4, 2, 0x55, 0xff, 2},
	} {
		elements, ok := frame.Elements(v)
		require.True(t, ok)
		var got []int64
		for _, e := range elements {
			n, _ := frame.Integer(e)
			got = append(got, n)
		}
		assert.Equal(t, []int64{-1, 2}, got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(frame.KeepAlive))
	f.Add(transfer.Append(nil))
	f.Add(frame.Frame{Code: frame.CodeAttach, Fields: frame.Attach{
		Source: frame.FilteredSource("q", "filter", frame.Array(frame.Long(1))), Target: frame.Array(frame.UUID([16]byte{})),
	}.Fields()}.Append(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		parsed, size, err := frame.Parse(b, 1<<16)
		if err != nil || parsed.Code == 0 {
			return
		}
		require.LessOrEqual(t, size, len(b))
		again, _, err := frame.Parse(parsed.Append(nil), 1<<17)
		require.NoError(t, err)
		require.Equal(t, parsed, again)

		frame.ParseOpen(parsed.Fields)
		frame.ParseBegin(parsed.Fields)
		frame.ParseAttach(parsed.Fields)
		frame.ParseFlow(parsed.Fields)
		frame.ParseTransfer(parsed.Fields)
		frame.ParseDisposition(parsed.Fields)
		frame.ParseDetach(parsed.Fields)
		for _, v := range parsed.Fields {
			frame.Address(v)
			frame.Filters(v).Get("filter")
			frame.Elements(v)
			frame.Integer(v)
		}
	})
}
