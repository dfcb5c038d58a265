package fakebus

import (
	"fmt"
	"net/http"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// The service's own error conditions.
const (
	condArgument        amqp.ErrCond = "com.microsoft:argument-error"
	condOutOfRange      amqp.ErrCond = "com.microsoft:argument-out-of-range"
	condDisabled        amqp.ErrCond = "com.microsoft:entity-disabled"
	condAlreadyExists   amqp.ErrCond = "com.microsoft:entity-already-exists"
	condLockLost        amqp.ErrCond = "com.microsoft:message-lock-lost"
	condMessageNotFound amqp.ErrCond = "com.microsoft:message-not-found"
	condServerBusy      amqp.ErrCond = "com.microsoft:server-busy"
	condSessionLocked   amqp.ErrCond = "com.microsoft:session-cannot-be-locked"
	condSessionLockLost amqp.ErrCond = "com.microsoft:session-lock-lost"
	condTimeout         amqp.ErrCond = "com.microsoft:timeout"
)

// A failure is a refusal that the client gets to see. Nil means success.
type failure struct {
	condition   amqp.ErrCond
	description string
}

func fail(condition amqp.ErrCond, format string, args ...any) *failure {
	return &failure{condition, fmt.Sprintf(format, args...)}
}

func notFound(path string) *failure {
	return fail(amqp.ErrCondNotFound, "The messaging entity '%s' could not be found.", path)
}

func lockLost() *failure {
	return fail(condLockLost, "The lock has expired, or the message has left the queue.")
}

func alreadyExists(path string) *failure {
	return fail(condAlreadyExists, "The messaging entity '%s' already exists.", path)
}

func unauthorized(description string) *failure {
	return &failure{amqp.ErrCondUnauthorizedAccess, description}
}

func wrongKey() *failure {
	return unauthorized("InvalidSignature: The token has an invalid signature.")
}

func expiredToken() *failure { return unauthorized("ExpiredToken: The token is expired.") }

// encode returns the AMQP error, or null for success.
func (f *failure) encode() wire.Value {
	if f == nil {
		return nil
	}
	return frame.Composite(frame.CodeError, frame.Symbol(string(f.condition)), frame.String(f.description))
}

var acceptedState = frame.Composite(frame.CodeAccepted)

// deliveryState returns the outcome of a delivery that ended in f.
func (f *failure) deliveryState() wire.Value {
	if f == nil {
		return acceptedState
	}
	return frame.Composite(frame.CodeRejected, f.encode())
}

// status returns the code that stands for f in management and admin replies.
func (f *failure) status() int {
	switch f.condition {
	case condArgument, condOutOfRange, amqp.ErrCondNotAllowed, amqp.ErrCondDecodeError, amqp.ErrCondInvalidField:
		return http.StatusBadRequest
	case amqp.ErrCondUnauthorizedAccess:
		return http.StatusUnauthorized
	case condDisabled, amqp.ErrCondResourceLimitExceeded, amqp.ErrCondMessageSizeExceeded:
		return http.StatusForbidden
	case amqp.ErrCondNotFound, condMessageNotFound:
		return http.StatusNotFound
	case condTimeout:
		return http.StatusRequestTimeout
	case condAlreadyExists:
		return http.StatusConflict
	case condLockLost, condSessionLockLost, condSessionLocked:
		return http.StatusGone
	case amqp.ErrCondNotImplemented:
		return http.StatusNotImplemented
	case condServerBusy:
		return http.StatusServiceUnavailable
	default:
		return http.StatusInternalServerError
	}
}
