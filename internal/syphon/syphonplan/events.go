package syphonplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/bus/links"
)

// An Event is something that has happened. Its Queue is an index of Config.Queues, and its Entity
// is spelled as in the action that it answers.
type Event interface{ apply(*Machine) }

// Stop asks the machine to finish its sends and give the rest back.
type Stop struct{}

// Events from the secondary.
type (
	// Receiving says that StartReceiving's link is attached.
	Receiving struct{ Queue int }
	// Received brings one or more messages that came on the link.
	Received struct {
		Queue    int
		Messages []*Message
	}
	// ReceivingEnded is the last answer to StartReceiving. Err is nil after StopReceiving.
	ReceivingEnded struct {
		Queue int
		Err   error
	}
	// Peeked answers Peek. An empty page suggests the end of the queue, but is no proof of it.
	Peeked struct {
		Queue int
		Page  []Label
		Err   error
	}
	// Recalled answers Recall.
	Recalled struct {
		Queue    int
		Messages []*Message
		Err      error
	}
	// Settled answers Settle, with a result for each message.
	Settled struct {
		Settle
		Errs []error
	}
	// Renewed answers Renew, with a result for each message.
	Renewed struct {
		Renew
		Errs []error
	}
	// Described answers Describe.
	Described struct {
		Queue       int
		Partitioned bool
		Err         error
	}
)

// Events from the primary. An Err of kind Abandoned means that the entity's health did not allow the call.
type (
	// Attached answers Attach.
	Attached struct {
		Entity string
		Limits links.Limits
		Err    error
	}
	// Sent answers Send. Tried is how many of the first messages fitted in the transfer.
	Sent struct {
		Send
		Tried int
		Err   error
	}
	// HealthChanged says that Config.Health may now give another answer for some entity. It carries
	// no news itself, so its order among the other events does not matter.
	HealthChanged struct{}
)

// Health is what the whole process, its senders and pings included, knows of an entity.
type Health struct {
	FailedOver bool
	// NoSends is set while it is failed over and no message may make a trial.
	NoSends bool
	Cause   error
	// Accepted counts what it has taken.
	Accepted uint64
}

// Events of the lease.
type (
	// LeaseKept answers KeepLease. An Err of kind LockLost means that the lease is someone else's.
	LeaseKept struct {
		RenewEvery, Lasts time.Duration
		Err               error
	}
	// LeaseBroken says that the lease's link has ended.
	LeaseBroken struct{}
	// WaiterFound answers FindWaiter.
	WaiterFound struct{ Found bool }
	// LeaseReleased answers ReleaseLease.
	LeaseReleased struct{}
)
