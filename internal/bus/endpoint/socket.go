package endpoint

import (
	"context"
	"net"
)

// A Socket is a connection to a namespace, ready for AMQP, that can be closed without waiting on the peer.
type Socket struct {
	net.Conn
	drop   func() error       // closes it without TLS's or a WebSocket's closing handshake
	end    context.CancelFunc // of the context that it was dialled with
	detach func() bool
}

// Close cuts the connection.
func (s *Socket) Close() error {
	if s.detach() {
		s.cut()
	}
	return nil
}

func (s *Socket) cut() {
	s.end()
	_ = s.drop()
}
