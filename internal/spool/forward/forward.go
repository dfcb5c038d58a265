// Package forward empties a spool: it does the I/O that package spoolplan asks for.
package forward

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/spoolplan"
)

// Namespaces are where a forwarder sends. Package pairedns has them, and imports this one.
type Namespaces interface {
	// Capacity is one side's.
	Capacity(spoolplan.Side) *capacity.Namespace
	// RecoveredAt is that of [spoolplan.Config], and must not block.
	RecoveredAt(entity string) time.Time
	// Probe finds out whether one side answers.
	Probe(ctx context.Context, to spoolplan.Side, entity string) error
	// Attach opens the link to an entity on the primary. With fresh, one that is open will not do.
	Attach(ctx context.Context, entity string, fresh bool) error
	// Deliver makes one try with as many of the first messages as fit in a transfer. Each was
	// spooled with the record of its index.
	Deliver(ctx context.Context, t *spoolplan.Transfer, records []spool.Record, messages []*message.Message) Attempt
}

// A Reporter is told what has happened, and must not block.
type Reporter interface {
	Spooling(entity string, cause error)
	Emptied()
	Unwritable(entity string, cause error)
	SetAside(entity, messageID string, cause error)
}

// A Forwarder puts messages in a store, and takes them out when a namespace will have them.
//
// spooling is true whenever the store holds a message whose Put has returned, and offline and
// backlogDown are true only while it is. plan is replaced only when the store is empty and no
// transfer is under way, so every result reaches the plan that asked for it.
type Forwarder struct {
	store      spool.Store
	namespaces Namespaces
	report     Reporter
	flows      [2]*capacity.Flow // by side
	wake       chan struct{}

	// Every send reads these. They change under mu.
	spooling, offline, backlogDown atomic.Bool

	mu       sync.Mutex
	plan     *spoolplan.Plan
	underWay int
	progress chan struct{} // closed when a transfer next ends
	cause    error         // why the latest message was spooled
	status   Status
	// ahead has the numbers of the records that have been accepted before earlier ones of their lane.
	ahead map[uint64]bool
}

// Status is a forwarder's work so far.
type Status struct {
	Forwarded  uint64
	Blocked    error // the latest failure, if nothing has been accepted since
	Unwritable error // why the latest Put failed, unless the store has since been found to work
}

// New returns a forwarder, which waits for Run.
func New(store spool.Store, namespaces Namespaces, report Reporter) *Forwarder {
	f := &Forwarder{
		store: store, namespaces: namespaces, report: report, wake: make(chan struct{}, 1),
		progress: make(chan struct{}), cause: errLeftOver, ahead: map[uint64]bool{},
	}
	for side := range f.flows {
		f.flows[side] = namespaces.Capacity(spoolplan.Side(side)).NewFlow(capacity.Forwarding)
	}
	f.plan = f.newPlan()
	if lanes := store.Lanes(); len(lanes) > 0 {
		f.noteSpooling(lanes[0].Name)
	}
	return f
}

var errLeftOver = errors.New("an earlier process left messages in the spool")

func (f *Forwarder) newPlan() *spoolplan.Plan {
	return spoolplan.New(spoolplan.Config{Flows: f.flows, RecoveredAt: f.namespaces.RecoveredAt})
}

// Spooling reports whether the store may hold messages. It is all that a healthy send asks.
func (f *Forwarder) Spooling() bool { return f.spooling.Load() }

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

// stopGrace is how long transfers may go on after a stop. One that is cut off stays on disk and may
// arrive twice, which is better than a shutdown that waits for a silent namespace.
const stopGrace = 2 * time.Second

// Run forwards until stop is closed, and then waits for the transfers under way, which life bounds.
func (f *Forwarder) Run(life context.Context, stop <-chan struct{}) {
	life, cut := context.WithCancel(life)
	defer cut()
	var transfers sync.WaitGroup
	defer func() {
		defer time.AfterFunc(stopGrace, cut).Stop()
		transfers.Wait()
	}()
	preparing, stopPreparing := context.WithCancel(life)
	defer stopPreparing()
	for {
		select {
		case <-stop:
			return
		default:
		}
		begin, again := f.next()
		for _, t := range begin {
			transfers.Go(func() {
				var err error
				switch t.Kind {
				case spoolplan.Send:
					result, err := f.transfer(life, t)
					f.done(t, result, err)
					return
				case spoolplan.Probe:
					err = f.namespaces.Probe(preparing, t.To, t.Lane.Name)
				case spoolplan.Attach:
					err = f.namespaces.Attach(preparing, t.Lane.Name, t.Fresh)
				}
				f.done(t, resultOf(Attempt{Err: err}), err)
			})
		}
		select {
		case <-f.wake:
		case <-f.store.NewLane(): // an append may end after its sender has left
		case <-again:
		case <-stop:
		}
	}
}

func (f *Forwarder) next() (begin []*spoolplan.Transfer, again <-chan time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	lanes := f.store.Lanes()
	if len(lanes) == 0 {
		if f.spooling.Swap(false) {
			f.report.Emptied()
			if errors.Is(f.status.Unwritable, spool.ErrFull) {
				f.status.Unwritable = nil
			}
		}
		if f.underWay == 0 {
			f.plan = f.newPlan()
		}
		f.offline.Store(false)
		f.backlogDown.Store(false)
		f.status.Blocked = nil
		return nil, nil
	}
	f.noteSpooling(lanes[0].Name)
	f.offline.Store(f.plan.Offline())
	begin, wait := f.plan.Next(time.Now(), lanes)
	f.underWay += len(begin)
	return begin, time.After(wait)
}

func (f *Forwarder) done(t *spoolplan.Transfer, result spoolplan.Result, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, holds := f.store.Lane(t.Lane.LaneID)
	f.plan.Done(time.Now(), t, result, !holds)
	f.underWay--
	switch {
	case t.Kind == spoolplan.Send && result.Outcome == spoolplan.Accepted:
		f.status.Forwarded += uint64(result.Count)
		f.status.Blocked = nil
		if t.To == spoolplan.Secondary {
			f.backlogDown.Store(false)
		}
	case err != nil && (t.Kind != spoolplan.Probe || f.plan.Offline()):
		f.status.Blocked = err
	}
	close(f.progress)
	f.progress = make(chan struct{})
	f.wakeRun()
}

func (f *Forwarder) wakeRun() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// noteSpooling is called under mu, when the store has messages.
func (f *Forwarder) noteSpooling(entity string) {
	if !f.spooling.Swap(true) {
		f.report.Spooling(entity, f.cause)
		f.wakeRun()
	}
}
