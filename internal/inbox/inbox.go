// Package inbox merges what one entity delivers on two namespaces.
//
// A call gives credit to both sides and returns with whatever comes first, so the other side's
// messages, and those that spend leftover credit, arrive when nobody is waiting. They are held a
// moment for the next call. If none comes, their link is drained and they are released, which
// uses up no delivery count. A side that delivers nothing just keeps its credit.
//
// The SDK's receiver can neither release nor drain, so each side is an internal/reader.
package inbox

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/gate"
)

const (
	// hold is how long a message waits for the next call. It comes out of the message's lock, and
	// keeps it from other consumers. It outlasts stall, or a message would be released to a side
	// that has just gone silent while the consumer is finding that out.
	hold = 750 * time.Millisecond
	// headStart is how long a side that lost the last call has the next one to itself. Without it,
	// a slow consumer would only ever get the nearer side's messages.
	headStart = 500 * time.Millisecond
)

// A Message is what the application is handed.
type Message = azservicebus.ReceivedMessage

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

// An Inbox starts work at the first Receive. It is safe for concurrent use.
type Inbox struct {
	options  Options
	sides    []*side
	receipts *receipts
	running  *gate.Gate // of the sides
	life     context.Context
	cut      context.CancelFunc
	turn     chan struct{} // taken by the call that is being served

	mu      sync.Mutex // guards the sides' state too
	started bool
	call    *call
	called  chan struct{} // closed when the next call begins; nil unless that is awaited
	held    []arrival     // in the order that they came, which is what keeps the sides even
	overdue *time.Timer
	served  []*side // by the last call that returned messages
}

// A call is a Receive that is waiting.
type call struct {
	want   int
	only   *side          // during a head start
	failed map[*side]bool // the sides that could not attach when they last tried, during the call
	wake   chan struct{}
}

// An arrival is a message that has not been handed over.
type arrival struct {
	message *Message
	receipt *receipt
	at      time.Time
}

// New returns an inbox of the sources. It does no I/O.
func New(options Options, sources ...Source) *Inbox {
	in := &Inbox{options: options, receipts: newReceipts(), running: gate.New(), turn: make(chan struct{}, 1)}
	in.life, in.cut = context.WithCancel(context.Background())
	for _, source := range sources {
		in.sides = append(in.sides, newSide(in, source))
	}
	return in
}

// Receive waits for a message, and then for as long as linger for the rest of those it wants.
// Concurrent calls are served in turn.
func (in *Inbox) Receive(ctx context.Context, want int, linger time.Duration) ([]*Message, error) {
	if err := cmp.Or(in.running.Err(), ctx.Err()); err != nil {
		return nil, err
	}
	select {
	case in.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	c := in.begin(want)
	batch, err := in.await(ctx, c, linger)
	<-in.turn
	if err != nil {
		return nil, err
	}
	messages := make([]*Message, len(batch))
	for i, a := range batch {
		messages[i] = a.message
		in.receipts.file(a.message, a.receipt)
	}
	if in.options.Delete {
		deleteAll(ctx, batch)
	}
	return messages, nil
}

func (in *Inbox) begin(want int) *call {
	in.mu.Lock()
	defer in.mu.Unlock()
	c := &call{want: want, failed: map[*side]bool{}, wake: make(chan struct{}, 1)}
	in.call = c
	if in.called != nil {
		close(in.called)
		in.called = nil
	}
	for _, s := range in.sides {
		if !in.started {
			s.start()
		}
		if s.owed && s.err == nil {
			c.only = s
		}
		s.owed = false
	}
	in.started = true
	in.grant()
	return c
}

// await ends the call, with messages or with an error.
func (in *Inbox) await(ctx context.Context, c *call, linger time.Duration) ([]arrival, error) {
	var lingered, caughtUp <-chan time.Time
	in.mu.Lock()
	defer in.mu.Unlock()
	defer in.end()
	if c.only != nil {
		wait := headStart
		if deadline, set := ctx.Deadline(); set {
			wait = min(wait, time.Until(deadline)/2)
		}
		caughtUp = time.After(wait)
	}
	for due := false; ; {
		switch count := len(in.held); {
		case in.running.Err() != nil:
			return nil, in.running.Err()
		case count >= c.want, count > 0 && (due || ctx.Err() != nil):
			return in.take(min(count, c.want)), nil
		case count > 0 && lingered == nil:
			lingered = time.After(linger)
		case count == 0:
			if err := in.failure(ctx, c); err != nil {
				return nil, err
			}
		}
		in.mu.Unlock()
		open := false
		select {
		case <-c.wake:
		case <-lingered:
			due = true
		case <-caughtUp:
			open = true
		case <-ctx.Done():
		case <-in.running.Done():
		}
		in.mu.Lock()
		if c.only != nil && (open || c.only.err != nil) {
			c.only = nil
			in.grant()
		}
	}
}

// failure tells why a call that has no messages must end, if it must. A side that failed before
// the call began is tried again first, which also paces a caller that loops on errors.
func (in *Inbox) failure(ctx context.Context, c *call) error {
	var causes error
	fresh := true
	for _, s := range in.sides {
		cause := s.state()
		switch {
		case cause == nil:
			return ctx.Err()
		case causes == nil:
			causes = cause
		default:
			causes = fmt.Errorf("%w; %w", causes, cause)
		}
		fresh = fresh && (c.failed[s] || s.stopped() != nil)
	}
	switch {
	case fresh:
		return fmt.Errorf("pairedns: cannot receive from %s on either side: %w", in.options.Path, causes)
	case ctx.Err() != nil:
		return fmt.Errorf("pairedns: %w, with both sides of %s down: %w", ctx.Err(), in.options.Path, causes)
	}
	return nil
}

// The methods from here to remove are called under the lock.

func (in *Inbox) take(count int) []arrival {
	batch := slices.Clone(in.held[:count])
	in.held = slices.Delete(in.held, 0, count)
	in.served = in.served[:0]
	for _, a := range batch {
		s := a.receipt.side
		s.held--
		if !slices.Contains(in.served, s) {
			in.served = append(in.served, s)
		}
		if in.options.Delete {
			_ = s.users.Enter() // a side that has stopped holds nothing; deleteAll leaves
		}
	}
	return batch
}

func (in *Inbox) end() {
	in.call = nil
	in.watchHeld()
}

func (in *Inbox) grant() {
	for _, s := range in.sides {
		s.grant()
	}
}

// add holds a message for the call that is waiting, or for the next.
func (in *Inbox) add(a arrival) {
	in.held = append(in.held, a)
	a.receipt.side.held++
	a.receipt.side.delivered = a.at
	switch count := len(in.held); {
	case in.call == nil && count == 1:
		in.watchHeld()
	case in.call != nil && (count == 1 || count == in.call.want):
		signal(in.call.wake)
	}
}

// watchHeld has what is held given back, unless a call comes in time.
func (in *Inbox) watchHeld() {
	if in.overdue != nil {
		in.overdue.Stop()
	}
	if len(in.held) == 0 {
		return
	}
	in.overdue = time.AfterFunc(hold-time.Since(in.held[0].at), func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		if in.call != nil || len(in.held) == 0 || time.Since(in.held[0].at) < hold {
			return
		}
		s := in.held[0].receipt.side
		s.owed = len(in.served) > 0 && !slices.Contains(in.served, s)
		s.recall()
	})
}

// remove takes a side's messages from those that are held.
func (in *Inbox) remove(s *side) (removed []arrival) {
	in.held = slices.DeleteFunc(in.held, func(a arrival) bool {
		if a.receipt.side == s {
			removed = append(removed, a)
		}
		return a.receipt.side == s
	})
	s.held = 0
	in.watchHeld()
	return removed
}

// nextCall returns a channel that is closed once a call has been waiting.
func (in *Inbox) nextCall() <-chan struct{} {
	in.mu.Lock()
	defer in.mu.Unlock()
	called := cmp.Or(in.called, make(chan struct{}))
	if in.call != nil {
		close(called)
	} else {
		in.called = called
	}
	return called
}

// Err tells why the source with that index is not being read, or nil if nothing is known to be wrong.
func (in *Inbox) Err(source int) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.sides[source].state()
}

// Close turns calls away with cause, gives back what is held, and lets settlements in flight
// finish. If ctx ends first it cuts the connections.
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

// signal leaves a token in a channel of capacity one.
func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
