package fakebus

import (
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

// sessionWindow is so wide that link credit is all that limits a client.
const sessionWindow = 1 << 30

// A session is an AMQP session.
type session struct {
	conn    *conn
	channel uint16
	links   map[uint32]*link // the broker answers with the client's handle
	ended   bool             // by the broker; the channel is in use until the client agrees

	nextIncomingID uint32
	nextOutgoingID uint32 // counts held transfers too
	nextDeliveryID uint32
	unsettled      map[uint32]unsettled // by delivery ID

	// The client takes transfers numbered below windowEnd. One past it is held,
	// along with every frame after it, to keep their order.
	windowEnd uint32
	held      []heldFrame
}

type heldFrame struct {
	encoded    []byte
	transfer   bool
	transferID uint32
}

func (c *conn) onBegin(channel uint16, begin frame.Begin) {
	s := &session{
		conn: c, channel: channel, links: map[uint32]*link{}, unsettled: map[uint32]unsettled{},
		nextIncomingID: begin.NextOutgoingID, windowEnd: min(begin.IncomingWindow, sessionWindow),
	}
	c.sessions[channel] = s
	s.send(frame.CodeBegin, frame.Begin{RemoteChannel: channel, IncomingWindow: sessionWindow, OutgoingWindow: sessionWindow}.Fields())
}

func (s *session) onFrame(f frame.Frame) {
	if s.ended && f.Code != frame.CodeEnd {
		return
	}
	switch f.Code {
	case frame.CodeAttach:
		s.onAttach(frame.ParseAttach(f.Fields))
	case frame.CodeFlow:
		s.onFlow(frame.ParseFlow(f.Fields))
	case frame.CodeTransfer:
		s.onTransfer(frame.ParseTransfer(f.Fields), f.Payload)
	case frame.CodeDisposition:
		s.onDisposition(frame.ParseDisposition(f.Fields))
	case frame.CodeDetach:
		s.onDetach(frame.ParseDetach(f.Fields))
	case frame.CodeEnd:
		s.end(nil)
		delete(s.conn.sessions, s.channel)
	default:
		s.conn.close(fail(amqp.ErrCondIllegalState, "Performative %#x has no place in a session.", f.Code))
	}
}

func (s *session) end(f *failure) {
	if !s.ended {
		s.release()
		s.send(frame.CodeEnd, frame.Fields{f.encode()})
	}
}

func (s *session) release() {
	s.ended, s.held, s.unsettled = true, nil, nil
	for _, l := range s.links {
		l.release()
	}
}

// link returns the link with a handle, or closes the connection and returns nil.
func (s *session) link(handle uint32) *link {
	l := s.links[handle]
	if l == nil {
		s.conn.close(fail(amqp.ErrCondUnattachedHandle, "Handle %d is not attached.", handle))
	}
	return l
}

func (s *session) send(code byte, fields frame.Fields) {
	f := frame.Frame{Channel: s.channel, Code: code, Fields: fields}
	if len(s.held) == 0 {
		s.conn.send(f)
	} else {
		s.held = append(s.held, heldFrame{encoded: f.Append(nil)})
	}
}

// sendMessage sends a delivery in as many frames as it needs, and returns its ID.
func (s *session) sendMessage(t frame.Transfer, payload []byte) uint32 {
	t.DeliveryID = s.nextDeliveryID
	s.nextDeliveryID++
	for t.More = true; t.More; s.nextOutgoingID++ {
		n := min(len(payload), s.conn.maxOutFrame-frame.MaxTransferOverhead)
		t.More = n < len(payload)
		f := frame.Frame{Channel: s.channel, Code: frame.CodeTransfer, Fields: t.Fields(), Payload: payload[:n]}
		if len(s.held) == 0 && s.inWindow(s.nextOutgoingID) {
			s.conn.send(f)
		} else {
			s.held = append(s.held, heldFrame{f.Append(nil), true, s.nextOutgoingID})
		}
		payload = payload[n:]
	}
	return t.DeliveryID
}

// inWindow relies on windows being trimmed to sessionWindow, which keeps the
// comparison of wrapping numbers unambiguous.
func (s *session) inWindow(transferID uint32) bool { return int32(s.windowEnd-transferID) > 0 }

// moveWindow sends the held frames that the client now has room for.
func (s *session) moveWindow(nextID, size uint32) {
	s.windowEnd = nextID + min(size, sessionWindow)
	for len(s.held) > 0 && (!s.held[0].transfer || s.inWindow(s.held[0].transferID)) {
		s.conn.sendEncoded(s.held[0].encoded)
		s.held[0], s.held = heldFrame{}, s.held[1:]
	}
}
