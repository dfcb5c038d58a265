package pairedns

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/feed"
	"github.com/pairedns/pairedns/internal/rotation"
	"github.com/pairedns/pairedns/internal/syphon"
)

// EventKind tells what an [Event] is about. Later releases may add kinds.
type EventKind string

// The kinds of event.
const (
	EventFailedOver    EventKind = "failed-over"    // Entity's sends are now parked
	EventFailedBack    EventKind = "failed-back"    // Entity's sends go to the primary again
	EventQueueRemoved  EventKind = "queue-removed"  // BacklogQueue has left the rotation
	EventQueueReturned EventKind = "queue-returned" // BacklogQueue is in the rotation again
	EventDeadLettered  EventKind = "dead-lettered"  // the syphon has given up on a message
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
	log    *slog.Logger
	lines  *feed.Feed[func()]
	events *feed.Feed[Event] // nil without OnEvent

	mu             sync.Mutex
	deadLetterLine time.Time
}

func newReporter(options *SendAvailabilityOptions) *reporter {
	r := &reporter{}
	r.log, r.lines = feed.Logger(options.Logger)
	if options.OnEvent != nil {
		r.events = feed.New(options.OnEvent, func() { options.Logger.Error("OnEvent panicked") })
	}
	return r
}

// start delivers until the primary has ended and all is told. Close waits no longer than patience
// for that, since the callback may be stuck, or be the very caller of Close.
func (r *reporter) start(primary *Factory, patience time.Duration) {
	late, abandon := context.WithCancel(context.Background())
	var feeds sync.WaitGroup
	feeds.Go(func() { r.lines.Run(primary.life.Done(), late.Done()) })
	if r.events != nil {
		feeds.Go(func() { r.events.Run(primary.life.Done(), late.Done()) })
	}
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
	if event.Time = time.Now(); r.events != nil {
		r.events.Put(event)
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

func (r *reporter) rotationChanged(queue rotation.Queue) {
	if queue.Cause != nil {
		r.log.Warn("a backlog queue left the rotation", "queue", queue.Name, "cause", queue.Cause)
		r.emit(Event{Kind: EventQueueRemoved, BacklogQueue: queue.Name, Cause: queue.Cause})
	} else {
		r.log.Info("a backlog queue is back in the rotation", "queue", queue.Name)
		r.emit(Event{Kind: EventQueueReturned, BacklogQueue: queue.Name})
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

func (s *Sender) syphoned(d syphon.Delivery) {
	if s.hooks.Syphoned != nil {
		s.hooks.Syphoned(d.Entity, max(d.Accepted.Sub(d.Parked), 0))
	}
}

func (s *Sender) deadLettered(dead syphon.DeadLetter) {
	s.reporter.deadLettered(dead)
	if s.hooks.DeadLettered != nil {
		s.hooks.DeadLettered(dead.Entity, dead.Reason)
	}
}
