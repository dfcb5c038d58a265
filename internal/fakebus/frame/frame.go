// Package frame reads and writes the frames of AMQP 1.0, as a server needs them.
package frame

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pairedns/pairedns/internal/format/wire"
)

// The headers that start a connection's two layers.
const (
	HeaderSASL = "AMQP\x03\x01\x00\x00"
	HeaderAMQP = "AMQP\x00\x01\x00\x00"
)

// KeepAlive is the empty frame.
const KeepAlive = "\x00\x00\x00\x08\x02\x00\x00\x00"

// Descriptors of performatives and of the composite types that they carry.
const (
	CodeOpen           = 0x10
	CodeBegin          = 0x11
	CodeAttach         = 0x12
	CodeFlow           = 0x13
	CodeTransfer       = wire.Transfer
	CodeDisposition    = 0x15
	CodeDetach         = 0x16
	CodeEnd            = 0x17
	CodeClose          = 0x18
	CodeError          = 0x1d
	CodeAccepted       = 0x24
	CodeRejected       = 0x25
	CodeReleased       = 0x26
	CodeModified       = 0x27
	CodeSource         = 0x28
	CodeTarget         = 0x29
	CodeSASLMechanisms = 0x40
	CodeSASLInit       = 0x41
	CodeSASLOutcome    = 0x44
)

const headerSize = 8

// A Frame aliases the bytes it was parsed from.
type Frame struct {
	Channel uint16
	Code    byte // the performative; zero for a keep-alive
	Fields  Fields
	Payload []byte
}

// Parse reads the frame that starts b and returns its size, which is zero if b
// does not hold all of it yet.
func Parse(b []byte, maxSize int) (f Frame, size int, err error) {
	if len(b) < headerSize {
		return Frame{}, 0, nil
	}
	declared, offset := int64(binary.BigEndian.Uint32(b)), 4*int64(b[4])
	switch {
	case declared > int64(maxSize):
		return Frame{}, 0, fmt.Errorf("frame of %d bytes exceeds the limit of %d", declared, maxSize)
	case offset < headerSize || offset > declared || b[5] > 1:
		return Frame{}, 0, errors.New("malformed frame header")
	case declared > int64(len(b)):
		return Frame{}, 0, nil
	}
	f.Channel = binary.BigEndian.Uint16(b[6:])
	if offset == declared {
		return f, int(declared), nil
	}
	body, payload, err := wire.Next(b[offset:declared])
	if err != nil {
		return Frame{}, 0, err
	}
	code, list := Standard(body)
	if code == 0 || !list.IsList() {
		return Frame{}, 0, errors.New("frame holds no performative")
	}
	if f.Fields, err = list.Items(); err != nil {
		return Frame{}, 0, err
	}
	f.Code, f.Payload = code, payload
	return f, int(declared), nil
}

// Append appends the frame's encoding to b.
func (f Frame) Append(b []byte) []byte {
	var frameType byte
	if f.Code >= CodeSASLMechanisms {
		frameType = 1
	}
	start := len(b)
	b = append(b, 0, 0, 0, 0, headerSize/4, frameType, byte(f.Channel>>8), byte(f.Channel))
	b = append(AppendComposite(b, f.Code, f.Fields...), f.Payload...)
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start))
	return b
}
