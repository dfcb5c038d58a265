package message

import (
	"errors"
	"fmt"
	"iter"
	"reflect"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/format/wire"
)

// A Section is one part of an encoded message.
type Section struct {
	Code  uint64
	Whole wire.Value // with its descriptor
	Value wire.Value
}

// Sections yields the sections of an encoded message, and stops after the first error.
func Sections(encoded []byte) iter.Seq2[Section, error] {
	return func(yield func(Section, error) bool) {
		for rest := encoded; len(rest) > 0; {
			var s Section
			var err error
			if s.Whole, rest, err = wire.Next(rest); err != nil {
				yield(s, err)
				return
			}
			descriptor, value, _ := s.Whole.Described()
			s.Code, _ = descriptor.Uint()
			s.Value = value
			if !yield(s, nil) {
				return
			}
		}
	}
}

// Decode reads a message so that sending it writes the same values again. go-amqp alone would
// turn symbols into strings and drop a null body. Data sections share memory with encoded.
func Decode(encoded []byte) (*Message, error) {
	m := &Message{Properties: &azservicebus.AMQPAnnotatedMessageProperties{}}
	for section, err := range Sections(encoded) {
		if err == nil {
			err = decodeSection(m, section)
		}
		if err != nil {
			return nil, err
		}
	}
	return m, nil
}

func decodeSection(m *Message, s Section) (err error) {
	const outermost = -1 // the depth of a section's map, so that its values count from zero as the copier's do
	switch s.Code {
	case wire.Header, wire.Properties:
		return decodeFields(m, s.Whole)
	case wire.DeliveryAnnotations:
		m.DeliveryAnnotations, err = decodeMap(s.Value, annotationKey, outermost)
	case wire.MessageAnnotations:
		m.MessageAnnotations, err = decodeMap(s.Value, annotationKey, outermost)
	case wire.Footer:
		m.Footer, err = decodeMap(s.Value, annotationKey, outermost)
	case wire.ApplicationProperties:
		m.ApplicationProperties, err = decodeMap(s.Value, propertyKey, outermost)
	case wire.Data:
		data, ok := s.Value.Bytes()
		if !ok && !s.Value.IsNull() {
			return errors.New("a data section is not binary")
		}
		m.Body.Data = append(m.Body.Data, data)
	case wire.Sequence:
		var items []any
		items, err = decodeList(s.Value, 0)
		m.Body.Sequence = append(m.Body.Sequence, items)
	case wire.AMQPValue:
		if m.Body.Value, err = DecodeValue(s.Value); m.Body.Value == nil {
			m.Body.Value = amqp.Null{}
		}
	default:
		return errors.New("a section is of no known kind")
	}
	return err
}

func decodeFields(m *Message, section []byte) error {
	var in amqp.Message
	if err := Unmarshal(&in, section); err != nil {
		return err
	}
	copyFields(m, &in)
	return nil
}

// DecodeValue reads one value, keeping symbols as symbols.
func DecodeValue(v wire.Value) (any, error) { return decodeValue(v, 0) }

func decodeValue(v wire.Value, depth int) (any, error) {
	switch {
	case depth > maxDepth:
		return nil, errTooDeep
	case v.IsSymbol():
		text, _ := v.Bytes()
		return amqp.Symbol(text), nil
	case v.IsList():
		return decodeList(v, depth)
	case v.IsMap():
		return decodeMap(v, func(key wire.Value) (any, error) { return mapKey(key, depth+1) }, depth)
	}
	if _, inner, ok := v.Described(); ok {
		if _, err := decodeValue(inner, depth+1); err != nil { // for its depth alone
			return nil, err
		}
	}
	var m amqp.Message
	var buffer [64]byte
	err := Unmarshal(&m, append(append(buffer[:0], 0x00, 0x53, wire.AMQPValue), v...))
	return m.Value, err
}

func decodeList(v wire.Value, depth int) ([]any, error) {
	items, err := v.Items()
	if err != nil {
		return nil, err
	}
	out := make([]any, len(items))
	for i, item := range items {
		if out[i], err = decodeValue(item, depth+1); err != nil {
			return nil, err
		}
	}
	return out, nil
}

func decodeMap[K comparable](v wire.Value, decodeKey func(wire.Value) (K, error), depth int) (map[K]any, error) {
	if v.IsNull() {
		return nil, nil
	}
	items, err := v.Items()
	if err != nil {
		return nil, err
	}
	out := make(map[K]any, len(items)/2)
	for i := 0; i+1 < len(items); i += 2 {
		key, err := decodeKey(items[i])
		if err != nil {
			return nil, err
		}
		if out[key], err = decodeValue(items[i+1], depth+1); err != nil {
			return nil, err
		}
	}
	return out, nil
}

func propertyKey(v wire.Value) (string, error) {
	text, ok := v.Bytes()
	if !ok {
		return "", errors.New("a property's name is not a string")
	}
	return string(text), nil
}

func annotationKey(v wire.Value) (any, error) {
	if text, ok := v.Bytes(); ok {
		return string(text), nil
	}
	return mapKey(v, 0)
}

func mapKey(v wire.Value, depth int) (any, error) {
	key, err := decodeValue(v, depth)
	if err == nil && key != nil && !reflect.ValueOf(key).Comparable() {
		return nil, fmt.Errorf("a map has a key of type %T", key)
	}
	return key, err
}

// Unmarshal is go-amqp's decoder, with its panics on malformed input turned into errors.
func Unmarshal(m *amqp.Message, encoded []byte) (err error) {
	defer func() {
		if recover() != nil {
			err = errors.New("the encoding is malformed")
		}
	}()
	return m.UnmarshalBinary(encoded)
}
