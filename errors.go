package pairedns

import (
	"errors"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/route"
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
	ErrThrottled = route.ErrThrottled
	// ErrBacklogUnavailable means that neither the primary nor any backlog queue took the message.
	// From [Sender.Check], it means that no backlog queue could take one.
	ErrBacklogUnavailable = backlog.ErrUnavailable
	// ErrSpoolFull means that the spool has reached its MaxBytes, or that its disk is full. The send's
	// error also matches [ErrBacklogUnavailable].
	ErrSpoolFull = spool.ErrFull
	// ErrPrimaryUnavailable means that the call needs the primary, which is down or failed over by hand.
	ErrPrimaryUnavailable = route.ErrPrimaryUnavailable
	// ErrMessageTooLarge is the SDK's error of the same name.
	ErrMessageTooLarge = azservicebus.ErrMessageTooLarge
)

var errSenderClosed = closedError{"the sender"}

// A closedError is also the SDK's error for a closed sender, which callers may already test for.
type closedError struct{ what string }

func (e closedError) Error() string { return "pairedns: " + e.what + " is closed" }

func (closedError) Unwrap() error { return ErrClosed }

func (e closedError) As(target any) bool {
	return failure.AsSDKError(target, azservicebus.CodeClosed, e)
}
