package endpoint

import (
	"context"
	"encoding/binary"
	"net"
	"sync/atomic"
	"time"
)

// A Socket is a connection to a namespace, ready for AMQP. The library dials for the SDK because
// the SDK can neither tell a slow connection from a silent one nor close one without waiting on it.
type Socket struct {
	net.Conn
	drop   func() error       // closes it without TLS's or a WebSocket's farewell, which wait on the peer
	end    context.CancelFunc // of the context that it was dialled with
	detach func() bool
	born   time.Time
	closed atomic.Bool

	frames                    frameScanner
	heard, answered, squeezed moment
}

// A moment is when something last happened, in nanoseconds since a socket was born, plus one.
type moment struct{ atomic.Int64 }

func (s *Socket) mark(m *moment) { m.Store(int64(time.Since(s.born)) + 1) }

func (s *Socket) when(m *moment) time.Time {
	if at := m.Load(); at > 0 {
		return s.born.Add(time.Duration(at - 1))
	}
	return time.Time{}
}

func (s *Socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 {
		if s.mark(&s.heard); s.frames.scan(p[:n]) {
			s.mark(&s.answered)
		}
	}
	if err != nil { // go-amqp never reads again after an error
		s.closed.Store(true)
	}
	return n, err
}

// Close cuts the connection without waiting for the peer.
func (s *Socket) Close() error {
	if s.detach() {
		s.cut()
	}
	return nil
}

func (s *Socket) cut() {
	s.closed.Store(true)
	s.end()
	_ = s.drop()
}

// Closed reports whether the connection has ended, from either side.
func (s *Socket) Closed() bool { return s.closed.Load() }

// Quiet tells how long ago the peer last sent anything, and whether it ever has.
func (s *Socket) Quiet() (since time.Duration, ever bool) {
	heard := s.heard.Load()
	return time.Since(s.born) - time.Duration(heard), heard > 0
}

// Answered is when the peer last took a step in opening or closing the connection, a session or
// a link. Heartbeats and the traffic of open links do not count. It is zero before the first.
func (s *Socket) Answered() time.Time { return s.when(&s.answered) }

// Squeezed is when a write of [Socket.Coalesce] last got through after waiting for room, which
// shows a connection that is slow and not dead. It is zero if none has had to wait.
func (s *Socket) Squeezed() time.Time { return s.when(&s.squeezed) }

// A frameScanner follows the boundaries of incoming AMQP frames.
type frameScanner struct {
	head [frameHeader + 3]byte // with the descriptor of the performative
	have int
	skip int
}

const frameHeader = 8

// scan takes the next bytes, and reports whether they show a step that [Socket.Answered] counts.
func (f *frameScanner) scan(p []byte) (step bool) {
	const flow, transfer, disposition = 0x13, 0x14, 0x15
	for len(p) > 0 {
		if f.skip > 0 {
			n := min(f.skip, len(p))
			f.skip, p = f.skip-n, p[n:]
			continue
		}
		f.head[f.have], f.have, p = p[0], f.have+1, p[1:]
		size := int(binary.BigEndian.Uint32(f.head[:]))
		switch {
		case f.have == frameHeader && string(f.head[:4]) == "AMQP": // the protocol's own header
			f.have, step = 0, true
		case f.have == frameHeader && size <= frameHeader: // a heartbeat
			f.have = 0
		case f.have == len(f.head):
			code, compact := f.head[frameHeader+2], f.head[frameHeader+1] == 0x53
			f.have, f.skip = 0, size-len(f.head)
			step = step || compact && code != flow && code != transfer && code != disposition
		}
	}
	return step
}
