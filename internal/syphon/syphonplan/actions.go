package syphonplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
)

// An Action is something to be done. Most are answered by an [Event], which says so; the machine
// waits for that answer, so it must come even after a failure.
type Action interface{ action() }

// Actions on the secondary. Queue is an index of Config.Queues.
type (
	// StartReceiving attaches a link with no credit. With Recreate, the queue was missing the last time.
	StartReceiving struct {
		Queue    int
		Recreate bool
	}
	// Grant adds to the link's credit.
	Grant struct{ Queue, Credit int }
	// StopReceiving drains the link and closes it.
	StopReceiving struct{ Queue int }
	// Peek asks for a page of messages.
	Peek struct {
		Queue int
		From  int64
		Count int
	}
	// Recall locks deferred messages.
	Recall struct {
		Queue     int
		Sequences []int64
	}
	// Settle gives messages of one partition an outcome.
	Settle struct {
		Queue    int
		Messages []*Message
		Outcome  reader.Outcome
	}
	// Renew extends the locks of messages of one partition.
	Renew struct {
		Queue    int
		Messages []*Message
	}
	// Describe finds out whether a queue is partitioned.
	Describe struct{ Queue int }
)

// Actions on the primary.
type (
	// Attach finds out whether an entity is there, and its limits, without touching a message.
	Attach struct{ Entity string }
	// Send sends messages in one transfer. EvenIfFailedOver sends even while the entity is failed over.
	Send struct {
		Queue            int
		Entity           string
		Messages         []*Message
		EvenIfFailedOver bool
		OutOfOrder       error // why they may pass older messages, if they may

		at            time.Time
		keyed, resend bool
	}
	// ReportFailure counts a failure towards failing an entity over, so that pings take over the asking.
	ReportFailure struct {
		Entity string
		Err    error
	}
	// Forget ends the machine's interest in an entity.
	Forget struct{ Entity string }
)

// Actions on the lease, which come one at a time.
type (
	// KeepLease renews the lease, or else tries to take it. With Eager, a syphon that does not get
	// it shows the owner that it is waiting.
	KeepLease struct{ Eager bool }
	// FindWaiter finds out whether another syphon is waiting for the lease.
	FindWaiter struct{}
	// ReleaseLease frees the lease.
	ReleaseLease struct{}
)

// Actions that tell the application.
type (
	// DeadLettered reports a message that has reached its queue's dead-letter queue.
	DeadLettered struct {
		Queue   int
		Message *Message
	}
	// Log is a change of state. Subject is the entity or queue, if there is one.
	Log struct {
		Change  Change
		Subject string
		Cause   error
	}
)

// A Change is what a [Log] is about.
type Change string

// The changes.
const (
	QueueFailed    Change = "queue-failed"
	QueueRecovered Change = "queue-recovered"
	EntityDown     Change = "entity-down"
	EntityDenied   Change = "entity-denied"
	MessagesFail   Change = "messages-fail"
	SlowedDown     Change = "slowed-down"
	LeaseTaken     Change = "lease-taken"
	LeaseAwaited   Change = "lease-awaited"
	LeaseYielded   Change = "lease-yielded"
	LeaseLacking   Change = "lease-lacking"
)

func (StartReceiving) action() {}
func (Grant) action()          {}
func (StopReceiving) action()  {}
func (Peek) action()           {}
func (Recall) action()         {}
func (Settle) action()         {}
func (Renew) action()          {}
func (Describe) action()       {}
func (Attach) action()         {}
func (Send) action()           {}
func (ReportFailure) action()  {}
func (Forget) action()         {}
func (KeepLease) action()      {}
func (FindWaiter) action()     {}
func (ReleaseLease) action()   {}
func (DeadLettered) action()   {}
func (Log) action()            {}
