package links

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// maxInFlight bounds one link's attempts, which go on after their callers have given up.
	maxInFlight = 1024
	// maxIdle is when the service detaches a link that has carried nothing.
	maxIdle = 10 * time.Minute
	// sdkDelay lets frames on their way out reach the socket, or die with it.
	sdkDelay = 50 * time.Millisecond
)

// A Link is one SDK sender.
type Link struct {
	pool        *Pool
	entity, key string
	ctx         context.Context // ends with the link
	cancel      context.CancelCauseFunc
	// sdk is the context that the SDK is given. A caller's would not do: go-amqp makes its
	// deadline that of the shared socket, and on cancellation can leave half a message on the link.
	// It ends a moment after ctx, as go-amqp can block for good in a send whose context and
	// connection end together.
	sdk context.Context

	opened     chan struct{}
	slots      chan struct{}
	unused     chan struct{} // closed when the link has ended and its last user has gone
	markUnused func()

	// turns numbers the attempts. answered is the last to finish, and answeredAt when, since born.
	turns, answered atomic.Uint64
	answeredAt      atomic.Int64
	born            time.Time
	load            atomic.Int64 // about how many bytes await an answer

	// Under the pool's lock. sender and limits do not change once opened is closed.
	conn   *connection
	sender *azservicebus.Sender
	limits Limits
	place  *list.Element // nil once retired
	users  int
	ended  bool
	orphan func(error) // takes the result of the open for the last caller that left before it
}

func newLink(p *Pool, entity, key string) *Link {
	l := &Link{
		pool: p, entity: entity, key: key, born: time.Now(),
		opened: make(chan struct{}), slots: make(chan struct{}, maxInFlight), unused: make(chan struct{}),
	}
	l.ctx, l.cancel = context.WithCancelCause(p.life)
	l.markUnused = sync.OnceFunc(func() { close(l.unused) })
	return l
}

// idle reports whether the service will have detached the link, whose limits may then be out of
// date. It is called under the pool's lock.
func (l *Link) idle() bool {
	return l.users == 0 && time.Since(l.born)-time.Duration(l.answeredAt.Load()) >= maxIdle
}

// end is called under the pool's lock.
func (l *Link) end(cause *failure.Error) {
	if l.ended {
		return
	}
	l.ended = true
	l.cancel(cause)
	if l.conn != nil {
		l.conn.unref()
	}
	l.setOrphan(nil, cause)
}

// setOrphan is called under the pool's lock.
func (l *Link) setOrphan(next func(error), result error) {
	if l.orphan != nil {
		l.orphan(result)
	}
	l.orphan = next
}

// cause tells why the link's context has ended.
func (l *Link) cause() *failure.Error {
	cause := context.Cause(l.ctx)
	if judged, ok := cause.(*failure.Error); ok { //nolint:errorlint // the pool's own life may end with any error
		return judged
	}
	return failure.Abandon(cause)
}

// own opens the link, and closes it when it has ended.
func (l *Link) own() {
	p := l.pool
	var cancelSDK context.CancelFunc
	l.sdk, cancelSDK = context.WithCancel(context.Background())
	context.AfterFunc(l.ctx, func() { time.AfterFunc(sdkDelay, cancelSDK) })
	sender := l.open()
	<-l.ctx.Done()
	p.fail(l, l.cause())
	<-l.unused
	if sender == nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	defer time.AfterFunc(p.timeout, func() {
		cancel()
		p.mu.Lock()
		defer p.mu.Unlock()
		p.condemn(l.conn) // only closing the connection now frees the link's goroutines
	}).Stop()
	_ = sender.Close(ctx) // the link is gone either way
}

// open attaches the link or fails it, and returns the sender that must be closed, if any.
func (l *Link) open() *azservicebus.Sender {
	p, begun := l.pool, time.Now()
	c, err := p.enter(l)
	if err != nil {
		p.fail(l, l.explainOpen(err))
		return nil
	}
	defer func() { <-c.gate }()

	// Time spent in a queue that moves is not the namespace's fault.
	p.mu.Lock()
	if p.progress.After(begun) {
		begun = p.progress
	}
	p.mu.Unlock()
	p.owners.Go(func() { l.watchOpen(begun) })

	entered := time.Now()
	sender, err := c.client.NewSender(l.entity, nil)
	var batch *azservicebus.MessageBatch
	if err == nil {
		batch, err = sender.NewMessageBatch(l.sdk, nil) // the one call that opens a link and sends nothing
	}
	if err != nil {
		l.failOpen(l.explainOpen(err))
		return sender
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	if !l.ended {
		p.progress, p.openTime = time.Now(), time.Since(entered)
		l.sender, l.limits = sender, readLimits(sender, batch)
		p.remember(l.key, l.limits)
		l.setOrphan(nil, errLeft)
		close(l.opened)
	}
	return sender
}

func (l *Link) explainOpen(err error) *failure.Error {
	failed := l.pool.endpoint.Explain(err, l.entity)
	failed.WhileOpening()
	return failed
}

func (l *Link) failOpen(cause *failure.Error) {
	p, c := l.pool, l.conn
	p.mu.Lock()
	if l.ctx.Err() != nil || l.sender != nil {
		p.mu.Unlock()
		return
	}
	if cause.Kind != failure.TimedOut {
		p.progress = time.Now()
	}
	if cause.Kind == failure.TimedOut || cause.Kind == failure.Dropped {
		p.leave(c)
	}
	p.mu.Unlock()

	if _, heard := c.quiet(); !heard {
		cause.Kind = failure.Unreachable
	}
	cause.Opening = true
	p.fail(l, cause)
}

func (p *Pool) timedOut() *failure.Error { return failure.NoAnswer(p.endpoint.Host(), p.timeout) }

var errLeft = failure.Abandon(errors.New("the caller did not wait for the result"))
