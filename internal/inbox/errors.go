package inbox

import (
	"errors"

	"github.com/pairedns/pairedns/internal/failure"
)

// A sideError is a failure of one side.
type sideError struct {
	side  string
	cause *failure.Error
}

func (s *side) describe(err error) error {
	if _, described := errors.AsType[sideError](err); described {
		return err
	}
	return sideError{s.Name, s.Dialer.Endpoint().Explain(err, "")}
}

func (e sideError) Error() string { return e.side + ": " + e.cause.Error() }
func (e sideError) Unwrap() error { return e.cause }
