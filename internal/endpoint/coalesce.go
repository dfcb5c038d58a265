package endpoint

import (
	"net"
	"runtime"
	"sync"
	"time"
)

const (
	// maxPending is how much may wait for the socket before Write blocks.
	maxPending = 256 << 10
	// writeTimeout is go-amqp's own.
	writeTimeout = 30 * time.Second
)

// Coalesce returns a connection that writes to s in the background, as many frames at a time as
// have gathered. go-amqp makes a system call for each frame while it holds a link's send lock,
// which bounds a link's throughput. What is still pending at Close is dropped.
func (s *Socket) Coalesce() net.Conn {
	c := &coalescer{Socket: s, flushed: make(chan struct{})}
	c.changed.L = &c.mu
	go c.flush()
	return c
}

type coalescer struct {
	*Socket
	flushed chan struct{}

	mu      sync.Mutex
	changed sync.Cond
	pending []byte
	err     error
}

func (c *coalescer) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.pending) >= maxPending && c.err == nil {
		c.changed.Wait()
	}
	if c.err != nil {
		return 0, c.err
	}
	c.pending = append(c.pending, p...)
	c.changed.Broadcast()
	return len(p), nil
}

// SetWriteDeadline does nothing, as flush sets the deadline of each real write.
func (*coalescer) SetWriteDeadline(time.Time) error { return nil }

func (c *coalescer) Close() error {
	c.stop(net.ErrClosed)
	<-c.flushed
	return nil
}

func (c *coalescer) stop(cause error) {
	c.mu.Lock()
	if c.err == nil {
		c.err = cause
	}
	c.changed.Broadcast()
	c.mu.Unlock()
	_ = c.Socket.Close()
}

func (c *coalescer) flush() {
	defer close(c.flushed)
	var batch []byte
	for {
		c.mu.Lock()
		for len(c.pending) == 0 && c.err == nil {
			c.changed.Wait()
		}
		c.mu.Unlock()
		runtime.Gosched() // senders that are ready to run add their frames first
		c.mu.Lock()
		stopped := c.err != nil
		batch, c.pending = c.pending, batch[:0]
		c.changed.Broadcast()
		c.mu.Unlock()
		if stopped {
			return
		}
		_ = c.Socket.SetWriteDeadline(time.Now().Add(writeTimeout))
		if _, err := c.Socket.Write(batch); err != nil {
			c.stop(err)
			return
		}
	}
}
