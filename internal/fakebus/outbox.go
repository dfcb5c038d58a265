package fakebus

import (
	"net"
	"slices"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

// maxSpareBuffer is the largest written buffer that is kept for reuse.
const maxSpareBuffer = 1 << 20

// An outbox is the delay line between the broker and one connection. It has
// its own mutex, so that a slow client holds up nobody else.
type outbox struct {
	wakeup chan struct{}
	pace   *pace

	mu            sync.Mutex
	pendingWrites []pendingWrite
	spare         []byte
	keepAlive     time.Duration // zero for none
	stopped       bool
}

type pendingWrite struct {
	data   []byte
	due    time.Time
	hangUp bool // close the connection after data
}

func newOutbox(p *pace) *outbox { return &outbox{wakeup: make(chan struct{}, 1), pace: p} }

// post takes over p.data, and returns an empty buffer in exchange.
func (o *outbox) post(p pendingWrite) (spare []byte) {
	o.update(func() {
		o.pendingWrites = append(o.pendingWrites, p)
		spare, o.spare = o.spare, nil
	})
	return spare
}

func (o *outbox) setKeepAlive(interval time.Duration) { o.update(func() { o.keepAlive = interval }) }

// stop discards what is on its way and ends run.
func (o *outbox) stop() { o.update(func() { o.stopped, o.pendingWrites = true, nil }) }

func (o *outbox) isStopped() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.stopped
}

func (o *outbox) update(change func()) {
	o.mu.Lock()
	change()
	o.mu.Unlock()
	select {
	case o.wakeup <- struct{}{}:
	default:
	}
}

// run makes the writes as they fall due, and keep-alives in between.
func (o *outbox) run(nc net.Conn) {
	timer := time.NewTimer(forever)
	defer timer.Stop()
	for lastWrite := time.Now(); ; {
		now := time.Now()
		p, wait, ok := o.next(now, lastWrite)
		if !ok {
			return
		}
		if wait > 0 {
			timer.Reset(wait)
			select {
			case <-o.wakeup:
			case <-timer.C:
			}
			continue
		}
		if err := o.pace.write(nc, p.data, o.isStopped); err != nil || p.hangUp {
			_ = nc.Close() // which ends the reader too
			return
		}
		lastWrite = now
		if cap(p.data) <= maxSpareBuffer {
			o.mu.Lock()
			o.spare = p.data[:0]
			o.mu.Unlock()
		}
	}
}

// next returns the write to make now, or how long to wait for one.
func (o *outbox) next(now, lastWrite time.Time) (p pendingWrite, wait time.Duration, ok bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.stopped {
		return pendingWrite{}, 0, false
	}
	if len(o.pendingWrites) > 0 {
		// No keep-alive may overtake it, as it may hold the handshake.
		if wait = o.pendingWrites[0].due.Sub(now); wait <= 0 {
			p = o.pendingWrites[0]
			o.pendingWrites = slices.Delete(o.pendingWrites, 0, 1)
		}
		return p, wait, true
	}
	if o.keepAlive == 0 {
		return pendingWrite{}, forever, true
	}
	if wait = o.keepAlive - now.Sub(lastWrite); wait <= 0 {
		p.data = []byte(frame.KeepAlive)
	}
	return p, wait, true
}
