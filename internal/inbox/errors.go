package inbox

import (
	"errors"
	"fmt"

	"github.com/pairedns/pairedns/internal/failure"
)

const cannotReceive = "cannot receive from a side, and will keep trying"

var errInUse = errors.New("pairedns: the Receiver is in use: while Process or ProcessSessions runs, nothing else can receive with it")

var errNoSecondary = fmt.Errorf("pairedns: %w", &failure.Error{Kind: failure.Missing, Err: errors.New("the Receiver has no secondary")})

// A DeadLetter is the error by which a handler has its message dead-lettered.
type DeadLetter struct{ Reason, Description string }

func (e DeadLetter) Error() string { return "pairedns: dead-letter the message: " + e.Reason }

// A wrongMethod is a side's refusal of the kind of link that was asked for.
type wrongMethod struct {
	cause        error
	usedSessions bool
}

func (e wrongMethod) Error() string {
	if e.usedSessions {
		return "the entity has no sessions, so use Process: " + e.cause.Error()
	}
	return "the entity requires sessions, so use ProcessSessions: " + e.cause.Error()
}

func (e wrongMethod) Unwrap() error { return e.cause }

// lockLost makes an error of kind LockLost, which has the SDK's code, out of what ended a lock.
func lockLost(why error) error {
	if failure.KindOf(why) == failure.LockLost {
		return why
	}
	return &failure.Error{Kind: failure.LockLost, Err: errors.New("the lock is lost: " + why.Error())}
}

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
