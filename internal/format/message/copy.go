package message

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"time"
	"unicode/utf8"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
)

// maxDepth bounds nesting: go-amqp would overflow the stack on a value that contains itself. The
// number only has to be beyond what a real message has.
const maxDepth = 64

var (
	errTooDeep = fmt.Errorf("it is nested more than %d deep", maxDepth)
	errNotUTF8 = errors.New("it is not valid UTF-8")
)

// A copier makes deep copies and remembers the first part that cannot be encoded. Left to the
// SDK, such a part looks like a lost connection.
type copier struct{ err error }

func (c *copier) fail(part string, err error) {
	if c.err == nil {
		c.err = fmt.Errorf("%s cannot be encoded: %w", part, err)
	}
}

func (c *copier) value(part string, v any) any {
	out, err := copyValue(v)
	if err != nil {
		c.fail(part, err)
	}
	return out
}

func (c *copier) text(part string, s *string) *string {
	if s != nil && !utf8.ValidString(*s) {
		c.fail(part, errNotUTF8)
	}
	return copyOf(s)
}

func (c *copier) fields(p *azservicebus.AMQPAnnotatedMessageProperties) {
	p.AbsoluteExpiryTime = copyOf(p.AbsoluteExpiryTime)
	p.ContentEncoding = c.text("ContentEncoding", p.ContentEncoding)
	p.ContentType = c.text("ContentType", p.ContentType)
	p.CorrelationID = c.value("CorrelationID", p.CorrelationID)
	p.CreationTime = copyOf(p.CreationTime)
	p.GroupID = c.text("SessionID", p.GroupID)
	p.GroupSequence = copyOf(p.GroupSequence)
	p.MessageID = c.value("MessageID", p.MessageID)
	p.ReplyTo = c.text("ReplyTo", p.ReplyTo)
	p.ReplyToGroupID = c.text("ReplyToSessionID", p.ReplyToGroupID)
	p.Subject = c.text("Subject", p.Subject)
	p.To = c.text("To", p.To)
	p.UserID = bytes.Clone(p.UserID)
}

func (c *copier) properties(in map[string]any) map[string]any {
	if in == nil {
		return nil
	}
	out := make(map[string]any, len(in))
	for key, v := range in {
		v, err := copyValue(v)
		if !utf8.ValidString(key) {
			err = errNotUTF8
		}
		if err != nil {
			c.fail(fmt.Sprintf("property %.80q", key), err)
		}
		out[key] = v
	}
	return out
}

// annotations also brings keys to one type each, string or int64, as they are on the wire.
func (c *copier) annotations(part string, in map[any]any) map[any]any {
	if in == nil {
		return nil
	}
	out := make(map[any]any, len(in))
	for key, v := range in {
		switch k := key.(type) {
		case string, int64:
		case amqp.Symbol:
			key = string(k)
		case int:
			key = int64(k)
		default:
			c.fail(part, fmt.Errorf("its key is a %T, not a string or an integer", key))
			continue
		}
		v, err := copyValue(v)
		if err != nil {
			c.fail(fmt.Sprintf("%s %.80q", part, fmt.Sprint(key)), err)
		}
		out[key] = v
	}
	return out
}

func (c *copier) body(in azservicebus.AMQPAnnotatedMessageBody) (out azservicebus.AMQPAnnotatedMessageBody) {
	hasData, hasSequence, hasValue := len(in.Data) > 0, len(in.Sequence) > 0, in.Value != nil
	if hasData && hasSequence || hasValue && (hasData || hasSequence) {
		c.fail("the body", errors.New("only one of Data, Sequence and Value may be set"))
	}
	for _, data := range in.Data {
		out.Data = append(out.Data, bytes.Clone(data))
	}
	for _, section := range in.Sequence {
		items, _ := c.value("the body", section).([]any)
		out.Sequence = append(out.Sequence, items)
	}
	if out.Value = c.value("the body", in.Value); out.Value == nil && in.Value != nil {
		out.Value = amqp.Null{}
	}
	return out
}

func copyOf[T any](p *T) *T {
	if p == nil {
		return nil
	}
	return new(*p)
}

// copyValue copies the rarer types by encoding and decoding them, which also proves that the
// syphon will be able to read them.
func copyValue(v any) (any, error) {
	switch typed := v.(type) {
	case nil, bool, int, int8, int16, int32, int64, uint, uint8, uint16, uint32, uint64,
		float32, float64, time.Time, amqp.UUID:
		return v, nil
	case string:
		if !utf8.ValidString(typed) {
			return nil, errNotUTF8
		}
		return v, nil
	case []byte:
		return bytes.Clone(typed), nil
	}
	if tooDeep(reflect.ValueOf(v), 0) {
		return nil, errTooDeep
	}
	encoded, err := encodeValue(v)
	if err != nil {
		return nil, err
	}
	return DecodeValue(encoded)
}

func tooDeep(v reflect.Value, depth int) bool {
	if depth > maxDepth {
		return true
	}
	switch v.Kind() {
	case reflect.Interface:
		return tooDeep(v.Elem(), depth)
	case reflect.Pointer:
		return tooDeep(v.Elem(), depth+1)
	case reflect.Slice, reflect.Map:
		if kind := v.Type().Elem().Kind(); kind != reflect.Interface && kind != reflect.Map {
			return false
		}
		for key, item := range v.Seq2() {
			if tooDeep(key, depth+1) || tooDeep(item, depth+1) {
				return true
			}
		}
	}
	return false
}
