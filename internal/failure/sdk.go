package failure

import (
	"context"
	"errors"
	"net"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
)

// This file lets callers go on testing for the SDK's errors, though the SDK no longer makes them.

var codes = map[Kind]azservicebus.Code{
	Dropped:     azservicebus.CodeConnectionLost,
	Unreachable: azservicebus.CodeConnectionLost,
	Failed:      azservicebus.CodeConnectionLost,
	TimedOut:    azservicebus.CodeTimeout,
	Missing:     azservicebus.CodeNotFound,
	Denied:      azservicebus.CodeUnauthorizedAccess,
	LockLost:    azservicebus.CodeLockLost,
}

// code is empty for an error to which the SDK gives none.
func (e *Error) code() azservicebus.Code {
	switch condition := Condition(e); {
	case condition == ConditionTimeout, errors.Is(e, errNoAnswer):
		return azservicebus.CodeTimeout
	case condition == conditionArgument, condition == conditionOutOfRange:
		return azservicebus.CodeConnectionLost
	}
	return codes[e.Kind]
}

// Is makes an error of kind TooLarge the SDK's ErrMessageTooLarge.
func (e *Error) Is(target error) bool {
	return e.Kind == TooLarge && target == azservicebus.ErrMessageTooLarge
}

// As gives the *azservicebus.Error that the SDK would have returned.
func (e *Error) As(target any) bool {
	_, wanted := target.(**azservicebus.Error) // first, as finding the code calls this too
	return wanted && AsSDKError(target, e.code(), e)
}

// AsSDKError is the As method of an error that has one of the SDK's codes.
func AsSDKError(target any, code azservicebus.Code, err error) bool {
	coded, wanted := target.(**azservicebus.Error)
	if !wanted || code == "" {
		return false
	}
	*coded = sdkError(code, err.Error())
	return true
}

// sdkError returns an error of the SDK's that prints the text. One that is built outside the SDK prints
// "unknown error", so the SDK is made to build it, around a dial that fails with the text. There is no I/O.
func sdkError(code azservicebus.Code, text string) *azservicebus.Error {
	made := &azservicebus.Error{}
	client, err := azservicebus.NewClientFromConnectionString("Endpoint=sb://localhost/;SharedAccessKeyName=none;SharedAccessKey=none", &azservicebus.ClientOptions{
		RetryOptions: azservicebus.RetryOptions{MaxRetries: -1},
		NewWebSocketConn: func(context.Context, azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
			return nil, errors.New(text)
		},
	})
	if err == nil {
		_, err = client.AcceptSessionForQueue(context.Background(), "none", "none", nil)
		errors.As(err, &made)
	}
	made.Code = code
	return made
}
