package conn

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// This file is the rule for silence. A timeout never measures how long something takes.
//
// An answer can be late because its entity is stuck, because the connection is dead, or because the
// connection is slow and the request or its answer is behind other bytes. A test tells these apart:
// a session is begun and ended, which is no operation on any entity. Bytes keep their order, so once
// the test is back the peer has read all that came before it, and so have we.
//
//   - While a test is out, a connection on which no byte moves for the timeout is cut.
//   - A wait that has not moved for the timeout fails alone, once tests have shown that its request
//     has arrived and that no answer is on its way.

const (
	// slowest is the least rate, in bytes a second, that counts as a working connection: a
	// message of 256 KB in about a minute.
	slowest = 4 << 10
	// maxGrace bounds what [uploadGrace] adds to a timeout, and so how late a dead connection is found.
	// It lets 1 MB cross at the slowest rate.
	maxGrace = 5 * time.Minute
)

// traffic is when bytes last moved on a connection.
type traffic struct {
	dialled time.Time
	// heard leaves out heartbeats, which come even when nothing gets through to the peer.
	heard moment
	// unblocked is when a write got through after waiting for room. Any other may lie in a buffer.
	unblocked moment
}

// A moment is a time in nanoseconds since a connection was dialled, plus one. Zero means never.
type moment struct{ atomic.Int64 }

func (t *traffic) mark(m *moment) { m.Store(int64(time.Since(t.dialled)) + 1) }

func (t *traffic) when(m *moment) time.Time { return t.dialled.Add(time.Duration(m.Load() - 1)) }

// silence is what the peer owes on a connection. At most one test is under way. While anything is
// owed on a live connection, the timer is armed for half of the timeout at most.
type silence struct {
	mu     sync.Mutex
	waits  map[*wait]struct{}
	timer  *time.Timer
	armed  bool
	tested struct{ sent, answered time.Time } // the latest that came back
	// owedSince is when the silence began that the test under way is to explain. It is zero if none is.
	owedSince time.Time
}

// A wait is one answer that the peer owes.
type wait struct {
	expire      func()        // called at most once, under no lock
	extra       time.Duration // how long the peer has been asked to take
	size        uint64        // of the request
	answerOrder *answerOrder  // nil unless answers come in order

	position uint64 // in that order
	moved    moment
	arrived  time.Time // when a test showed that the peer has the request
}

// An answerOrder is the requests of one link, under the connection's lock. A request is moving while those
// before it are being answered.
type answerOrder struct {
	issued, answered uint64 // the highest positions
	answeredAt       moment
}

func (c *conn) watch(w *wait) {
	c.mark(&w.moved)
	c.mu.Lock()
	defer c.mu.Unlock()
	if w.answerOrder != nil {
		w.answerOrder.issued++
		w.position = w.answerOrder.issued
	}
	w.arrived, c.waits[w] = time.Time{}, struct{}{}
	if !c.armed { // or else the next review comes before this is due one
		c.reviewIn(c.dialer.timeout / 2)
	}
}

func (c *conn) unwatch(w *wait, answered bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.waits, w)
	if w.answerOrder != nil && answered {
		w.answerOrder.answered = max(w.answerOrder.answered, w.position)
		c.mark(&w.answerOrder.answeredAt)
	}
}

// await makes a go-amqp call that the peer must answer. The call is still watched after ctx has ended.
func (c *conn) await(ctx context.Context, extra time.Duration, call func() error) error {
	done := make(chan error, 2)
	w := &wait{extra: extra, expire: func() { done <- c.timedOut() }}
	c.watch(w)
	c.dialer.spawn(func() {
		err := call()
		c.unwatch(w, true)
		done <- err
	})
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return causeOf(ctx)
	case <-c.life.Done():
		return causeOf(c.life)
	}
}

func (c *conn) timedOut() *failure.Error {
	return failure.NoAnswer(c.dialer.endpoint.Host(), c.dialer.timeout)
}

func (c *conn) idle() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.waits) == 0 && !c.testing()
}

// review applies the rule.
func (c *conn) review() {
	c.mu.Lock()
	expired, dead := c.examine(time.Now())
	c.mu.Unlock()
	for _, expire := range expired {
		expire()
	}
	if dead {
		c.dialer.closeQuiet()
		c.fail(c.timedOut())
	}
}

// examine finds what has run out, starts a test if one is needed, and sets the next review.
func (c *conn) examine(now time.Time) (expired []func(), dead bool) {
	timeout, heard := c.dialer.timeout, c.when(&c.heard)
	next := now.Add(timeout / 2)
	var unexplained time.Time // the start of the longest silence that needs a test
	var load uint64
	for w := range c.waits {
		if c.dialer.large(w.size) {
			load += w.size
		}
		moved := c.lastMoved(w)
		if w.arrived.Before(moved) && c.tested.sent.After(moved) {
			w.arrived = c.tested.answered
		}
		suspectAt, due := moved.Add(timeout/2), pace.Later(moved.Add(timeout), w.arrived.Add(timeout/4))
		mayNotHaveArrived := w.arrived.Before(moved)
		answerMayBeComing := c.tested.sent.Before(due) && now.Sub(heard) < timeout/4
		switch {
		case now.Before(suspectAt):
			next = deadline.Soonest(next, suspectAt)
		case mayNotHaveArrived:
			unexplained = deadline.Soonest(unexplained, moved)
		case now.Before(due):
			next = deadline.Soonest(next, due)
		case answerMayBeComing:
			unexplained = deadline.Soonest(unexplained, due)
		default:
			delete(c.waits, w)
			expired = append(expired, w.expire)
		}
	}
	switch idleAt := heard.Add(timeout / 2); {
	case !c.dialer.WatchIdle:
	case now.Before(idleAt):
		next = deadline.Soonest(next, idleAt)
	default: // not since heard, as this process may have been asleep
		unexplained = deadline.Soonest(unexplained, now.Add(-timeout/2))
	}

	if !c.testing() && !unexplained.IsZero() {
		c.owedSince = pace.Later(unexplained, now.Add(-timeout/2))
		c.dialer.spawn(c.test)
	}
	c.armed = false
	if c.testing() {
		quietSince := pace.Later(c.owedSince, pace.Later(heard, c.when(&c.unblocked)))
		deadAt := quietSince.Add(timeout + c.dialer.graceFor(load))
		if !now.Before(deadAt) {
			c.dialer.noteLost(load)
			return expired, true
		}
		next = deadline.Soonest(next, deadAt)
	}
	if len(c.waits) > 0 || c.testing() || c.dialer.WatchIdle {
		c.reviewIn(next.Sub(now))
	}
	return expired, false
}

// testing reports whether a test is under way. It is called under the lock.
func (c *conn) testing() bool { return !c.owedSince.IsZero() }

func (c *conn) lastMoved(w *wait) time.Time {
	moved := c.when(&w.moved).Add(w.extra)
	if w.answerOrder != nil && w.answerOrder.answered < w.position {
		return pace.Later(moved, c.when(&w.answerOrder.answeredAt))
	}
	return moved
}

func (c *conn) test() {
	sent := time.Now()
	session, err := c.amqp.NewSession(context.Background(), nil)
	if err == nil { // or else the connection has ended
		c.endTest(sent)
		_ = session.Close(context.Background()) // all that counts is that something came back
	}
}

func (c *conn) beginTest(since time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.owedSince = since
	c.reviewIn(c.dialer.timeout / 2)
}

func (c *conn) endTest(sent time.Time) {
	c.mu.Lock()
	c.owedSince, c.tested.sent, c.tested.answered = time.Time{}, sent, time.Now()
	c.mu.Unlock()
	c.review()
}

// reviewIn is called under the lock.
func (c *conn) reviewIn(d time.Duration) {
	c.armed = true
	switch {
	case c.life.Err() != nil:
	case c.timer == nil:
		c.timer = time.AfterFunc(d, c.review)
	default:
		c.timer.Reset(d)
	}
}

func (c *conn) stopReviews() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.timer != nil {
		c.timer.Stop()
	}
}

// uploadGrace allows for what cannot be seen. The system or a proxy may take a large message at once and
// pass it on slowly, with the test behind it, which looks like a dead connection. So each time one is
// cut with a large load the next gets twice as long, until a send shows that the way is quick enough.
type uploadGrace struct {
	load  uint64        // the bytes of the large requests that were unanswered at the last cut
	grace time.Duration // what such a load may take beyond the timeout
}

// slowestTransit is how long so many bytes take on the slowest connection that counts as working.
func slowestTransit(bytes uint64) time.Duration {
	return time.Duration(bytes) * (time.Second / slowest)
}

// large reports whether a request could explain a silence. Small ones are answered as they arrive,
// however many wait behind them.
func (d *Dialer) large(size uint64) bool {
	return slowestTransit(size) > min(d.timeout, DefaultTimeout)/2
}

func (d *Dialer) graceFor(load uint64) time.Duration {
	if b := d.uploadGrace.Load(); b != nil {
		return min(b.grace, slowestTransit(load))
	}
	return 0
}

func (d *Dialer) noteLost(load uint64) {
	if slowestTransit(load) > d.timeout {
		d.uploadGrace.Store(&uploadGrace{load, min(d.timeout+2*d.graceFor(load), maxGrace)})
	}
}

// noteAnswered ends the grace if, at the rate of this transfer, the load that was lost would have
// crossed within the timeout.
func (d *Dialer) noteAnswered(size uint64, begun time.Time) {
	b := d.uploadGrace.Load()
	if b == nil {
		return
	}
	if quickEnough := float64(size)*d.timeout.Seconds() >= float64(b.load)*time.Since(begun).Seconds(); quickEnough {
		d.uploadGrace.Store(nil)
	}
}
