package pairedns

import (
	"errors"
	"fmt"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/spool"
)

// Test for these with [errors.Is]. If an error of this package has one of the SDK's as its cause,
// [errors.Is] and [errors.As] find that too.
var (
	// ErrClosed means that the factory or sender has been closed.
	ErrClosed = namespace.ErrClosed
	// ErrFaulted means that the factory was ended by [Factory.Fault], or was left open in a syphon's
	// process after the other one had ended. An outage never causes it.
	ErrFaulted = errors.New("pairedns: faulted")
	// ErrThrottled means that the primary asked for a pause that outlasts the call's deadline.
	ErrThrottled = errors.New("pairedns: the primary is throttling")
	// ErrBacklogUnavailable means that neither the primary nor any backlog queue took the message.
	// From [Sender.Check], it means that no backlog queue could take one.
	ErrBacklogUnavailable = errors.New("pairedns: no backlog queue took the message")
	// ErrSpoolFull means that the spool has reached its MaxBytes, or that its disk is full. The send's
	// error also matches [ErrBacklogUnavailable].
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
