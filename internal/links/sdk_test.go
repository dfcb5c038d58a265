package links

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// These tests pin what the SDK does and the library works around. When one fails after an
// upgrade, a workaround needs another look.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type sdk struct {
	*testing.T
	ns     *fakebus.Namespace
	client *azservicebus.Client
	sender *azservicebus.Sender
}

const noRetries, defaultRetries = -1, 0

func withSDK(t *testing.T, options *fakebus.Options, retries int32, test func(s sdk)) {
	synctest.Test(t, func(t *testing.T) {
		s := sdk{T: t, ns: fakebus.New("primary", options)}
		s.ns.CreateQueue("orders", nil)
		clientOptions := s.ns.ClientOptions()
		clientOptions.RetryOptions.MaxRetries = retries
		var err error
		s.client, err = azservicebus.NewClientFromConnectionString(s.ns.ConnectionString(), clientOptions)
		require.NoError(t, err)
		defer s.client.Close(t.Context())
		defer s.ns.Close()
		s.sender, err = s.client.NewSender("orders", nil)
		require.NoError(t, err)
		require.NoError(t, s.send(&azservicebus.Message{}))
		test(s)
	})
}

func (s sdk) send(m *azservicebus.Message) error {
	ctx, cancel := context.WithTimeout(s.Context(), 2*time.Second)
	defer cancel()
	return s.sender.SendMessage(ctx, m, nil)
}

func (s sdk) requireCode(want azservicebus.Code, err error) {
	var coded *azservicebus.Error
	require.ErrorAs(s, err, &coded)
	require.Equal(s, want, coded.Code)
}

func TestTheSDKsRetriesHideTheCause(t *testing.T) {
	for _, fault := range []fakebus.Fault{{Refuse: true}, {Error: "com.microsoft:server-busy"}} {
		withSDK(t, nil, defaultRetries, func(s sdk) {
			s.ns.Break("", fault)
			require.Equal(s, context.DeadlineExceeded, s.send(&azservicebus.Message{}))
		})
	}
}

func TestWithoutRetriesTheSDKNeverReconnects(t *testing.T) {
	withSDK(t, nil, noRetries, func(s sdk) {
		s.ns.DropConnections()
		for range 3 {
			err := s.send(&azservicebus.Message{})
			s.requireCode(azservicebus.CodeConnectionLost, err)
			require.Equal(s, failure.Dropped, failure.KindOf(err))
		}
		require.Equal(s, 1, s.ns.Counts("").Dials)
	})
}

func TestATimeoutNeverMakesTheSDKReplaceItsConnection(t *testing.T) {
	withSDK(t, nil, defaultRetries, func(s sdk) {
		s.ns.FreezeConnections()
		for range 25 {
			require.ErrorIs(s, s.send(&azservicebus.Message{}), context.DeadlineExceeded)
		}
	})
}

func TestTheSDKsCloseWaitsOnASilentPeer(t *testing.T) {
	withSDK(t, nil, defaultRetries, func(s sdk) {
		s.ns.FreezeConnections()
		begun := time.Now()
		require.NoError(s, s.client.Close(s.Context()))
		require.Equal(s, time.Minute, time.Since(begun))
	})
}

func TestEachConditionHasItsKindAndTheSDKsCode(t *testing.T) {
	for condition, want := range map[amqp.ErrCond]struct {
		code azservicebus.Code // empty for a plain *amqp.Error
		kind failure.Kind
	}{
		"com.microsoft:server-busy":           {"", failure.Throttled},
		"com.microsoft:entity-disabled":       {"", failure.Blocked},
		amqp.ErrCondResourceLimitExceeded:     {"", failure.Blocked},
		amqp.ErrCondNotFound:                  {"", failure.Missing},
		amqp.ErrCondNotAllowed:                {"", failure.Refused},
		amqp.ErrCondUnauthorizedAccess:        {azservicebus.CodeUnauthorizedAccess, failure.Denied},
		"com.microsoft:timeout":               {azservicebus.CodeTimeout, failure.Failed},
		amqp.ErrCondInternalError:             {azservicebus.CodeConnectionLost, failure.Failed},
		"com.microsoft:argument-error":        {azservicebus.CodeConnectionLost, failure.Refused},
		"com.microsoft:argument-out-of-range": {azservicebus.CodeConnectionLost, failure.Refused},
	} {
		withSDK(t, nil, noRetries, func(s sdk) {
			s.ns.Break("orders", fakebus.Fault{Error: condition})
			err := s.send(&azservicebus.Message{})
			ours := failure.Judge(&amqp.Error{Condition: condition})
			require.Equal(s, want.kind, ours.Kind, condition)
			if want.code == "" {
				require.IsType(s, &amqp.Error{}, err)
			} else {
				s.requireCode(want.code, err)
				s.requireCode(want.code, ours)
			}
		})
	}
}

func TestTheSDKCallsAnUnencodableMessageALostConnection(t *testing.T) {
	withSDK(t, nil, noRetries, func(s sdk) {
		s.requireCode(azservicebus.CodeConnectionLost, s.send(&azservicebus.Message{ApplicationProperties: map[string]any{"d": time.Second}}))
	})
}

func TestTheSDKReportsADeadlineSpentOnCreditAsALostConnection(t *testing.T) {
	withSDK(t, nil, noRetries, func(s sdk) {
		s.ns.WithholdCredit("orders", true)
		synctest.Wait()
		require.ErrorContains(s, s.send(&azservicebus.Message{}), "amqp:link:transfer-limit-exceeded")
	})
}

func TestTheSDKWrapsALongTimeToLive(t *testing.T) {
	withSDK(t, nil, noRetries, func(s sdk) {
		require.NoError(s, s.send(&azservicebus.Message{TimeToLive: new(60 * 24 * time.Hour)}))
		require.InDelta(s, 10.3, s.ns.Messages("orders")[1].Header.TTL.Hours()/24, 0.05)
	})
}

func TestTheSDKPanicsOnAnEmptyBatchAndOnANumericDeadLetterReason(t *testing.T) {
	withSDK(t, nil, noRetries, func(s sdk) {
		batch, err := s.sender.NewMessageBatch(s.Context(), nil)
		require.NoError(s, err)
		require.Panics(s, func() { _ = s.sender.SendMessageBatch(s.Context(), batch, nil) })

		require.NoError(s, s.send(&azservicebus.Message{ApplicationProperties: map[string]any{"DeadLetterReason": 1}}))
		receiver, err := s.client.NewReceiverForQueue("orders", nil)
		require.NoError(s, err)
		require.Panics(s, func() { _, _ = receiver.ReceiveMessages(s.Context(), 2, nil) })
	})
}

func TestTheSDKGivesBackWhatArrivesBetweenTwoReceives(t *testing.T) {
	withSDK(t, nil, noRetries, func(s sdk) {
		receiver, err := s.client.NewReceiverForQueue("orders", nil)
		require.NoError(s, err)
		_, err = receiver.ReceiveMessages(s.Context(), 2, nil)
		require.NoError(s, err)
		require.NoError(s, s.send(&azservicebus.Message{}))
		synctest.Wait()
		require.Equal(s, 1, s.ns.Counts("orders").Abandoned)
	})
}
