package fakebus

import (
	"net"
	"slices"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

const (
	maxFrameSize = 64 << 10
	minFrameSize = 512 // what the standard requires every peer to take
)

type connState int

const (
	awaitingHeader connState = iota
	awaitingSASL
	awaitingOpen
	opened
	deaf // frozen or closing: input is discarded
)

// A conn is the broker's end of an AMQP connection.
type conn struct {
	ns       *Namespace
	net      net.Conn
	outbox   *outbox
	state    connState
	claims   claims
	sessions map[uint16]*session // the broker answers on the client's channel number

	recording *Transcript // nil unless it is being recorded

	openedAt    time.Time
	handles     int // links that are not detached
	entityLinks int // those of them that are attached, and not to $cbs
	hadLink     bool
	hadToken    bool
	alarm       alarm

	maxOutFrame int
	out         []byte // written since the mutex was taken
	hangUp      bool
	unsent      bool // listed in ns.unsent
}

// accept serves a new connection, or closes it and reports false. It takes the
// mutex. The connection's Close must not block.
func (ns *Namespace) accept(nc net.Conn) bool {
	ns.lock()
	defer ns.unlock()
	ns.countsOf("").Dials++
	fault := ns.dialFault()
	if ns.closed || fault != nil && fault.Refuse {
		_ = nc.Close()
		return false
	}
	c := &conn{ns: ns, net: nc, outbox: newOutbox(&ns.pace), claims: claims{}, sessions: map[uint16]*session{}}
	ns.conns[c] = struct{}{}
	c.limitUnread(ns.network.buffer())
	c.startRecording()
	if fault != nil {
		c.freeze()
	}
	ns.workers.Go(c.read)
	ns.workers.Go(func() { c.outbox.run(nc) })
	return true
}

// read runs without the mutex, until the connection closes.
func (c *conn) read() {
	buf, filled := make([]byte, 4<<10), 0
	for {
		n, err := c.ns.pace.read(c.net, buf[filled:])
		filled += n

		c.ns.lock()
		used := c.consume(buf[:filled])
		if err != nil {
			c.drop()
		}
		c.ns.unlock()
		if err != nil {
			return
		}

		rest := buf[used:filled]
		if filled == len(buf) && len(buf) < 2*maxFrameSize {
			buf = make([]byte, 2*len(buf))
		}
		filled = copy(buf, rest)
	}
}

// consume acts on the whole frames in b, and returns the bytes it is done with.
func (c *conn) consume(b []byte) (used int) {
	for c.state != deaf {
		if c.state == awaitingHeader {
			if len(b)-used < len(frame.HeaderAMQP) {
				return used
			}
			c.onHeader(string(b[used:][:len(frame.HeaderAMQP)]))
			used += len(frame.HeaderAMQP)
			continue
		}
		f, size, err := frame.Parse(b[used:], maxFrameSize)
		switch {
		case err != nil:
			c.close(fail(amqp.ErrCondFramingError, "%v", err))
		case size == 0:
			return used
		default:
			c.record(b[used:][:size])
			c.onFrame(f)
			used += size
		}
	}
	return len(b)
}

func (c *conn) onFrame(f frame.Frame) {
	switch s := c.sessions[f.Channel]; {
	case f.Code == 0:
	case c.state == awaitingSASL && f.Code == frame.CodeSASLInit:
		c.onSASLInit(f.Fields)
	case c.state == awaitingOpen && f.Code == frame.CodeOpen:
		c.onOpen(frame.ParseOpen(f.Fields))
	case c.state != opened || f.Code == frame.CodeClose:
		c.close(nil)
	case s != nil:
		s.onFrame(f)
	case f.Code == frame.CodeBegin:
		c.onBegin(f.Channel, frame.ParseBegin(f.Fields))
	case f.Code == frame.CodeEnd:
		// go-amqp ends a session whose begin was cancelled before it was written.
	default:
		c.close(fail(amqp.ErrCondIllegalState, "Channel %d has no session.", f.Channel))
	}
}

func (c *conn) send(f frame.Frame) {
	const usualFields = 128
	c.out = f.Append(withRoom(c.out, usualFields+len(f.Payload)))
	c.markUnsent()
}

// withRoom doubles a buffer that cannot take n more bytes. append adds only a quarter to a large one,
// and its copies would be a third of all that a drain's benchmark allocates.
func withRoom(b []byte, n int) []byte {
	if cap(b)-len(b) >= n {
		return b
	}
	return slices.Grow(b, len(b)+n)
}

func (c *conn) sendEncoded(b []byte) {
	c.out = append(c.out, b...)
	c.markUnsent()
}

func (c *conn) markUnsent() {
	if !c.unsent {
		c.unsent = true
		c.ns.unsent = append(c.ns.unsent, c)
	}
}

func (c *conn) flush() {
	c.unsent = false
	c.out = c.outbox.post(pendingWrite{data: c.out, due: c.ns.now.Add(c.ns.latency - c.ns.options.ClockAhead), hangUp: c.hangUp})
}

// close ends the connection politely, after all that was sent before.
func (c *conn) close(f *failure) {
	if c.state == opened {
		c.send(frame.Frame{Code: frame.CodeClose, Fields: frame.Fields{f.encode()}})
	}
	c.hangUp = true
	c.markUnsent()
	c.stopListening()
}

// freeze leaves the connection open and useless. Nobody has given up its
// session locks, so they last until they run out.
func (c *conn) freeze() {
	for l := range c.links() {
		l.group = nil
	}
	c.stopListening()
	c.outbox.stop()
}

func (c *conn) drop() {
	c.freeze()
	_ = c.net.Close()
	delete(c.ns.conns, c)
}

func (c *conn) stopListening() {
	c.state = deaf
	for _, s := range c.sessions {
		s.release()
	}
	clear(c.sessions)
	c.ns.clock.cancel(&c.alarm)
}
