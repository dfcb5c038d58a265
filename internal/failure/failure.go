// Package failure is the one place that decides what an error from the SDK or the service means.
package failure

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
)

// ThrottlePause is how long to leave the service alone when it says that it is busy, but not for how long.
const ThrottlePause = 10 * time.Second

// Pause is how long to leave the service alone after an error of kind Throttled.
func Pause(err error) time.Duration {
	if found := pauseInText.FindStringSubmatch(err.Error()); found != nil {
		seconds, _ := strconv.Atoi(found[1]) // three digits at most
		return time.Duration(max(seconds, 1)) * time.Second
	}
	return ThrottlePause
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

// WhileOpening marks e as the failure of a sending link that never attached. No message is involved
// then, so amqp:not-allowed can only come from something that is closing, however it is worded.
func (e *Error) WhileOpening() {
	if e.Opening = true; e.Kind == Refused && strings.Contains(e.Err.Error(), string(amqp.ErrCondNotAllowed)) {
		e.Kind = Dropped
	}
}

// Abandon marks an attempt that ended, for the given reason, without showing anything.
func Abandon(reason error) *Error { return &Error{Kind: Abandoned, Err: reason} }

// NoAnswer is the failure of a request that host left unanswered for the whole timeout.
func NoAnswer(host string, timeout time.Duration) *Error {
	return &Error{Kind: TimedOut, Err: fmt.Errorf("no answer from %s within %s", host, timeout)}
}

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

// NoToken carries a credential's error through the SDK. It has no Unwrap, since the SDK would
// take a network error inside it for a lost connection, and hide it.
type NoToken struct{ Cause error }

func (e NoToken) Error() string { return "the credential gave no token: " + e.Cause.Error() }

// NonRetriable stops the SDK's token refresher, which would otherwise retry without a pause.
func (NoToken) NonRetriable() {}

// noToken is a NoToken that has left the SDK and may show its cause again.
type noToken struct{ NoToken }

func (e noToken) Unwrap() error { return e.Cause }

// Judge attaches a meaning to err, which must not be nil.
func Judge(err error) *Error {
	if hidden, ok := errors.AsType[NoToken](err); ok {
		return &Error{Kind: Denied, Err: noToken{hidden}}
	}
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
	if _, ok := errors.AsType[NoToken](err); ok {
		return Denied
	}
	if errors.Is(err, azservicebus.ErrMessageTooLarge) {
		return TooLarge
	}
	if Closing(err) {
		return Dropped
	}
	if remote, ok := errors.AsType[*amqp.Error](err); ok && remote != nil {
		return OfCondition(remote.Condition)
	}
	if response, ok := errors.AsType[*azcore.ResponseError](err); ok {
		return OfStatus(response.StatusCode)
	}
	// azservicebus.Error has no Unwrap and calls a bad argument a lost connection,
	// so the cause can only be read from its text.
	switch found := causeInText.FindStringSubmatch(err.Error()); {
	case found == nil:
		return Dropped
	case found[1] != "":
		return OfCondition(amqp.ErrCond(found[1]))
	default:
		status, _ := strconv.Atoi(found[2]) // three digits
		return OfStatus(status)
	}
}

var causeInText = regexp.MustCompile(`\*Error\{Condition: ([^,]+),|rpc: failed, status code (\d{3})`)

// Closing reports whether err is the amqp:not-allowed of a connection, session or link that is on
// its way out. The service uses the same condition to refuse a message.
func Closing(err error) bool {
	if remote, ok := errors.AsType[*amqp.Error](err); ok && remote != nil {
		_, connection := errors.AsType[*amqp.ConnError](err)
		return remote.Condition == amqp.ErrCondNotAllowed && (connection || Detached(err) || closingInText.MatchString(remote.Description))
	}
	text := err.Error()
	return (strings.Contains(text, string(amqp.ErrCondNotAllowed)) || strings.Contains(text, "status code 400")) && closingInText.MatchString(text)
}

var closingInText = regexp.MustCompile(`(?i)\b(connection|session|link|object)( \S+)? (is|was|has been) (being |already )?(closing|closed|aborted)\b` +
	`|\bstate:? '?(close|end|detach)`)

// Detached reports whether err is the end of a link or its session, and not the answer to a request.
func Detached(err error) bool {
	_, link := errors.AsType[*amqp.LinkError](err)
	_, session := errors.AsType[*amqp.SessionError](err)
	return link || session
}

// OfCondition tells what an AMQP error condition means. Prefer [KindOf] for a whole *amqp.Error,
// whose description can change that.
func OfCondition(condition amqp.ErrCond) Kind {
	switch condition {
	case amqp.ErrCondDetachForced, amqp.ErrCondConnectionForced, amqp.ErrCondTransferLimitExceeded:
		return Dropped
	case "com.microsoft:entity-disabled", amqp.ErrCondResourceLimitExceeded:
		return Blocked
	case amqp.ErrCondNotFound, amqp.ErrCondResourceDeleted, "com.microsoft:message-not-found":
		return Missing
	case "com.microsoft:server-busy":
		return Throttled
	case amqp.ErrCondUnauthorizedAccess, "com.microsoft:auth-failed":
		return Denied
	case "com.microsoft:argument-error", "com.microsoft:argument-out-of-range", amqp.ErrCondNotAllowed,
		amqp.ErrCondDecodeError, amqp.ErrCondInvalidField, amqp.ErrCondNotImplemented:
		return Refused
	case amqp.ErrCondMessageSizeExceeded:
		return TooLarge
	case "com.microsoft:message-lock-lost", "com.microsoft:session-lock-lost", "com.microsoft:session-cannot-be-locked":
		return LockLost
	}
	return Failed
}

// OfStatus tells what the status code of a failed management request means.
func OfStatus(status int) Kind {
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
