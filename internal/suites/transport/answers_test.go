package transport

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const condTimeout = "com.microsoft:timeout"

// codeOf returns the SDK's code for an error, or "" if it has none.
func codeOf(err error) azservicebus.Code {
	if coded, ok := errors.AsType[*azservicebus.Error](err); ok {
		return coded.Code
	}
	return ""
}

func TestTheFirewallsRefusalIsNotTakenForAMissingRight(t *testing.T) {
	rig.Cases(t, map[string]func(r *rig.Rig) error{
		"pairing": func(r *rig.Rig) error {
			r.Secondary.SetFirewall(true)
			_, err := r.TryPair(r.Factory(r.Primary), rig.Options{})
			return err
		},
		"a send": func(r *rig.Rig) error {
			r.Primary.SetFirewall(true)
			return r.SendWithin(r.Pair(rig.Options{}), "orders", time.Second)
		},
		"the check": func(r *rig.Rig) error {
			s := r.Pair(rig.Options{})
			r.Secondary.SetFirewall(true)
			return s.Check(r.Ctx)
		},
		"a Receiver": func(base *rig.Rig) error {
			r := base.WithStandby()
			r.This.SetFirewall(true)
			r.FindNothing(1, time.Second)
			return r.Err(r.This.Side)
		},
	}, func(r *rig.Rig, call func(*rig.Rig) error) {
		err := call(r)
		require.ErrorContains(r, err, fakebus.FirewallRefusal)
		require.Contains(r, err.Error(), "firewall")
		require.NotRegexp(r, `SkipProvisioning|key or its name|lacks|needs the`, err.Error())
	})
}

func TestInAManagementReplyTheConditionOutranksTheStatus(t *testing.T) {
	rig.Cases(t, map[string]func(r *rig.Rig, s *pairedns.Sender, e *pairedns.EntitySender){
		"a disabled entity with 400 is an outage": func(r *rig.Rig, s *pairedns.Sender, e *pairedns.EntitySender) {
			r.Primary.Break("orders", rig.Fault{Error: rig.Disabled.Error, Status: http.StatusBadRequest, OnSend: true})
			require.ErrorIs(r, schedule(r.Ctx, e), pairedns.ErrPrimaryUnavailable)
			r.RequireState(s, "orders", pairedns.StateFailedOver)
		},
		"throttling with 500 is none": func(r *rig.Rig, s *pairedns.Sender, e *pairedns.EntitySender) {
			r.Primary.Break("orders", rig.Fault{Error: rig.Busy.Error, Status: http.StatusInternalServerError, OnSend: true})
			require.ErrorIs(r, schedule(r.Within(time.Second), e), pairedns.ErrThrottled)
			r.RequireState(s, "orders", pairedns.StateHealthy)
		},
		"nor is a bad argument with 500": func(r *rig.Rig, s *pairedns.Sender, e *pairedns.EntitySender) {
			r.Primary.Break("orders", rig.Fault{Error: "com.microsoft:argument-error", Status: http.StatusInternalServerError, OnSend: true})
			require.Zero(r, rig.Took(func() { require.Error(r, schedule(r.Ctx, e)) }))
			r.RequireState(s, "orders", pairedns.StateHealthy)
		},
		"nor a missing message with 500": func(r *rig.Rig, s *pairedns.Sender, e *pairedns.EntitySender) {
			r.Primary.Break("orders", rig.Fault{Error: "com.microsoft:message-not-found", Status: http.StatusInternalServerError, OnSend: true})
			require.Zero(r, rig.Took(func() { require.Error(r, e.CancelScheduledMessages(r.Ctx, []int64{7}, nil)) }))
			r.RequireState(s, "orders", pairedns.StateHealthy)
		},
		"a lost lock with 500 is lost": func(base *rig.Rig, _ *pairedns.Sender, _ *pairedns.EntitySender) {
			r := base.WithStandby()
			m := r.TakeFrom(r.This)
			r.This.Break("orders", rig.Fault{Error: "com.microsoft:message-lock-lost", Status: http.StatusInternalServerError, OnSend: true})
			r.RequireCode(r.RenewMessageLock(r.Ctx, m, nil), azservicebus.CodeLockLost)
		},
	}, func(r *rig.Rig, test func(*rig.Rig, *pairedns.Sender, *pairedns.EntitySender)) {
		s := r.Pair(rig.Options{})
		r.Send(s, "orders", "warm-up")
		test(r, s, r.Entity(s, "orders"))
	})
}

var notFoundEndsConnection = map[string]rig.Fault{
	"at the attach":   {Error: amqp.ErrCondNotFound, Closes: fakebus.Connection},
	"at the transfer": {Error: amqp.ErrCondNotFound, Closes: fakebus.Connection, OnSend: true},
}

func TestNotFoundThatEndsAConnectionIsNoMistypedName(t *testing.T) {
	rig.Cases(t, notFoundEndsConnection, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{})
		r.Primary.Break("invoices", f)
		r.Send(s, "invoices", "parked")
		require.Equal(r, []string{"parked"}, rig.Bodies(r.Parked()))

		f.Times = 1
		r.Primary.Break("orders", f)
		r.Send(s, "orders", "direct")
		require.Equal(r, []string{"direct"}, r.Arrived("orders"))
	})
}

func TestNotFoundThatEndsAConnectionDeadLettersNothing(t *testing.T) {
	rig.Cases(t, notFoundEndsConnection, func(r *rig.Rig, f rig.Fault) {
		parked := r.Fill("orders", 2)
		r.Primary.Break("orders", f)
		r.Syphon(rig.SyphonOptions{MissingEntityGrace: time.Minute})
		rig.Pass(10 * time.Minute)
		require.Empty(r, r.Reasons())
		r.Primary.Mend("orders")
		r.Drained()
		require.ElementsMatch(r, parked, r.Arrived("orders"))
	})
}

func TestAReceiverTellsWhatKeepsItFromASide(t *testing.T) {
	type answer struct {
		fault rig.Fault
		code  azservicebus.Code
	}
	rig.Cases(t, map[string]answer{
		"not found, ending the link":       {rig.Fault{Error: amqp.ErrCondNotFound}, azservicebus.CodeNotFound},
		"not found, ending the connection": {notFoundEndsConnection["at the attach"], azservicebus.CodeConnectionLost},
		"a timeout":                        {rig.Fault{Error: condTimeout}, azservicebus.CodeTimeout},
		"an internal error":                {rig.InternalError, azservicebus.CodeConnectionLost},
		"no right":                         {rig.Fault{Error: amqp.ErrCondUnauthorizedAccess}, azservicebus.CodeUnauthorizedAccess},
	}, func(base *rig.Rig, a answer) {
		r := base.WithStandby()
		a.fault.Description = description
		r.This.Break("orders", a.fault)
		r.FindNothing(1, 5*time.Second)
		requireWellMade(base, r.Err(r.This.Side), a.code, a.fault.Error)
	})
}

const description = "What the service had to say."

// dump matches what a value leaves in a text when it is printed and not worded.
const dump = `\*Error\{|map\[|rpc: failed|unknown error|%!|<nil>|0x[0-9a-f]{6}`

// requireWellMade checks an error's code, its cause and its text.
func requireWellMade(r *rig.Rig, err error, code azservicebus.Code, condition amqp.ErrCond) {
	r.Helper()
	require.Error(r, err)
	assert.Equal(r, code, codeOf(err), "%v", err)
	if cause, ok := errors.AsType[*amqp.Error](err); assert.True(r, ok, "no *amqp.Error in: %v", err) {
		assert.Equal(r, condition, cause.Condition)
		assert.Equal(r, description, cause.Description)
	}
	assert.Equal(r, 1, strings.Count(err.Error(), description), "%v", err)
	assert.Contains(r, err.Error(), r.Primary.Host())
	assert.NotRegexp(r, dump, err.Error())
	if coded, ok := errors.AsType[*azservicebus.Error](err); ok {
		assert.NotContains(r, coded.Error(), "unknown error")
	}
}

// A sdkSender is what the SDK's sender and an EntitySender have in common.
type sdkSender interface {
	SendMessage(context.Context, *rig.Message, *azservicebus.SendMessageOptions) error
	ScheduleMessages(context.Context, []*rig.Message, time.Time, *azservicebus.ScheduleMessagesOptions) ([]int64, error)
	CancelScheduledMessages(context.Context, []int64, *azservicebus.CancelScheduledMessagesOptions) error
}

func TestASendersErrorsHaveTheSDKsCodeAndTheServicesCause(t *testing.T) {
	conditions := map[string]amqp.ErrCond{}
	for _, c := range []amqp.ErrCond{
		amqp.ErrCondInternalError, amqp.ErrCondUnauthorizedAccess, amqp.ErrCondNotFound, amqp.ErrCondNotAllowed,
		amqp.ErrCondResourceLimitExceeded, condTimeout, rig.Disabled.Error, rig.Busy.Error, "com.microsoft:argument-error",
		"com.microsoft:argument-out-of-range",
	} {
		conditions[string(c)] = c
	}
	send := func(ctx context.Context, s sdkSender) error { return s.SendMessage(ctx, rig.Text("x"), nil) }
	for name, c := range map[string]struct {
		onSend bool
		call   func(context.Context, sdkSender) error
	}{
		"attach": {false, send}, "transfer": {true, send},
		"request": {true, func(ctx context.Context, s sdkSender) error {
			_, err := s.ScheduleMessages(ctx, []*rig.Message{rig.Text("x")}, time.Now(), nil)
			return err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, conditions, func(r *rig.Rig, condition amqp.ErrCond) {
				o := rig.FactoryOptions(r.Primary)
				o.Client.RetryOptions.MaxRetries = -1
				primary := r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), o))
				sdk, err := primary.Client().NewSender("orders", nil)
				require.NoError(r, err)
				s := r.PairWith(primary, rig.Options{})
				r.Primary.Break("orders", rig.Fault{Error: condition, Description: description, OnSend: c.onSend})

				// The control is always a send, since in a reply the SDK reads only the status.
				control := send(r.Ctx, sdk)
				require.Error(r, control)
				want := codeOf(control)
				switch {
				case condition == amqp.ErrCondNotFound: // the SDK has this code only for a token or a request
					want = azservicebus.CodeNotFound
				case condition == amqp.ErrCondNotAllowed && !c.onSend: // no message is involved, so something is closing
					want = azservicebus.CodeConnectionLost
				}
				if err = c.call(r.Within(time.Second), r.Entity(s, "orders")); err == nil { // it was parked
					err = rig.EntityStatus(s, "orders").Cause
				}
				requireWellMade(r, err, want, condition)
			})
		})
	}
}

func TestAReceiversErrorsHaveTheSDKsCodeAndTheServicesCause(t *testing.T) {
	type answer struct {
		condition amqp.ErrCond
		code      azservicebus.Code
	}
	rig.Cases(t, map[string]answer{
		"a lost lock":       {"com.microsoft:message-lock-lost", azservicebus.CodeLockLost},
		"a timeout":         {condTimeout, azservicebus.CodeTimeout},
		"an internal error": {amqp.ErrCondInternalError, azservicebus.CodeConnectionLost},
		"no right":          {amqp.ErrCondUnauthorizedAccess, azservicebus.CodeUnauthorizedAccess},
	}, func(base *rig.Rig, c answer) {
		r := base.WithStandby()
		held := takeAll(r, 2)
		r.This.Break("orders", rig.Fault{Error: c.condition, Description: description, OnSend: true})
		requireWellMade(base, r.RenewMessageLock(r.Ctx, held[0], nil), c.code, c.condition)
		r.This.DetachLinks("") // so that settling is a request too
		rig.Pass(time.Second)
		requireWellMade(base, r.CompleteMessage(r.Ctx, held[1], nil), c.code, c.condition)
	})
}

func TestErrorsThatTheServiceDidNotWordHaveACodeThatPrintsWell(t *testing.T) {
	type failing struct {
		call func(r *rig.Rig) error
		code azservicebus.Code
	}
	rig.Cases(t, map[string]failing{
		"a missing entity": {func(r *rig.Rig) error {
			return r.Pair(rig.Options{}).Send(r.Ctx, "ordres", rig.Text("x"))
		}, azservicebus.CodeNotFound},
		"a wrong key": {func(r *rig.Rig) error {
			r.Primary.DenyAuth(true)
			return r.Pair(rig.Options{}).Send(r.Ctx, "orders", rig.Text("x"))
		}, azservicebus.CodeUnauthorizedAccess},
		"both sides unreachable": {func(r *rig.Rig) error {
			s := r.Pair(rig.Options{})
			r.Primary.Break("", rig.Refuse)
			r.Secondary.Break("", rig.Refuse)
			return s.Send(r.Ctx, "orders", rig.Text("x"))
		}, azservicebus.CodeConnectionLost},
		"a closed pair": {func(r *rig.Rig) error {
			s := r.Pair(rig.Options{})
			require.NoError(r, s.Close(r.Ctx))
			return s.Send(r.Ctx, "orders", rig.Text("x"))
		}, azservicebus.CodeClosed},
		"a lock that ran out": {func(base *rig.Rig) error {
			r := base.WithStandby()
			m := r.TakeFrom(r.This)
			rig.Pass(2 * time.Minute)
			return r.CompleteMessage(r.Ctx, m, nil)
		}, azservicebus.CodeLockLost},
		"a silent side": {func(base *rig.Rig) error {
			r := base.WithStandby()
			m := r.TakeFrom(r.This)
			r.This.Break("", rig.Silent)
			return r.CompleteMessage(r.Ctx, m, nil)
		}, azservicebus.CodeTimeout},
	}, func(r *rig.Rig, c failing) {
		err := c.call(r)
		coded, ok := errors.AsType[*azservicebus.Error](err)
		require.True(r, ok, "%v", err)
		require.Equal(r, c.code, coded.Code, "%v", err)
		require.NotRegexp(r, dump, err.Error())
		require.NotContains(r, coded.Error(), "unknown error")
	})
}
