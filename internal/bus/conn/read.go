package conn

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/format/wire"
)

// A payloadWrapper wraps the payload of every incoming transfer frame in a data section, so that
// go-amqp hands messages over as bytes. Left to decode them, it would close the link on the first
// that it cannot read (one with a decimal, say), without the lock token needed to move it aside.
type payloadWrapper struct {
	net.Conn
	traffic *traffic
	in      *bufio.Reader
	frame   []byte // reused
	pending []byte // what is left to hand over of frame
}

const (
	frameHeaderSize   = 8
	maxFrameSize      = 64 << 10 // go-amqp's default
	sectionHeaderSize = 8        // a descriptor, and a binary's constructor and length
)

func newPayloadWrapper(conn net.Conn, t *traffic) *payloadWrapper {
	return &payloadWrapper{Conn: conn, traffic: t, in: bufio.NewReaderSize(conn, maxFrameSize), frame: make([]byte, maxFrameSize+sectionHeaderSize)}
}

func (c *payloadWrapper) Read(p []byte) (n int, err error) {
	if len(c.pending) == 0 {
		if c.pending, err = c.next(); err != nil {
			return 0, err
		}
	}
	n = copy(p, c.pending)
	c.pending = c.pending[n:]
	return n, nil
}

// next reads a protocol header or a frame.
func (c *payloadWrapper) next() ([]byte, error) {
	header := c.frame[:frameHeaderSize]
	if _, err := io.ReadFull(c.in, header); err != nil {
		return nil, err
	}
	if bytes.HasPrefix(header, []byte("AMQP")) {
		c.traffic.mark(&c.traffic.heard)
		return header, nil
	}
	size, bodyAt := binary.BigEndian.Uint32(header), 4*uint32(header[4])
	if size > maxFrameSize || bodyAt < frameHeaderSize || bodyAt > size {
		return nil, fmt.Errorf("malformed AMQP frame of %d bytes", size)
	}
	frame := c.frame[:size]
	for rest := frame[frameHeaderSize:]; len(rest) > 0; { // a heartbeat has nothing more
		n, err := c.in.Read(rest)
		if err != nil {
			return nil, err
		}
		c.traffic.mark(&c.traffic.heard)
		rest = rest[n:]
	}
	performative, payload, _ := wire.Next(frame[bodyAt:]) // go-amqp reports what does not parse
	descriptor, _, _ := performative.Described()
	if code, _ := descriptor.Uint(); code != wire.Transfer || len(payload) == 0 {
		return frame, nil
	}
	at := len(frame) - len(payload)
	frame = c.frame[:size+sectionHeaderSize]
	copy(frame[at+sectionHeaderSize:], payload)
	copy(frame[at:], []byte{0x00, 0x53, wire.Data, 0xb0})
	binary.BigEndian.PutUint32(frame[at+4:], uint32(len(payload)))
	binary.BigEndian.PutUint32(frame, size+sectionHeaderSize)
	return frame, nil
}

// unwrapPayload takes from m the message as the service encoded it, which came in a section a frame.
func unwrapPayload(m *amqp.Message) []byte {
	sections := m.Data
	m.Data = nil
	if len(sections) == 1 {
		return sections[0]
	}
	return bytes.Join(sections, nil)
}
