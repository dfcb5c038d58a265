package conn

import (
	"net"
	"runtime"
	"slices"
	"sync"
	"time"
)

const (
	// maxFrameGap is the gap after which a frame is written at once, as it is unlikely to have company.
	// It is also the most that a frame waits for others, so it is small beside any round trip.
	maxFrameGap = 200 * time.Microsecond
	// maxPending is how much may wait for the socket before Write blocks: one Standard message.
	maxPending = 256 << 10
	// maxWrite, the size of a TLS record, keeps each write short enough to show a slow connection moving.
	maxWrite = 16 << 10
	// blockedWrite is how long a write takes, at least, that has had to wait for room. The scheduler
	// alone rarely delays one so long.
	blockedWrite = 50 * time.Millisecond
	// writeTimeout is go-amqp's own.
	writeTimeout = 30 * time.Second
)

// A coalescer writes frames that come close together in the background, as many at a time as have
// gathered. go-amqp makes a system call for each frame while it holds a link's send lock, which
// bounds a link's throughput. It takes one Write at a time, and drops what is pending at Close.
type coalescer struct {
	net.Conn
	traffic   *traffic
	flushed   chan struct{}
	lastWrite time.Time

	mu       sync.Mutex
	changed  sync.Cond
	pending  []byte
	flushing bool // from when something is pending until all is written
	err      error
}

func newCoalescer(socket net.Conn, t *traffic) *coalescer {
	c := &coalescer{Conn: socket, traffic: t, flushed: make(chan struct{})}
	c.changed.L = &c.mu
	go c.flush()
	return c
}

func (c *coalescer) Write(p []byte) (int, error) {
	now := time.Now()
	alone := now.Sub(c.lastWrite) > maxFrameGap
	c.lastWrite = now
	c.mu.Lock()
	if alone && !c.flushing {
		c.mu.Unlock()
		return c.write(p)
	}
	defer c.mu.Unlock()
	for len(c.pending) >= maxPending && c.err == nil {
		c.changed.Wait()
	}
	if c.err != nil {
		return 0, c.err
	}
	c.pending, c.flushing = append(c.pending, p...), true
	c.changed.Broadcast()
	return len(p), nil
}

func (c *coalescer) write(p []byte) (written int, err error) {
	for part := range slices.Chunk(p, maxWrite) {
		begun := time.Now()
		_ = c.Conn.SetWriteDeadline(begun.Add(writeTimeout)) // a dead socket shows in the write
		n, err := c.Conn.Write(part)
		if written += n; err != nil {
			return written, err
		}
		if time.Since(begun) >= blockedWrite {
			c.traffic.mark(&c.traffic.unblocked)
		}
	}
	return written, nil
}

// SetWriteDeadline does nothing, as each real write has a deadline of its own.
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
	_ = c.Conn.Close()
}

func (c *coalescer) flush() {
	defer close(c.flushed)
	for batch := []byte(nil); c.await(); {
		c.mu.Lock()
		c.gather()
		batch, c.pending = c.pending, batch[:0]
		c.changed.Broadcast()
		c.mu.Unlock()
		if _, err := c.write(batch); err != nil {
			c.stop(err)
		}
	}
}

// gather lets senders that are ready to run add their frames, until two yields in a row bring none.
// In a busy process a yield is long, and then one is enough. It is called under the lock.
func (c *coalescer) gather() {
	for begun, idle := time.Now(), 0; idle < 2 && len(c.pending) < maxWrite && time.Since(begun) < maxFrameGap; {
		before := len(c.pending)
		c.mu.Unlock()
		runtime.Gosched()
		c.mu.Lock()
		if idle++; len(c.pending) > before {
			idle = 0
		}
	}
}

// await reports true once something is pending, or false once the connection has stopped.
func (c *coalescer) await() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.pending) == 0 && c.err == nil {
		c.flushing = false
		c.changed.Wait()
	}
	return c.err == nil
}
