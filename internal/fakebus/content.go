package fakebus

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

const pingContentType = "application/vnd.ms-servicebus-ping"

// Positions in the header section.
const (
	headerDurable = iota
	headerPriority
	headerTTL
)

// Positions in the properties section.
const (
	propMessageID      = 0
	propReplyTo        = 4
	propCorrelationID  = 5
	propContentType    = 6
	propAbsoluteExpiry = 8
	propCreationTime   = 9
	propGroupID        = 10
	propReplyToGroupID = 12
	propCount          = 13
)

// content is a message as its sender encoded it. It is never decoded, so that
// every AMQP type survives. Its slices may alias raw, and a topic's
// subscriptions share it.
type content struct {
	raw []byte

	// What the leading sections hold; nil if absent.
	header, deliveryAnnotations, annotations, properties, applicationProperties wire.Value
	// The body sections and the footer.
	tail []byte

	// Fields that the broker acts on; nil if absent.
	id, sessionID, replyToSessionID, partitionKey wire.Value

	ttl         time.Duration // forever if absent
	scheduledAt time.Time
	ping        bool
	hops        int // how often it has been forwarded
}

// inherit takes over the TimeToLive and the scheduled time of a batch's envelope.
func (c *content) inherit(envelope *content) {
	if envelope.ttl != forever {
		c.ttl = envelope.ttl
	}
	if !envelope.scheduledAt.IsZero() {
		c.scheduledAt = envelope.scheduledAt
	}
}

// parseContent keeps raw.
func parseContent(raw []byte) (*content, error) {
	if len(raw) == 0 {
		return nil, errors.New("the message is empty")
	}
	c := &content{raw: raw, ttl: forever}
	for rest := raw; len(rest) > 0; {
		section, next, err := wire.Next(rest)
		if err != nil {
			return nil, err
		}
		code, inner := frame.Standard(section)
		outOfPlace := c.tail != nil && code < wire.Data
		if outOfPlace && code == wire.DeliveryAnnotations { // where Microsoft's Python SDK writes them
			c.tail, outOfPlace = slices.Concat(c.tail[:len(c.tail)-len(rest)], next), false
		}
		switch {
		case code < wire.Header || code > wire.Footer:
			return nil, errors.New("the message holds something that is not a section")
		case code >= wire.Data:
			if c.tail == nil {
				c.tail = rest
			}
		case outOfPlace:
			return nil, fmt.Errorf("section %#x follows the body", code)
		case !inner.IsNull():
			if err := c.readSection(code, inner); err != nil {
				return nil, fmt.Errorf("section %#x: %w", code, err)
			}
		}
		rest = next
	}
	return c, nil
}

func (c *content) readSection(code byte, inner wire.Value) error {
	items, err := inner.Items()
	if err != nil {
		return err
	}
	if inner.IsList() != (code == wire.Header || code == wire.Properties) {
		return errors.New("a list in place of a map, or the reverse")
	}
	switch fields, pairs := frame.Fields(items), frame.Pairs(items); code {
	case wire.Header:
		c.header = inner
		if fields.At(headerTTL) != nil {
			c.ttl = time.Duration(fields.Uint(headerTTL)) * time.Millisecond
		}
	case wire.DeliveryAnnotations:
		c.deliveryAnnotations = inner
	case wire.MessageAnnotations:
		c.annotations = inner
		c.scheduledAt, _ = frame.TimeOf(pairs.Get("x-opt-scheduled-enqueue-time"))
		if key := pairs.Get("x-opt-partition-key"); !key.IsNull() {
			c.partitionKey = key
		}
	case wire.Properties:
		c.properties = inner
		c.id, c.sessionID = fields.At(propMessageID), fields.At(propGroupID)
		c.replyToSessionID = fields.At(propReplyToGroupID)
		contentType, _ := fields.At(propContentType).Bytes()
		c.ping = string(contentType) == pingContentType
	case wire.ApplicationProperties:
		c.applicationProperties = inner
	}
	return nil
}

// body returns what the body sections of one kind hold.
func (c *content) body(kind byte) []wire.Value {
	var values []wire.Value
	for rest := c.tail; len(rest) > 0; {
		var section wire.Value
		section, rest, _ = wire.Next(rest) // parseContent has checked it
		if code, inner := frame.Standard(section); code == kind {
			values = append(values, inner)
		}
	}
	return values
}

// parseEnclosed parses messages that travel inside another, as binaries.
func parseEnclosed(binaries []wire.Value) ([]*content, error) {
	if len(binaries) == 0 {
		return nil, errors.New("no message is enclosed")
	}
	messages := make([]*content, len(binaries))
	for i, binary := range binaries {
		raw, _ := binary.Bytes()
		var err error
		if messages[i], err = parseContent(raw); err != nil {
			return nil, fmt.Errorf("enclosed message %d: %w", i, err)
		}
	}
	return messages, nil
}
