package fakebus

import (
	"cmp"
	"net"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/fakebus/memnet"
)

// A Network is the way between a namespace and its clients. The zero value has
// no limits. See SetLatency for its round trip.
type Network struct {
	// Upload and Download are the bytes a second that each connection carries
	// to the namespace, and from it.
	Upload, Download int
	// Buffer is how many bytes a client in memory can write ahead of what the
	// namespace has read. Beyond it, writes block.
	Buffer int
}

func (n Network) buffer() int { return cmp.Or(n.Buffer, memnet.Unlimited) }

// SetNetwork applies to all connections, old and new.
func (ns *Namespace) SetNetwork(n Network) {
	ns.lock()
	defer ns.unlock()
	ns.network = n
	ns.pace.upload.Store(int64(n.Upload))
	ns.pace.download.Store(int64(n.Download))
	for c := range ns.conns {
		c.limitUnread(n.buffer())
	}
}

// BlockWrites makes clients' writes on the existing in-memory connections block,
// as on a socket whose buffers are full; or ends that. The namespace goes on
// writing, and new connections work.
func (ns *Namespace) BlockWrites(on bool) {
	ns.lock()
	defer ns.unlock()
	limit := ns.network.buffer()
	if on {
		limit = 0
	}
	for c := range ns.conns {
		c.limitUnread(limit)
	}
}

func (c *conn) limitUnread(bytes int) {
	if inMemory, ok := c.net.(*memnet.Conn); ok {
		inMemory.LimitUnread(bytes)
	}
}

// Replica starts a namespace with the same name, keys and options, and no entities.
func (ns *Namespace) Replica() *Namespace {
	replica := New(ns.name, &ns.options)
	replica.key = ns.key
	return replica
}

// MoveTo points the namespace's name at a replica, as a failover between regions
// does: in memory, new connections and admin requests reach that. Connections that
// are open stay where they are.
func (ns *Namespace) MoveTo(replica *Namespace) { ns.movedTo.Store(replica) }

// resolve needs no mutex.
func (ns *Namespace) resolve() *Namespace { return cmp.Or(ns.movedTo.Load(), ns) }

// A pace holds a Network's rates where they can be read without the mutex.
type pace struct{ upload, download atomic.Int64 }

// packet is how much crosses a slow network at a time.
const packet = 1460

func crossing(bytes int, rate int64) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(rate)
}

func (p *pace) read(nc net.Conn, b []byte) (int, error) {
	if p.upload.Load() > 0 {
		b = b[:min(len(b), packet)]
	}
	n, err := nc.Read(b)
	if rate := p.upload.Load(); rate > 0 {
		time.Sleep(crossing(n, rate))
	}
	return n, err
}

// write drops the rest of b once stopped says so.
func (p *pace) write(nc net.Conn, b []byte, stopped func() bool) error {
	for len(b) > 0 {
		n := len(b)
		if rate := p.download.Load(); rate > 0 {
			n = min(n, packet)
			time.Sleep(crossing(n, rate))
			if stopped() {
				return nil
			}
		}
		if _, err := nc.Write(b[:n]); err != nil {
			return err
		}
		b = b[n:]
	}
	return nil
}
