package message

import (
	"cmp"
	"reflect"
)

// A Bound is an entity's size limit in bytes, against which a message is weighed before any of it
// is copied. Zero, for a limit that is not known, and anything over MaxSize mean MaxSize.
type Bound uint64

// admit refuses a message whose contents alone are over the bound. What its encoding adds is left
// for the link to count.
func (b Bound) admit(m *Message) error {
	if size, limit := Weigh(m), min(cmp.Or(uint64(b), MaxSize), MaxSize); size > limit {
		return TooLarge("the message's content", size, limit)
	}
	return nil
}

// Weigh is the least that m takes on the wire. Unlike [Size] it copies nothing.
func Weigh(m *Message) uint64 {
	var s sizeCounter
	for _, data := range m.Body.Data {
		s.bytes += uint64(len(data))
	}
	for _, section := range m.Body.Sequence {
		s.add(section)
	}
	s.add(m.Body.Value)
	for key, v := range m.ApplicationProperties {
		s.bytes += uint64(len(key))
		s.add(v)
	}
	s.addAnnotations(m.DeliveryAnnotations)
	s.addAnnotations(m.Footer)
	return s.bytes + systemSize(m)
}

// systemSize is the least that the system properties of m take.
func systemSize(m *Message) uint64 {
	var s sizeCounter
	s.addAnnotations(m.MessageAnnotations)
	if p := m.Properties; p != nil {
		s.add(p.MessageID)
		s.add(p.CorrelationID)
		s.bytes += uint64(len(p.UserID))
		for _, text := range [...]*string{p.ContentEncoding, p.ContentType, p.GroupID, p.ReplyTo, p.ReplyToGroupID, p.Subject, p.To} {
			if text != nil {
				s.bytes += uint64(len(*text))
			}
		}
	}
	return s.bytes
}

// A sizeCounter adds up the least room that values take, without copying them.
type sizeCounter struct {
	bytes   uint64
	tooDeep bool // it has stopped at a value that the copier will refuse
}

func (s *sizeCounter) addAnnotations(annotations map[any]any) {
	for key, v := range annotations {
		s.add(key)
		s.add(v)
	}
}

func (s *sizeCounter) add(v any) { s.walk(reflect.ValueOf(v), 0) }

func (s *sizeCounter) walk(v reflect.Value, depth int) {
	if s.tooDeep = s.tooDeep || depth > maxDepth; s.tooDeep {
		return
	}
	switch v.Kind() {
	case reflect.Invalid:
	case reflect.Interface:
		s.walk(v.Elem(), depth)
	case reflect.Pointer:
		s.walk(v.Elem(), depth+1)
	case reflect.String:
		s.bytes += uint64(v.Len())
	case reflect.Slice:
		if v.Type().Elem().Kind() <= reflect.Float64 { // numbers, of a byte or more each
			s.bytes += uint64(v.Len())
			return
		}
		for i := range v.Len() {
			s.walk(v.Index(i), depth+1)
		}
	case reflect.Map:
		for entry := v.MapRange(); entry.Next(); {
			s.walk(entry.Key(), depth+1)
			s.walk(entry.Value(), depth+1)
		}
	default:
		s.bytes++
	}
}
