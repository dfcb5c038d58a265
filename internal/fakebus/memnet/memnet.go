// Package memnet provides connections that live in memory.
//
// Unlike net.Pipe, a write does not wait for the reader, as on a socket with
// room in its buffers, until [Conn.LimitUnread] takes that room away. Both wait
// on a sync.Cond, which testing/synctest counts as durably blocked.
package memnet

import (
	"bytes"
	"io"
	"math"
	"net"
	"os"
	"sync"
	"time"
)

// keptBuffer is the largest buffer that a drained stream holds on to.
const keptBuffer = 1 << 20

// Unlimited is the limit on unread bytes that a connection starts with.
const Unlimited = math.MaxInt

// Pipe returns the two ends of a connection.
func Pipe() (*Conn, *Conn) {
	a, b := newStream(), newStream()
	return &Conn{in: a, out: b}, &Conn{in: b, out: a}
}

// A stream is one direction of a connection.
type stream struct {
	mu      sync.Mutex
	changed sync.Cond
	buf     bytes.Buffer
	limit   int // on buf

	readerClosed, writerClosed  bool
	readDeadline, writeDeadline time.Time

	timer  *time.Timer
	wakeAt time.Time // when timer fires; zero if it is not running
}

func newStream() *stream {
	s := &stream{limit: Unlimited}
	s.changed.L = &s.mu
	return s
}

// update applies a change and lets those who wait look again.
func (s *stream) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	s.changed.Broadcast()
}

// wakeBy leaves a timer that fires too early alone: clients push their
// deadline back before every read, and a spare wake-up costs less than that
// many resets.
func (s *stream) wakeBy(deadline time.Time) {
	if deadline.IsZero() || !s.wakeAt.IsZero() && !s.wakeAt.After(deadline) {
		return
	}
	s.wakeAt = deadline
	if s.timer != nil {
		s.timer.Reset(time.Until(s.wakeAt))
		return
	}
	s.timer = time.AfterFunc(time.Until(s.wakeAt), func() {
		s.update(func() { s.wakeAt = time.Time{} })
	})
}

func (s *stream) stopTimer() {
	if s.timer != nil {
		s.timer.Stop()
	}
}

// A Conn is one end of a connection.
type Conn struct{ in, out *stream }

// LimitUnread makes the peer's writes wait while so many bytes are unread.
// With zero they wait whatever is read.
func (c *Conn) LimitUnread(bytes int) { c.in.update(func() { c.in.limit = bytes }) }

func (c *Conn) Read(p []byte) (int, error) {
	s := c.in
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		switch {
		case s.readerClosed:
			return 0, opError("read", net.ErrClosed)
		case passed(s.readDeadline):
			return 0, opError("read", os.ErrDeadlineExceeded)
		case s.buf.Len() > 0:
			n, err := s.buf.Read(p)
			if s.buf.Len() == 0 && s.buf.Cap() > keptBuffer {
				s.buf = bytes.Buffer{}
			}
			if s.limit != Unlimited {
				s.changed.Broadcast()
			}
			return n, err
		case s.writerClosed:
			return 0, io.EOF
		}
		s.wakeBy(s.readDeadline)
		s.changed.Wait()
	}
}

func (c *Conn) Write(p []byte) (n int, err error) {
	s := c.out
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		switch {
		case s.writerClosed:
			return n, opError("write", net.ErrClosed)
		case s.readerClosed:
			return n, opError("write", io.ErrClosedPipe)
		case passed(s.writeDeadline):
			return n, opError("write", os.ErrDeadlineExceeded)
		}
		if fits := min(len(p)-n, s.limit-s.buf.Len()); fits > 0 {
			s.buf.Write(p[n : n+fits])
			s.changed.Broadcast()
			n += fits
		}
		if n == len(p) {
			return n, nil
		}
		s.wakeBy(s.writeDeadline)
		s.changed.Wait()
	}
}

// Close lets the peer read what was written before it sees io.EOF.
func (c *Conn) Close() error {
	c.in.update(func() {
		c.in.readerClosed, c.in.buf = true, bytes.Buffer{}
		c.in.stopTimer()
	})
	c.out.update(func() {
		c.out.writerClosed = true
		c.out.stopTimer()
	})
	return nil
}

// SetDeadline sets both deadlines.
func (c *Conn) SetDeadline(t time.Time) error {
	_ = c.SetReadDeadline(t)
	return c.SetWriteDeadline(t)
}

// SetReadDeadline applies to a read that is waiting too.
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.in.update(func() { c.in.readDeadline = t })
	return nil
}

// SetWriteDeadline applies to a write that is waiting too.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.out.mu.Lock()
	defer c.out.mu.Unlock()
	c.out.writeDeadline = t
	if c.out.limit != Unlimited {
		c.out.changed.Broadcast()
	}
	return nil
}

// LocalAddr is the same for every connection.
func (*Conn) LocalAddr() net.Addr { return addr{} }

// RemoteAddr is the same for every connection.
func (*Conn) RemoteAddr() net.Addr { return addr{} }

type addr struct{}

func (addr) Network() string { return "memory" }
func (addr) String() string  { return "memory" }

func passed(deadline time.Time) bool { return !deadline.IsZero() && time.Until(deadline) <= 0 }

func opError(op string, err error) error { return &net.OpError{Op: op, Net: "memory", Err: err} }
