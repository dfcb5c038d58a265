package inbox

import (
	"errors"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/failure"
)

// codes are those that the SDK's receiver gives, which callers already test for.
var codes = map[failure.Kind]azservicebus.Code{
	failure.Dropped:     azservicebus.CodeConnectionLost,
	failure.Unreachable: azservicebus.CodeConnectionLost,
	failure.Failed:      azservicebus.CodeConnectionLost,
	failure.TimedOut:    azservicebus.CodeTimeout,
	failure.Missing:     azservicebus.CodeNotFound,
	failure.Denied:      azservicebus.CodeUnauthorizedAccess,
	failure.LockLost:    azservicebus.CodeLockLost,
}

// A sideError is a failure of one side. It is also the SDK's error for that kind of failure.
type sideError struct {
	side  string
	cause *failure.Error
}

func (s *side) describe(err error) error {
	if _, described := errors.AsType[sideError](err); described {
		return err
	}
	cause, judged := errors.AsType[*failure.Error](err)
	if !judged || cause.Host == "" {
		cause = s.Endpoint.Explain(err, s.in.options.Path)
	}
	return sideError{s.Name, cause}
}

func (e sideError) Error() string { return e.side + ": " + e.cause.Error() }

func (e sideError) Unwrap() []error {
	if code, ok := codes[e.cause.Kind]; ok {
		return []error{e.cause, &azservicebus.Error{Code: code}}
	}
	return []error{e.cause}
}
