package pairedns

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/syphon"
)

// EventKind tells what an [Event] is about. Later releases may add kinds.
type EventKind string

// The kinds of event.
const (
	EventFailedOver    EventKind = "failed-over"    // Entity's sends now go to its standby, or are parked
	EventFailedBack    EventKind = "failed-back"    // Entity's sends go to the primary again
	EventQueueRemoved  EventKind = "queue-removed"  // BacklogQueue has left the rotation
	EventQueueReturned EventKind = "queue-returned" // BacklogQueue is in the rotation again
	EventDeadLettered  EventKind = "dead-lettered"  // the syphon has given up on a message

	EventStandbyFailed   EventKind = "standby-failed"   // Entity's standby did not take a message, or would drop some, so they go to the backlog
	EventStandbyReturned EventKind = "standby-returned" // Entity's standby takes messages again
	EventCheckFailed     EventKind = "check-failed"     // a check's findings, in Cause, are not those of the one before
	EventCheckPassed     EventKind = "check-passed"     // a check has no findings, and the one before had
)

// An Event is something that [SendAvailabilityOptions.OnEvent] is told. Fields that do not apply
// to its kind are empty.
type Event struct {
	Kind         EventKind
	Time         time.Time
	Entity       string
	BacklogQueue string
	MessageID    string // of a dead letter, if its ID is a string
	Reason       string // a dead letter's DeadLetterReason
	Cause        error
}

// A reporter turns changes of state into events and log lines. Both reach the application's code
// on goroutines of their own, so it may be called under any lock.
type reporter struct {
	log           *slog.Logger
	onEvent       func(Event) // may be nil
	lines, events *feed

	mu             sync.Mutex
	deadLetterLine time.Time
}

func newReporter(options *SendAvailabilityOptions) *reporter {
	r := &reporter{
		onEvent: options.OnEvent,
		lines:   newFeed(func() {}),
		events:  newFeed(func() { options.Logger.Error("OnEvent panicked") }),
	}
	r.log = slog.New(feedHandler{options.Logger.Handler(), r.lines})
	return r
}

// start delivers until the primary has ended and all is told. Close waits no longer than patience
// for that, since the callback may be stuck, or be the very caller of Close.
func (r *reporter) start(primary *Factory, patience time.Duration) {
	late, abandon := context.WithCancel(context.Background())
	var feeds sync.WaitGroup
	feeds.Go(func() { r.lines.run(primary.life.Done(), late.Done()) })
	feeds.Go(func() { r.events.run(primary.life.Done(), late.Done()) })
	go func() {
		feeds.Wait()
		abandon()
	}()
	primary.background.Go(func() {
		<-primary.life.Done()
		defer time.AfterFunc(patience, abandon).Stop()
		<-late.Done()
	})
}

func (r *reporter) emit(event Event) {
	if event.Time = time.Now(); r.onEvent != nil {
		r.events.put(func() { r.onEvent(event) })
	}
}

func (r *reporter) entityMoved(entity string, from failover.Phase, now failover.State) {
	switch {
	case now.Phase == failover.FailedOver:
		r.log.Warn("failed over", "entity", entity, "cause", now.Cause)
		r.emit(Event{Kind: EventFailedOver, Entity: entity, Cause: now.Cause})
	case from == failover.FailedOver:
		r.log.Info("failed back", "entity", entity)
		r.emit(Event{Kind: EventFailedBack, Entity: entity})
	case now.Phase == failover.Failing:
		r.log.Info("failing, and the failover timer runs", "entity", entity, "cause", now.Cause)
	default:
		r.log.Info("recovered before failing over", "entity", entity)
	}
}

func (r *reporter) rotationChanged(queue failover.Queue) {
	if queue.Cause != nil {
		r.log.Warn("a backlog queue left the rotation", "queue", queue.Name, "cause", queue.Cause)
		r.emit(Event{Kind: EventQueueRemoved, BacklogQueue: queue.Name, Cause: queue.Cause})
	} else {
		r.log.Info("a backlog queue is back in the rotation", "queue", queue.Name)
		r.emit(Event{Kind: EventQueueReturned, BacklogQueue: queue.Name})
	}
}

func (r *reporter) standbyChanged(standby StandbyStatus) {
	switch {
	case standby.Unsound != nil:
		r.log.Warn("a standby is not used until it matches the primary's entity, and its messages are parked", "entity", standby.Name, "cause", standby.Cause)
		r.emit(Event{Kind: EventStandbyFailed, Entity: standby.Name, Cause: standby.Cause})
	case standby.Cause != nil:
		r.log.Warn("a standby did not take a message, which goes on to the backlog", "entity", standby.Name, "cause", standby.Cause)
		r.emit(Event{Kind: EventStandbyFailed, Entity: standby.Name, Cause: standby.Cause})
	default:
		r.log.Info("a standby takes messages again", "entity", standby.Name)
		r.emit(Event{Kind: EventStandbyReturned, Entity: standby.Name})
	}
}

func (r *reporter) checkChanged(findings error) {
	if findings != nil {
		r.log.Warn("the check of the secondary failed", "cause", findings)
		r.emit(Event{Kind: EventCheckFailed, Cause: findings})
	} else {
		r.log.Info("the check of the secondary passes again")
		r.emit(Event{Kind: EventCheckPassed})
	}
}

func (r *reporter) deadLettered(dead syphon.DeadLetter) {
	r.emit(Event{
		Kind: EventDeadLettered, Entity: dead.Entity, BacklogQueue: dead.Queue,
		MessageID: dead.MessageID, Reason: dead.Reason, Cause: dead.Cause,
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.deadLetterLine) >= time.Minute {
		r.deadLetterLine = time.Now()
		r.log.Warn("the syphon is dead-lettering messages (logged once a minute at most)",
			"entity", dead.Entity, "queue", dead.Queue, "reason", dead.Reason, "cause", dead.Cause)
	}
}

// A feed calls the application's code in order, without waiting for it, and drops the calls that do
// not fit its buffer.
type feed struct {
	calls    chan func()
	panicked func()
	dropped  atomic.Uint64
}

func newFeed(panicked func()) *feed {
	const buffer = 4096
	return &feed{calls: make(chan func(), buffer), panicked: panicked}
}

func (f *feed) put(call func()) {
	select {
	case f.calls <- call:
	default:
		f.dropped.Add(1)
	}
}

// run makes the calls until finish is closed and none is left, or until abort is closed.
func (f *feed) run(finish, abort <-chan struct{}) {
	for {
		select {
		case <-abort:
			return
		default:
		}
		select {
		case call := <-f.calls:
			f.guard(call)
		case <-finish:
			if len(f.calls) == 0 {
				return
			}
		}
	}
}

func (f *feed) guard(call func()) {
	defer func() {
		if recover() != nil {
			f.panicked()
		}
	}()
	call()
}

// A feedHandler writes log lines by way of a feed.
type feedHandler struct {
	slog.Handler
	lines *feed
}

func (h feedHandler) Handle(ctx context.Context, record slog.Record) error {
	record = record.Clone()
	h.lines.put(func() { _ = h.Handler.Handle(ctx, record) }) // slog.Logger ignores the error too
	return nil
}

func (h feedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return feedHandler{h.Handler.WithAttrs(attrs), h.lines}
}

func (h feedHandler) WithGroup(name string) slog.Handler {
	return feedHandler{h.Handler.WithGroup(name), h.lines}
}
