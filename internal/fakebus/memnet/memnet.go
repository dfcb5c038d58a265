// Package memnet provides connections that live in memory.
//
// Unlike net.Pipe, a write never waits for the reader, as on a socket with
// room in its buffers. A read waits on a sync.Cond, which testing/synctest
// counts as durably blocked.
package memnet

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// keptBuffer is the largest buffer that a drained stream holds on to.
const keptBuffer = 1 << 20

// Pipe returns the two ends of a connection.
func Pipe() (net.Conn, net.Conn) {
	a, b := newStream(), newStream()
	return &conn{in: a, out: b}, &conn{in: b, out: a}
}

// A stream is one direction of a connection.
type stream struct {
	mu      sync.Mutex
	changed sync.Cond
	buf     bytes.Buffer

	readerClosed, writerClosed  bool
	readDeadline, writeDeadline time.Time

	timer  *time.Timer
	wakeAt time.Time // when timer fires; zero if it is not running
}

func newStream() *stream {
	s := &stream{}
	s.changed.L = &s.mu
	return s
}

// update applies a change and lets waiting readers look again.
func (s *stream) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	s.changed.Broadcast()
}

// wakeByDeadline leaves a timer that fires too early alone: clients push their
// deadline back before every read, and a spare wake-up costs less than that
// many resets.
func (s *stream) wakeByDeadline() {
	if s.readDeadline.IsZero() || !s.wakeAt.IsZero() && !s.wakeAt.After(s.readDeadline) {
		return
	}
	s.wakeAt = s.readDeadline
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

type conn struct{ in, out *stream }

func (c *conn) Read(p []byte) (int, error) {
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
			return n, err
		case s.writerClosed:
			return 0, io.EOF
		}
		s.wakeByDeadline()
		s.changed.Wait()
	}
}

func (c *conn) Write(p []byte) (int, error) {
	s := c.out
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.writerClosed:
		return 0, opError("write", net.ErrClosed)
	case s.readerClosed:
		return 0, opError("write", io.ErrClosedPipe)
	case passed(s.writeDeadline):
		return 0, opError("write", os.ErrDeadlineExceeded)
	}
	s.changed.Broadcast()
	return s.buf.Write(p)
}

// Close lets the peer read what was written before it sees io.EOF.
func (c *conn) Close() error {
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

func (c *conn) SetDeadline(t time.Time) error {
	_ = c.SetReadDeadline(t)
	return c.SetWriteDeadline(t)
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.in.update(func() { c.in.readDeadline = t })
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.out.mu.Lock()
	defer c.out.mu.Unlock()
	c.out.writeDeadline = t
	return nil
}

func (*conn) LocalAddr() net.Addr  { return addr{} }
func (*conn) RemoteAddr() net.Addr { return addr{} }

type addr struct{}

func (addr) Network() string { return "memory" }
func (addr) String() string  { return "memory" }

func passed(deadline time.Time) bool { return !deadline.IsZero() && time.Until(deadline) <= 0 }

func opError(op string, err error) error { return &net.OpError{Op: op, Net: "memory", Err: err} }
