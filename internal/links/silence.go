package links

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/endpoint"
)

// This file decides when waiting ends. A timeout measures silence: whatever shows that the work is
// moving starts it again.

const (
	// slowest is the least rate, in bytes a second, that counts as a working connection.
	slowest = 4 << 10
	// maxGrace bounds what [buffers] add to a timeout.
	maxGrace = 5 * time.Minute
)

func crossing(bytes int64) time.Duration { return time.Duration(bytes) * (time.Second / slowest) }

func latest(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare) }

// watchOpen fails a link whose opening, begun at the given time, has stood still for the timeout.
func (l *Link) watchOpen(begun time.Time) {
	p, c := l.pool, l.conn
	for {
		moved := latest(begun.Add(p.endpoint.DialTime()), c.tokens.Waited())
		if socket := c.socket.Load(); socket != nil {
			moved = latest(moved, socket.Answered()) // to this link, as the gate keeps others from opening
		}
		wait := p.timeout - time.Since(moved)
		if wait <= 0 {
			l.failOpen(p.timedOut())
			return
		}
		select {
		case <-time.After(wait):
		case <-l.opened:
			return
		case <-l.ctx.Done():
			return
		}
	}
}

// expire fails the link of an attempt that has had no answer, unless it is still on its way:
// behind others that are being answered, or through a connection that is slow.
func (a *attempt) expire() {
	l, p := a.link, a.link.pool
	if a.over.Load() || l.ctx.Err() != nil {
		return
	}
	load := l.load.Load()
	moved := latest(a.begun, l.born.Add(time.Duration(l.answeredAt.Load())))
	// Other links may be what keeps the connection busy, so that excuses only so much.
	moved = latest(moved, earlier(l.conn.socket.Load().Squeezed(), moved.Add(crossing(load+endpoint.MaxPending))))
	if l.answered.Load() >= a.turn { // a later one has been answered: this one has only the load to wait for
		moved = earlier(moved, a.begun.Add(crossing(load)))
	}
	grace := min(time.Duration(p.buffers.grace.Load()), crossing(load))
	if wait := p.timeout + grace - time.Since(moved); wait > 0 {
		time.AfterFunc(min(wait, p.timeout), a.expire)
		return
	}
	if crossing(load) > p.timeout {
		p.buffers.load.Store(load)
		p.buffers.grace.Store(int64(min(p.timeout+2*grace, maxGrace)))
	}
	p.fail(l, p.timedOut())
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

// buffers allows for what cannot be seen. The system or a proxy may take a large message at once
// and pass it on slowly, which looks like silence. So each time a large load times out the next
// gets twice as long, until a send shows that the connection is quick enough for it.
type buffers struct {
	load  atomic.Int64 // the bytes that last timed out
	grace atomic.Int64 // what a load may take beyond the timeout
}

// carry runs a transfer of about size bytes, and counts them as the link's load meanwhile.
func (l *Link) carry(size uint64, transfer func() error) error {
	l.load.Add(int64(size))
	defer l.load.Add(-int64(size))
	b := &l.pool.buffers
	if b.grace.Load() == 0 {
		return transfer()
	}
	begun := time.Now()
	err := transfer()
	if err == nil && float64(size)*l.pool.timeout.Seconds() >= float64(b.load.Load())*time.Since(begun).Seconds() {
		b.grace.Store(0)
	}
	return err
}
