package pairedns

import (
	"errors"
	"fmt"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/spool"
)

// Test for these with [errors.Is]. The SDK's own errors stay reachable through them, and through
// every other error of this package, with [errors.Is] and [errors.As].
var (
	// ErrClosed means that the factory or sender has been closed.
	ErrClosed = errors.New("pairedns: closed")
	// ErrFaulted means that the factory has been faulted. An outage is never a fault.
	ErrFaulted = errors.New("pairedns: faulted")
	// ErrThrottled means that the primary asked for a pause that outlasts the call's deadline.
	ErrThrottled = errors.New("pairedns: the primary is throttling")
	// ErrBacklogUnavailable means that neither the primary nor any backlog queue took the message
	// or, from [Sender.Check], that no backlog queue could take one.
	ErrBacklogUnavailable = errors.New("pairedns: no backlog queue took the message")
	// ErrSpoolFull means that the spool has reached its MaxBytes, or its disk is full. A send's
	// error then also Is [ErrBacklogUnavailable].
	ErrSpoolFull = spool.ErrFull
	// ErrPrimaryUnavailable means that the call needs the primary, which is down or failed over by hand.
	ErrPrimaryUnavailable = errors.New("pairedns: the primary is unavailable")
	// ErrMessageTooLarge is the SDK's error of the same name.
	ErrMessageTooLarge = azservicebus.ErrMessageTooLarge
)

var (
	errManual       = errors.New("failed over by hand")
	errFailedOver   = errors.New("failed over")
	errNotInTime    = errors.New("not accepted within ParkAfter")
	errNoAnswerYet  = errors.New("no answer yet")
	errSenderClosed = closedError{"the sender"}
	errNoSequence   = fmt.Errorf("%w, and only the primary has sequence numbers "+
		"(a message sent with ScheduledEnqueueTime set is scheduled, and can be parked)", ErrPrimaryUnavailable)
)

// A closedError is also the SDK's error for a closed sender, which callers may already test for.
type closedError struct{ what string }

func (e closedError) Error() string { return "pairedns: " + e.what + " is closed" }

func (closedError) Unwrap() error { return ErrClosed }

func (e closedError) As(target any) bool {
	return failure.AsSDKError(target, azservicebus.CodeClosed, e)
}

func invalidMessage(cause error) error { return fmt.Errorf("pairedns: invalid message: %w", cause) }
