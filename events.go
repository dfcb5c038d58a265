package pairedns

import (
	"log/slog"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/feed"
	"github.com/pairedns/pairedns/internal/health/failedsends"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/standby"
	"github.com/pairedns/pairedns/internal/syphon"
)

// EventKind tells what an [Event] is about. Later releases may add kinds.
type EventKind string

// The kinds of event.
const (
	EventFailedOver    EventKind = "failed-over"    // Entity's sends now go to its standby, or are parked
	EventFailedBack    EventKind = "failed-back"    // Entity's sends go to the primary again; if Cause is set, the entity does not exist there
	EventQueueRemoved  EventKind = "queue-removed"  // BacklogQueue has failed, and is now tried only after the others
	EventQueueReturned EventKind = "queue-returned" // BacklogQueue is in normal use again
	EventDeadLettered  EventKind = "dead-lettered"  // the syphon has given up on a message
	EventOrderLost     EventKind = "order-lost"     // some messages of the ordered Entity may arrive out of order; raised once for each episode

	EventStandbyFailed   EventKind = "standby-failed"   // Entity's standby did not take a message, or would drop some, so they go to the backlog
	EventStandbyReturned EventKind = "standby-returned" // Entity's standby takes messages again
	EventCheckFailed     EventKind = "check-failed"     // a check has found faults that differ from the previous check's; Cause lists them
	EventCheckPassed     EventKind = "check-passed"     // a check has passed after one that failed

	EventSpooling      EventKind = "spooling"        // the spool was empty and now has messages, the first of them for Entity
	EventSpoolEmptied  EventKind = "spool-emptied"   // the spool has no more messages to forward
	EventSpoolFailed   EventKind = "spool-failed"    // a message could not be spooled; raised once, until one is spooled again
	EventSpoolSetAside EventKind = "spool-set-aside" // neither namespace will take a spooled message; Cause names the file that keeps it
	EventSpoolDamaged  EventKind = "spool-damaged"   // a file of the spool is damaged or missing; Cause names it
)

// An Event is a change that the pair reports to [SendAvailabilityOptions.OnEvent]. Fields that do not
// apply to its kind are empty.
type Event struct {
	Kind         EventKind
	Time         time.Time
	Entity       string
	BacklogQueue string
	MessageID    string // of a dead letter, or of a spooled message that is set aside; empty unless the ID is a string
	Reason       string // a dead letter's DeadLetterReason
	Cause        error
}

// A reporter turns changes of state into events and log lines. Both reach the application's code
// on goroutines of their own, so it may be called under any lock.
type reporter struct {
	log           *slog.Logger
	onEvent       func(Event) // may be nil
	lines, events *feed.Feed
	failedSends   *failedsends.Log

	mu             sync.Mutex
	deadLetterLine time.Time
}

func newReporter(options *SendAvailabilityOptions) *reporter {
	r := &reporter{
		onEvent: options.OnEvent,
		lines:   feed.New(func() {}),
		events:  feed.New(func() { options.Logger.Error("OnEvent panicked") }),
	}
	r.log = r.lines.Logger(options.Logger)
	r.failedSends = failedsends.New(r.log)
	return r
}

func (r *reporter) emit(event Event) {
	event.Time = time.Now()
	if r.onEvent != nil {
		r.events.Put(func() { r.onEvent(event) })
	}
}

func (r *reporter) entityMoved(entity string, from failover.Phase, now failover.State) {
	switch {
	case now.Phase == failover.FailedOver:
		r.log.Warn("failed over", "entity", entity, "cause", now.Cause)
		r.emit(Event{Kind: EventFailedOver, Entity: entity, Cause: now.Cause})
	case now.Phase == failover.Healthy && now.Cause != nil:
		r.log.Warn("the primary answers that the entity does not exist, so its sends now fail", "entity", entity, "cause", now.Cause)
		if from == failover.FailedOver { // every EventFailedOver has its end
			r.emit(Event{Kind: EventFailedBack, Entity: entity, Cause: now.Cause})
		}
	case from == failover.FailedOver:
		r.log.Info("failed back", "entity", entity)
		r.emit(Event{Kind: EventFailedBack, Entity: entity})
	case now.Phase == failover.Failing:
		r.log.Info("failing, and the failover timer runs", "entity", entity, "cause", now.Cause)
	default:
		r.log.Info("recovered before failing over", "entity", entity)
	}
}

func (r *reporter) rotationChanged(queue backlog.Queue) {
	if queue.Cause != nil {
		r.log.Warn("a backlog queue left the rotation", "queue", queue.Name, "cause", queue.Cause)
		r.emit(Event{Kind: EventQueueRemoved, BacklogQueue: queue.Name, Cause: queue.Cause})
	} else {
		r.log.Info("a backlog queue is back in the rotation", "queue", queue.Name)
		r.emit(Event{Kind: EventQueueReturned, BacklogQueue: queue.Name})
	}
}

func (r *reporter) standbyChanged(status standby.Status) {
	switch {
	case status.Unsound != nil:
		r.log.Warn("a standby is not used until it matches the primary's entity, and its messages are parked", "entity", status.Name, "cause", status.Cause)
		r.emit(Event{Kind: EventStandbyFailed, Entity: status.Name, Cause: status.Cause})
	case status.Cause != nil:
		r.log.Warn("a standby did not take a message, which goes on to the backlog", "entity", status.Name, "cause", status.Cause)
		r.emit(Event{Kind: EventStandbyFailed, Entity: status.Name, Cause: status.Cause})
	default:
		r.log.Info("a standby takes messages again", "entity", status.Name)
		r.emit(Event{Kind: EventStandbyReturned, Entity: status.Name})
	}
}

func (r *reporter) orderLost(entity, queue string, cause error) {
	r.log.Warn("order is lost", "entity", entity, "queue", queue, "cause", cause)
	r.emit(Event{Kind: EventOrderLost, Entity: entity, BacklogQueue: queue, Cause: cause})
}

func (r *reporter) checkChanged(findings error) {
	if findings != nil {
		r.log.Warn("the pair's check failed", "cause", findings)
		r.emit(Event{Kind: EventCheckFailed, Cause: findings})
	} else {
		r.log.Info("the pair's check passes again")
		r.emit(Event{Kind: EventCheckPassed})
	}
}

// deadLetterLineGap spares the log a line for every message, as a whole backlog may be dead-lettered.
const deadLetterLineGap = time.Minute

func (r *reporter) deadLettered(dead syphon.DeadLetter) {
	r.emit(Event{
		Kind: EventDeadLettered, Entity: dead.Entity, BacklogQueue: dead.Queue,
		MessageID: dead.MessageID, Reason: dead.Reason, Cause: dead.Cause,
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.deadLetterLine) >= deadLetterLineGap {
		r.deadLetterLine = time.Now()
		r.log.Warn("the syphon is dead-lettering messages (logged once a minute at most)",
			"entity", dead.Entity, "queue", dead.Queue, "reason", dead.Reason, "cause", dead.Cause)
	}
}

// spoolReporter tells of what happens in the spool.
type spoolReporter struct{ *reporter }

func (r spoolReporter) Spooling(entity string, cause error) {
	r.log.Warn("messages wait in the spool", "entity", entity, "cause", cause)
	r.emit(Event{Kind: EventSpooling, Entity: entity, Cause: cause})
}

func (r spoolReporter) Emptied() {
	r.log.Info("the spool is empty")
	r.emit(Event{Kind: EventSpoolEmptied})
}

func (r spoolReporter) Unwritable(entity string, cause error) {
	r.log.Error("the spool cannot be written", "entity", entity, "cause", cause)
	r.emit(Event{Kind: EventSpoolFailed, Entity: entity, Cause: cause})
}

func (r spoolReporter) SetAside(entity, messageID string, cause error) {
	r.log.Error("a spooled message has been set aside", "entity", entity, "messageID", messageID, "cause", cause)
	r.emit(Event{Kind: EventSpoolSetAside, Entity: entity, MessageID: messageID, Cause: cause})
}

func (r spoolReporter) damaged(cause error) {
	r.log.Error("the spool is damaged", "cause", cause)
	r.emit(Event{Kind: EventSpoolDamaged, Cause: cause})
}
