// Package forward empties a spool: it does the I/O that package decide asks for.
package forward

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/decide"
)

// A Delivery is the end of one try at a namespace.
type Delivery struct {
	Count   int    // how many of the first messages were tried
	Err     error  // nil if they were accepted
	Queue   string // the backlog queue that has them, if one has
	Premium bool
}

// A Pair is what a forwarder needs of the package that imports it.
type Pair interface {
	// Probe attaches a link on one side.
	Probe(ctx context.Context, to decide.Side, entity string) error
	// Deliver makes one try with as many of the first messages as fit in a transfer. Each was
	// spooled with the record of its index.
	Deliver(ctx context.Context, t *decide.Transfer, records []spool.Record, messages []*message.Message) Delivery

	// These tell what has happened, and must not block.
	Spooling(entity string, cause error)
	Emptied()
	SetAside(entity, messageID string, cause error)
}

// A Forwarder puts messages in a store, and takes them out when a namespace will have them.
type Forwarder struct {
	store spool.Store
	pair  Pair
	wake  chan struct{}

	// Every send reads these. They change under mu.
	spooling, offline, backlogDown atomic.Bool

	mu       sync.Mutex
	plan     *decide.Plan
	underWay int
	progress chan struct{} // closed when a transfer next ends
	status   Status
}

// Status is a forwarder's work so far.
type Status struct {
	Forwarded uint64
	Blocked   error // the latest failure, if nothing has been accepted since
}

// New returns a forwarder, which waits for Run.
func New(store spool.Store, pair Pair) *Forwarder {
	f := &Forwarder{store: store, pair: pair, wake: make(chan struct{}, 1), plan: newPlan(), progress: make(chan struct{})}
	if lanes := store.Lanes(); len(lanes) > 0 {
		f.spooling.Store(true)
		pair.Spooling(lanes[0].Name, errLeftOver)
	}
	return f
}

var errLeftOver = errors.New("an earlier process left messages in the spool")

func newPlan() *decide.Plan { return decide.New(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))) }

// Offline reports whether neither namespace can be reached, as far as the latest probes tell.
func (f *Forwarder) Offline() bool { return f.offline.Load() }

// BacklogDown reports whether the backlog has failed a send, and has taken nothing since. Sends
// need not try it then: the forwarder does, if their entity stays down.
func (f *Forwarder) BacklogDown() bool { return f.backlogDown.Load() }

// Status does no I/O.
func (f *Forwarder) Status() Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.status
}

// Put spools messages that neither namespace has taken, for the given cause.
func (f *Forwarder) Put(ctx context.Context, entity string, messages []*message.Message, cause error, backlogDown bool) error {
	return f.append(ctx, entity, messages, cause, func() {
		if backlogDown {
			f.backlogDown.Store(true)
		}
	})
}

// Follow spools messages that are to stay behind the entity's earlier ones.
func (f *Forwarder) Follow(ctx context.Context, entity string, messages []*message.Message, cause error) error {
	return f.append(ctx, entity, messages, cause, func() {
		if f.plan.Followed(laneOf(entity), len(messages)); !f.offline.Load() {
			f.rouse()
		}
	})
}

func (f *Forwarder) append(ctx context.Context, entity string, messages []*message.Message, cause error, note func()) (err error) {
	encoded := make([][]byte, len(messages))
	for i, m := range messages {
		if encoded[i], err = message.Encode(m); err != nil {
			return err
		}
	}
	if err := f.store.Append(ctx, entity, encoded); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if note(); !f.spooling.Swap(true) {
		f.pair.Spooling(entity, cause)
		f.rouse()
	}
	return nil
}

func laneOf(entity string) spool.LaneID { return spool.LaneID{Entity: names.Key(entity)} }

func (f *Forwarder) rouse() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// Holds reports whether the spool has messages of the entity. If they are nearly gone it waits for
// that, though not past until: under steady traffic, the lane could not empty otherwise.
func (f *Forwarder) Holds(ctx context.Context, entity string, until func() time.Time) bool {
	if !f.spooling.Load() {
		return false
	}
	var late <-chan time.Time
	for id := laneOf(entity); ; {
		f.mu.Lock()
		caughtUp, progress := f.plan.CaughtUp(id), f.progress
		_, holds := f.store.Lane(id)
		f.mu.Unlock()
		if !holds || !caughtUp {
			return holds
		}
		if late == nil {
			late = time.After(time.Until(until()))
		}
		select {
		case <-progress:
		case <-late:
			return true
		case <-ctx.Done():
			return true
		}
	}
}

// Run forwards until stop is closed, and then waits for the transfers under way, which life bounds.
func (f *Forwarder) Run(life context.Context, stop <-chan struct{}) {
	var transfers sync.WaitGroup
	defer transfers.Wait()
	probing, stopProbes := context.WithCancel(life)
	defer stopProbes()
	for {
		select {
		case <-stop:
			return
		default:
		}
		begin, again := f.next()
		for _, t := range begin {
			transfers.Go(func() {
				if t.Probe() {
					err := f.pair.Probe(probing, t.To, t.Lane.Name)
					f.done(t, decide.Result{Outcome: outcomeOf(err)}, err)
				} else {
					result, err := f.transfer(life, t)
					f.done(t, result, err)
				}
			})
		}
		select {
		case <-f.wake:
		case <-again:
		case <-stop:
		}
	}
}

func (f *Forwarder) next() (begin []*decide.Transfer, again <-chan time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	lanes := f.store.Lanes()
	if len(lanes) == 0 {
		if f.spooling.Swap(false) {
			f.pair.Emptied()
		}
		if f.underWay == 0 {
			f.plan = newPlan()
		}
		f.offline.Store(false)
		f.backlogDown.Store(false)
		f.status.Blocked = nil
		return nil, nil
	}
	f.offline.Store(f.plan.Offline())
	begin, wait := f.plan.Next(time.Now(), lanes)
	f.underWay += len(begin)
	return begin, time.After(wait)
}

func (f *Forwarder) done(t *decide.Transfer, result decide.Result, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, holds := f.store.Lane(t.Lane.LaneID)
	f.plan.Done(time.Now(), t, result, !holds)
	f.underWay--
	if !t.Probe() || result.Outcome == decide.Unreachable && f.plan.Offline() {
		f.status.Blocked = err
	}
	close(f.progress)
	f.progress = make(chan struct{})
	f.rouse()
}

// transfer sends a lane's first messages, and takes out of it those that are done with.
func (f *Forwarder) transfer(ctx context.Context, t *decide.Transfer) (decide.Result, error) {
	records, err := f.store.Read(t.Lane.LaneID, t.Count, t.Bytes)
	if err != nil {
		return decide.Result{Outcome: decide.Unread}, fmt.Errorf("reading the spool: %w", err)
	} else if len(records) == 0 {
		return decide.Result{Outcome: decide.Unread}, nil
	}
	messages, err := batchOf(records)
	if err != nil {
		f.setAside(records[0], "", fmt.Errorf("it cannot be decoded: %w", err))
		return decide.Result{Outcome: decide.Unread}, nil
	}

	d := f.pair.Deliver(ctx, t, records, messages)
	result := decide.Result{Outcome: outcomeOf(d.Err), Count: d.Count, Premium: d.Premium}
	switch {
	case result.Outcome == decide.Taken:
		f.store.Remove(records[:d.Count], d.Queue)
		f.mu.Lock()
		defer f.mu.Unlock()
		if f.status.Forwarded += uint64(d.Count); t.To == decide.Secondary {
			f.backlogDown.Store(false)
		}
	case result.Outcome == decide.Throttled:
		result.Pause = failure.Pause(d.Err)
	case result.Outcome != decide.Refused || d.Count > 1:
	case t.To == decide.Primary:
		if err := f.store.Refuse(records[0]); err != nil {
			f.setAside(records[0], idOf(messages[0]), fmt.Errorf("%w; and it could not be kept for the backlog: %w", d.Err, err))
		}
	case t.Lane.Refused:
		f.setAside(records[0], idOf(messages[0]), fmt.Errorf("the primary has refused it, and so has the backlog: %w", d.Err))
	default:
		result.Outcome = decide.Failed // the primary may yet take it
	}
	return result, d.Err
}

func (f *Forwarder) setAside(r spool.Record, messageID string, cause error) {
	file := f.store.SetAside(r)
	f.pair.SetAside(r.Entity, messageID, fmt.Errorf("the message is kept in %s: %w", file, cause))
}

func idOf(m *message.Message) string {
	id, _ := m.Properties.MessageID.(string)
	return id
}

func outcomeOf(err error) decide.Outcome {
	switch kind := failure.KindOf(err); {
	case err == nil:
		return decide.Taken
	case failure.BadMessage(err):
		return decide.Refused
	case kind == failure.Throttled:
		return decide.Throttled
	case kind == failure.Unreachable:
		return decide.Unreachable
	}
	return decide.Failed
}

// batchOf decodes as many of the first records as may share a batch. It fails only for the first.
func batchOf(records []spool.Record) (messages []*message.Message, _ error) {
	for i, r := range records {
		m, err := message.Decode(r.Message)
		if err != nil && i == 0 {
			return nil, err
		}
		if err != nil || i > 0 && !canLead(messages[0], m) {
			break
		}
		messages = append(messages, m)
	}
	return messages, nil
}

// canLead reports whether next may be in a batch that first starts. The envelope is a copy of the
// first message, and the service may give its TimeToLive and schedule to the rest.
func canLead(first, next *message.Message) bool {
	ttl := func(m *message.Message) time.Duration {
		if m.Header == nil {
			return 0
		}
		return m.Header.TTL
	}
	due, scheduled := first.MessageAnnotations[message.ScheduledTime].(time.Time)
	nextDue, _ := next.MessageAnnotations[message.ScheduledTime].(time.Time)
	return (ttl(first) == 0 || ttl(first) == ttl(next)) && (!scheduled || due.Equal(nextDue))
}
