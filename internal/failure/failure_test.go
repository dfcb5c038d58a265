package failure

import (
	"errors"
	"io"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
)

// The descriptions are the service's, as its documentation and its users' reports quote them.
func TestThePauseIsTheTimeThatTheServiceNames(t *testing.T) {
	for description, want := range map[string]time.Duration{
		"The request was terminated because the namespace shop is being throttled. Error code : 50009. Please wait 2 seconds and try again.": 2 * time.Second,
		"Error code : 50002. Sub error : 102. Please wait 4 seconds and try again.":                                                          4 * time.Second,
		"Please wait 10 seconds and try again..TrackingId:e99587b8":                                                                          10 * time.Second,
		"Please wait 0 seconds and try again.":                                                                                               time.Second,
		"Please wait 99999999999999999999 seconds":                                                                                           throttlePause,
		"The server is busy.": throttlePause,
	} {
		rejected := &amqp.Error{Condition: "com.microsoft:server-busy", Description: description}
		answered := OfReply(503, "", description)
		for _, err := range []error{rejected, answered, Judge(rejected), Judge(answered)} {
			require.Equal(t, Throttled, KindOf(err))
			require.Equal(t, want, Pause(err), err)
		}
	}
}

func TestEachConditionHasItsKind(t *testing.T) {
	for kind, conditions := range map[Kind][]amqp.ErrCond{
		Throttled: {"com.microsoft:server-busy"},
		Blocked:   {"com.microsoft:entity-disabled", amqp.ErrCondResourceLimitExceeded},
		Missing:   {amqp.ErrCondNotFound, "com.microsoft:message-not-found"},
		Denied:    {amqp.ErrCondUnauthorizedAccess},
		Failed:    {"com.microsoft:timeout", amqp.ErrCondInternalError, "com.microsoft:yet-to-be-invented"},
		Refused:   {amqp.ErrCondNotAllowed, "com.microsoft:argument-error", "com.microsoft:argument-out-of-range"},
		LockLost:  {"com.microsoft:session-cannot-be-locked", "com.microsoft:session-lock-lost"},
	} {
		for _, condition := range conditions {
			require.Equal(t, kind, KindOf(&amqp.Error{Condition: condition}), condition)
		}
	}
}

func TestNotAllowedBlamesTheMessageUnlessSomethingIsClosing(t *testing.T) {
	notAllowed := func(description string) *amqp.Error {
		return &amqp.Error{Condition: amqp.ErrCondNotAllowed, Description: description}
	}
	for err, want := range map[error]Kind{
		&amqp.ConnError{RemoteErr: notAllowed("")}:                           Dropped,
		&amqp.SessionError{RemoteErr: notAllowed("")}:                        Dropped,
		&amqp.LinkError{RemoteErr: notAllowed("")}:                           Dropped,
		notAllowed("the link is closing"):                                    Dropped,
		notAllowed("Can't create session when the connection is closing."):   Dropped,
		notAllowed("The link 'G2:7' is being closed."):                       Dropped,
		notAllowed("Operation 'attach' is not valid under state: EndSent."):  Dropped,
		OfReply(400, amqp.ErrCondNotAllowed, "Link is closed"):               Dropped,
		OfReply(400, "", "the session is closing"):                           Dropped,
		notAllowed("The SessionId was not set for the entity closed-orders"): Refused,
	} {
		require.Equal(t, want, KindOf(err), err)
	}
}

func TestABareEOFIsPutInWords(t *testing.T) {
	err := &Error{Kind: Dropped, Host: "shop.invalid", Err: io.EOF}
	require.EqualError(t, err, "shop.invalid: the connection was closed from the other end")
	require.ErrorIs(t, err, io.EOF)
}

func TestAnErrorNamesItsNamespaceOnceAndHoldsNoDump(t *testing.T) {
	remote := &amqp.Error{Condition: amqp.ErrCondUnauthorizedAccess, Description: "InvalidSignature: bad.", Info: map[string]any{"a": []int{1}}}
	inner := Judge(remote)
	inner.Host = "shop.invalid"
	for _, err := range []error{inner, Judge(inner), &Error{Kind: Denied, Host: inner.Host, Err: inner}} {
		require.EqualError(t, err, "shop.invalid: the key or its name is wrong: InvalidSignature: bad. (amqp:unauthorized-access)")
		require.ErrorIs(t, err, remote)
		require.False(t, LacksRight(err))
	}
	require.True(t, LacksRight(&amqp.Error{Condition: amqp.ErrCondUnauthorizedAccess, Description: "'Send' claim(s) are required."}))
	require.False(t, LacksRight(Judge(NoToken{Cause: errors.New("offline")})))
}
