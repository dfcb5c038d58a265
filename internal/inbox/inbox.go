// Package inbox merges what one entity delivers on two namespaces. Its rules are in
// internal/inbox/inboxplan, and this package is the I/O that they ask for.
//
//   - side.go keeps a link to each namespace, trouble.go records its failures, and link.go reads a
//     link and releases its messages.
//   - receive.go serves calls. settle.go settles what they return, request.go tries that again,
//     and stall.go ends the wait for it. delete.go is ReceiveModeReceiveAndDelete.
//   - process.go starts and stops handlers, handle.go runs one, and renewer.go renews its lock.
//     retrier.go runs it again while it fails.
//   - sessions.go accepts sessions for handlers, and session.go works through one.
//
// The SDK's receiver can neither release nor drain, so each side is an internal/bus/reader.
package inbox

import (
	"context"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/gate"
	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
)

// A Message is what the application is handed.
type Message = azservicebus.ReceivedMessage

// A lockedMessage is a message, and where it came from.
type lockedMessage struct {
	message *Message
	origin  *origin
}

// An arrival is a lockedMessage that has not been handed over.
type arrival = inboxplan.Message[lockedMessage]

// Options are what both sides share.
type Options struct {
	// Path is that of a queue, a subscription or a sub-queue.
	Path string
	// DeadLetters is set for a sub-queue, whose messages cannot be dead-lettered.
	DeadLetters bool
	// Delete completes messages as they are handed over.
	Delete bool
	// Discard picks the messages that are completed, and never handed over.
	Discard func(*Message) bool
}

// An Inbox starts work at its first use. It is safe for concurrent use.
//
// At most one of call and processor is set. Every change to flow is followed by a step, under the same lock.
type Inbox struct {
	options Options
	sides   [inboxplan.Sides]*side
	origins *origins
	running *gate.Gate // of the sides
	life    context.Context
	cut     context.CancelFunc
	serving chan struct{} // taken by the call that is being served

	mu        sync.Mutex // guards the sides' state too
	started   bool
	flow      inboxplan.Flow[lockedMessage]
	timer     timer
	call      *call
	processor *processor
}

// New returns an inbox of the primary and the secondary. It does no I/O.
func New(options Options, sources [inboxplan.Sides]Source) *Inbox {
	in := &Inbox{options: options, origins: newOrigins(), running: gate.New(), serving: make(chan struct{}, 1)}
	in.life, in.cut = context.WithCancel(context.Background())
	in.timer.ring = func() { in.tell(in.timer.rang) }
	for i, source := range sources {
		in.sides[i] = newSide(in, i, source)
	}
	return in
}

// start is called under the lock.
func (in *Inbox) start() {
	if in.started {
		return
	}
	in.started = true
	for _, s := range in.sides {
		s.start()
	}
}

// tell changes the flow under the lock, and does what follows from that.
func (in *Inbox) tell(event func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	event()
	in.step()
}

// step carries out the flow's plan. It is called under the lock.
func (in *Inbox) step() {
	plan := in.flow.Plan(time.Now())
	in.timer.set(plan.Next)
	for _, a := range plan.Handle {
		in.processor.start(a)
	}
	for i, s := range in.sides {
		s.carryOut(plan.Sides[i])
	}
	if c := in.call; c != nil {
		c.noteReady(in.flow.ReadyCount())
	}
}

// announce tells whoever is receiving that a side has failed or stopped. It is called under the lock.
func (in *Inbox) announce() {
	if in.call != nil {
		signal(in.call.wake)
	}
	if in.processor != nil {
		signal(in.processor.wake)
	}
}

// Err tells why the source with that index is not being read, or nil if nothing is known to be wrong.
func (in *Inbox) Err(source int) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.sides[source].state()
}

// Close refuses calls with cause, releases what has not been handed over, and lets settlements
// in flight finish. If ctx ends first it cuts the connections.
func (in *Inbox) Close(ctx context.Context, cause error) error {
	in.running.Shut(cause)
	defer in.cut()
	select {
	case <-in.running.Empty():
		return nil
	default:
	}
	select {
	case <-in.running.Empty():
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A timer rings for the next step of a plan, or sooner. It is used under its owner's lock.
type timer struct {
	ring    func() // must call rang
	pending *time.Timer
	at      time.Time // zero unless it is set
}

// set leaves an earlier time as it is: a step too many costs less than moving the timer at each.
func (t *timer) set(at time.Time) {
	ringsInTime := !t.at.IsZero() && !at.Before(t.at)
	if at.IsZero() || ringsInTime {
		return
	}
	t.at = at
	if t.pending == nil {
		t.pending = time.AfterFunc(time.Until(at), t.ring)
	} else {
		t.pending.Reset(time.Until(at))
	}
}

func (t *timer) rang() { t.at = time.Time{} }

// signal leaves a token in a channel of capacity one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
