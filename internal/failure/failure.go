// Package failure is the one place that decides what an error from go-amqp or the service means.
package failure

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
)

// throttlePause is how long to leave the service alone when it says that it is busy, but not for how long.
// It is what the original paired namespaces waited.
const throttlePause = 10 * time.Second

// Pause is how long to leave the service alone after an error of kind Throttled.
func Pause(err error) time.Duration {
	if found := pauseInText.FindStringSubmatch(err.Error()); found != nil {
		seconds, _ := strconv.Atoi(found[1]) // three digits at most
		return time.Duration(max(seconds, 1)) * time.Second
	}
	return throttlePause
}

var pauseInText = regexp.MustCompile(`(?i)\bwait\s+'?(\d{1,3})'?\s+seconds?\b`)

// Kind is the meaning of an error. The zero Kind is that of success.
type Kind int

// The kinds of failure.
const (
	Abandoned   Kind = iota + 1 // nobody waited for the result, so it says nothing
	Dropped                     // a connection or link ended; a new one may work
	Unreachable                 // the namespace has not said a word
	TimedOut                    // no answer came in time
	Failed                      // the service reported trouble of its own
	Blocked                     // the entity is disabled or full
	Missing                     // the entity, or the message asked for, does not exist
	Throttled                   // the service is busy
	Denied                      // credentials were refused, or gave no token
	Refused                     // the message or request is at fault
	TooLarge                    // the message or batch is over the size limit
	LockLost                    // a message or session is not ours, or no longer
)

// Outage reports whether k shows that an entity cannot take messages.
func (k Kind) Outage() bool {
	return k == Dropped || k == Unreachable || k == TimedOut || k == Failed || k == Blocked
}

// Error is an error whose meaning has been decided.
type Error struct {
	Kind Kind
	// Opening is set when the link never attached, so no message was involved.
	Opening bool
	// Host is the namespace that the text is to name, if it is known.
	Host string
	Err  error
}

func (e *Error) Error() string { return describe(e) }
func (e *Error) Unwrap() error { return e.Err }

// Abandon marks an attempt that ended, for the given reason, without showing anything.
func Abandon(reason error) *Error { return &Error{Kind: Abandoned, Err: reason} }

// NoAnswer is the failure of a request that host left unanswered for the whole timeout.
func NoAnswer(host string, timeout time.Duration) *Error {
	return &Error{Kind: TimedOut, Err: fmt.Errorf("%w from %s within %s", errNoAnswer, host, timeout)}
}

var errNoAnswer = errors.New("no answer")

// BadMessage reports whether err is the fault of what was sent.
func BadMessage(err error) bool {
	kind := KindOf(err)
	return (kind == Refused || kind == TooLarge) && !Opening(err)
}

// Ambiguous reports whether err is an outage that one bad message could also have caused.
func Ambiguous(err error) bool {
	kind := KindOf(err)
	return (kind == Dropped || kind == TimedOut || kind == Failed) && !Opening(err)
}

// Opening reports whether err came before a link had attached.
func Opening(err error) bool {
	judged, ok := errors.AsType[*Error](err)
	return ok && judged.Opening
}

// NoToken is the error of a credential that gave no token.
type NoToken struct {
	Cause error
	// Outage makes its kind Unreachable, and not Denied: the fault is taken to be the identity service's.
	Outage bool
}

func (e NoToken) Error() string { return "the credential gave no token: " + e.Cause.Error() }
func (e NoToken) Unwrap() error { return e.Cause }

// Judge attaches a meaning to err, which must not be nil.
func Judge(err error) *Error {
	return &Error{Kind: KindOf(err), Opening: Opening(err), Err: err}
}

// KindOf tells what err means.
func KindOf(err error) Kind {
	if err == nil {
		return 0
	}
	if judged, ok := errors.AsType[*Error](err); ok {
		return judged.Kind
	}
	if none, ok := errors.AsType[NoToken](err); ok {
		if none.Outage {
			return Unreachable
		}
		return Denied
	}
	if errors.Is(err, azservicebus.ErrMessageTooLarge) {
		return TooLarge
	}
	if response, ok := errors.AsType[*azcore.ResponseError](err); ok {
		return ofStatus(response.StatusCode)
	}
	if remote := remoteOf(err); remote != nil && !endOfTransport(err, remote) {
		return cmp.Or(kinds[remote.Condition], Failed)
	}
	return Dropped
}

// remoteOf returns the error that the service sent, if it sent one.
func remoteOf(err error) *amqp.Error {
	remote, _ := errors.AsType[*amqp.Error](err)
	return remote
}

// Condition is the AMQP condition that the service gave for err, or empty.
func Condition(err error) amqp.ErrCond {
	if remote := remoteOf(err); remote != nil {
		return remote.Condition
	}
	return ""
}

// endOfTransport reports whether a condition that would blame the message or the entity only tells
// of a connection, session or link on its way out.
func endOfTransport(err error, remote *amqp.Error) bool {
	connection := LostConnection(err)
	switch remote.Condition {
	case amqp.ErrCondNotAllowed:
		return connection || Detached(err) || closingInText.MatchString(remote.Description)
	case amqp.ErrCondNotFound:
		return connection
	}
	return false
}

var closingInText = regexp.MustCompile(`(?i)\b(connection|session|link|object)( \S+)? (is|was|has been) (being |already )?(closing|closed|aborted)\b` +
	`|\bstate:? '?(close|end|detach)`)

// OfReply is the failure that a management node has replied with. The condition outranks the status:
// a disabled entity can come with 400, and a message that is not found with 500. Either may be missing.
func OfReply(status int, condition amqp.ErrCond, description string) *Error {
	if condition == "" {
		condition = conditions[status]
	}
	if condition == "" {
		return &Error{Kind: ofStatus(status), Err: fmt.Errorf("status %d: %s", status, description)}
	}
	remote := &amqp.Error{Condition: condition, Description: description}
	kind := KindOf(remote)
	if _, known := kinds[condition]; !known {
		kind = ofStatus(status)
	}
	return &Error{Kind: kind, Err: fmt.Errorf("status %d: %w", status, remote)}
}

// conditions are those that a bare status stands for, where that says more than its kind.
var conditions = map[int]amqp.ErrCond{http.StatusBadRequest: amqp.ErrCondNotAllowed, http.StatusRequestTimeout: ConditionTimeout}

// LostConnection reports whether err is the end of a whole connection.
func LostConnection(err error) bool {
	_, lost := errors.AsType[*amqp.ConnError](err)
	return lost
}

// Detached reports whether err is the end of a link or its session, and not the answer to a request.
func Detached(err error) bool {
	_, link := errors.AsType[*amqp.LinkError](err)
	_, session := errors.AsType[*amqp.SessionError](err)
	return link || session
}

// ConditionTimeout is the service's answer when its own time for a request has run out.
const ConditionTimeout amqp.ErrCond = "com.microsoft:timeout"

const (
	conditionArgument   amqp.ErrCond = "com.microsoft:argument-error"
	conditionOutOfRange amqp.ErrCond = "com.microsoft:argument-out-of-range"
)

var kinds = map[amqp.ErrCond]Kind{
	amqp.ErrCondDetachForced: Dropped, amqp.ErrCondConnectionForced: Dropped, amqp.ErrCondTransferLimitExceeded: Dropped,
	amqp.ErrCondInternalError: Failed, ConditionTimeout: Failed,
	"com.microsoft:entity-disabled": Blocked, amqp.ErrCondResourceLimitExceeded: Blocked,
	amqp.ErrCondNotFound: Missing, amqp.ErrCondResourceDeleted: Missing, "com.microsoft:message-not-found": Missing,
	"com.microsoft:server-busy":    Throttled,
	amqp.ErrCondUnauthorizedAccess: Denied, "com.microsoft:auth-failed": Denied,
	conditionArgument: Refused, conditionOutOfRange: Refused, amqp.ErrCondNotAllowed: Refused,
	amqp.ErrCondDecodeError: Refused, amqp.ErrCondInvalidField: Refused, amqp.ErrCondNotImplemented: Refused,
	amqp.ErrCondMessageSizeExceeded:   TooLarge,
	"com.microsoft:message-lock-lost": LockLost, "com.microsoft:session-lock-lost": LockLost, "com.microsoft:session-cannot-be-locked": LockLost,
}

// ofStatus tells what the status code of a failed management request means.
func ofStatus(status int) Kind {
	switch status {
	case http.StatusBadRequest, http.StatusNotImplemented:
		return Refused
	case http.StatusUnauthorized:
		return Denied
	case http.StatusForbidden:
		return Blocked
	case http.StatusNotFound:
		return Missing
	case http.StatusGone:
		return LockLost
	case http.StatusRequestEntityTooLarge:
		return TooLarge
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		return Throttled
	}
	return Failed
}
