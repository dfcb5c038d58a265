package fakebus

import (
	"slices"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// decode turns a message into go-amqp's form, leaving out the sections, and the
// entries of maps and lists, that go-amqp refuses.
func decode(encoded []byte) *amqp.Message {
	if m, ok := unmarshal(encoded); ok {
		return m
	}
	var kept []byte
	for {
		section, rest, err := wire.Next(encoded)
		if err != nil {
			break
		}
		kept, encoded = append(kept, salvage(section)...), rest
	}
	m, _ := unmarshal(kept)
	return m
}

// salvage returns as much of a section as decodes.
func salvage(section wire.Value) []byte {
	if decodes(section) {
		return section
	}
	switch code, inner := frame.Standard(section); code {
	case wire.Header, wire.Properties:
		fields := frame.FieldsOf(inner)
		for i := range fields {
			if !decodes(frame.Composite(code, fields[:i+1]...)) {
				fields[i] = nil
			}
		}
		return frame.Composite(code, fields...)
	case wire.DeliveryAnnotations, wire.MessageAnnotations, wire.ApplicationProperties, wire.Footer:
		var kept frame.Pairs
		for pair := range slices.Chunk(frame.PairsOf(inner), 2) {
			if decodes(frame.AppendMapSection(nil, code, pair...)) {
				kept = append(kept, pair...)
			}
		}
		return frame.AppendMapSection(nil, code, kept...)
	default:
		return nil
	}
}

func decodes(encoded []byte) bool {
	_, ok := unmarshal(encoded)
	return ok
}

// unmarshal treats a panic as a refusal, since the bytes are a client's.
func unmarshal(encoded []byte) (m *amqp.Message, ok bool) {
	defer func() { _ = recover() }()
	m = &amqp.Message{}
	return m, m.UnmarshalBinary(encoded) == nil
}
