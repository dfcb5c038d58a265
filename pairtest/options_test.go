package pairtest_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairtest"
)

func start(t *testing.T, options *pairtest.Options) *pairtest.Pair {
	fake := pairtest.NewPairWithOptions(options)
	t.Cleanup(fake.Close)
	fake.Primary.CreateQueue("orders", nil)
	fake.Secondary.CreateQueue("orders", nil)
	return fake
}

// plainSender returns a function that sends to "orders" with the SDK alone, and does not retry.
func plainSender(t *testing.T, n *pairtest.Namespace) func(*azservicebus.Message) error {
	options := n.FactoryOptions().Client
	options.RetryOptions.MaxRetries = -1
	client, err := azservicebus.NewClientFromConnectionString(n.ConnectionString(), options)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close(context.Background()) })
	sender, err := client.NewSender("orders", nil)
	require.NoError(t, err)
	return func(m *azservicebus.Message) error { return sender.SendMessage(t.Context(), m, nil) }
}

func TestCreditsThrottleOnlyWhenAskedFor(t *testing.T) {
	for options, want := range map[*pairtest.Options]int{nil: 1001, {Credits: true}: 1000} {
		synctest.Test(t, func(t *testing.T) {
			fake := start(t, options)
			send := plainSender(t, fake.Primary)
			for range 1001 {
				if err := send(&azservicebus.Message{}); err != nil {
					require.ErrorContains(t, err, "server-busy")
				}
			}
			require.Equal(t, want, fake.Primary.Depth("orders"))
		})
	}
}

func TestEachNamespaceHasItsTier(t *testing.T) {
	large := &azservicebus.Message{Body: make([]byte, 500<<10)}
	for _, options := range []*pairtest.Options{{PrimaryTier: pairtest.Premium}, {SecondaryTier: pairtest.Premium}} {
		synctest.Test(t, func(t *testing.T) {
			fake := start(t, options)
			premium, standard := fake.Primary, fake.Secondary
			if options.SecondaryTier == pairtest.Premium {
				premium, standard = standard, premium
			}
			require.NoError(t, plainSender(t, premium)(large))
			require.ErrorIs(t, plainSender(t, standard)(large), azservicebus.ErrMessageTooLarge)
		})
	}
}

func TestPingsAreDeliveredOnlyWhenAskedFor(t *testing.T) {
	for options, want := range map[*pairtest.Options]int{nil: 0, {DeliverPings: true}: 1} {
		synctest.Test(t, func(t *testing.T) {
			fake := start(t, options)
			require.NoError(t, plainSender(t, fake.Primary)(&azservicebus.Message{ContentType: new("application/vnd.ms-servicebus-ping")}))
			require.Equal(t, want, fake.Primary.Depth("orders"))
		})
	}
}

func TestLatencyDelaysASendByARoundTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fake := start(t, nil)
		send := plainSender(t, fake.Primary)
		require.NoError(t, send(&azservicebus.Message{}))
		fake.Primary.SetLatency(20 * time.Millisecond)
		before := time.Now()
		require.NoError(t, send(&azservicebus.Message{}))
		require.Equal(t, 20*time.Millisecond, time.Since(before))
	})
}

func TestCredentialsAreRefusedUntilMend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fake := start(t, nil)
		fake.Primary.RefuseCredentials()
		var refusal *azservicebus.Error
		require.ErrorAs(t, plainSender(t, fake.Primary)(&azservicebus.Message{}), &refusal)
		require.Equal(t, azservicebus.CodeUnauthorizedAccess, refusal.Code)
		fake.Primary.Mend()
		require.NoError(t, plainSender(t, fake.Primary)(&azservicebus.Message{}))
	})
}

func TestAMissingEntityDiffersFromAnEmptyOne(t *testing.T) {
	fake := start(t, nil)
	fake.Primary.CreateTopic("events", "audit")
	for path, want := range map[string]bool{
		"Orders": true, "ordres": false, "events": true, "events/Subscriptions/audit": true, "events/Subscriptions/other": false,
	} {
		require.Zero(t, fake.Primary.Depth(path))
		require.Equal(t, want, fake.Primary.Exists(path), path)
	}
}

func TestListeningNamespacesNeedOnlyTheirConnectionStrings(t *testing.T) {
	fake := start(t, nil)
	factory := func(n *pairtest.Namespace) *pairedns.Factory {
		connectionString, err := n.Listen()
		require.NoError(t, err)
		again, err := n.Listen()
		require.NoError(t, err)
		require.Equal(t, connectionString, again)
		f, err := pairedns.NewFactoryFromConnectionString(connectionString, nil)
		require.NoError(t, err)
		return f
	}
	pair, err := pairedns.PairNamespace(t.Context(), factory(fake.Primary), pairedns.SendAvailabilityOptions{
		Secondary: factory(fake.Secondary), ParkAfter: time.Millisecond,
	})
	require.NoError(t, err)
	defer pair.Close(t.Context())
	fake.Primary.Cut()
	require.NoError(t, pair.Send(t.Context(), "orders", &azservicebus.Message{}))
	parked, _ := fake.Backlog()
	require.Equal(t, 1, parked)

	inMemory, err := fake.Primary.NewFactory()
	require.NoError(t, err)
	defer inMemory.Close(t.Context())
	require.True(t, fake.Secondary.Exists(inMemory.Name()+"/x-servicebus-transfer/0"), "it shares the backlog")
}

func TestAClosedPairCannotListen(t *testing.T) {
	fake := start(t, nil)
	fake.Close()
	_, err := fake.Primary.Listen()
	require.ErrorContains(t, err, "closed")
}

func TestAKeyHasOnlyItsRights(t *testing.T) {
	for _, listening := range []bool{false, true} {
		fake := start(t, nil)
		options := fake.Primary.FactoryOptions()
		if listening {
			_, err := fake.Primary.Listen()
			require.NoError(t, err)
			options.Client = nil
		}
		for rights, want := range map[pairtest.Rights][3]bool{
			pairtest.RightSend:                        {true, false, false},
			pairtest.RightListen:                      {false, true, false},
			pairtest.RightSend | pairtest.RightListen: {true, true, false},
			pairtest.RightManage:                      {true, true, true},
		} {
			connectionString := fake.Primary.ConnectionStringWithRights(rights)
			client, err := azservicebus.NewClientFromConnectionString(connectionString, options.Client)
			require.NoError(t, err)
			sender, err := client.NewSender("orders", nil)
			require.NoError(t, err)
			receiver, err := client.NewReceiverForQueue("orders", nil)
			require.NoError(t, err)
			manager, err := admin.NewClientFromConnectionString(connectionString, options.Admin)
			require.NoError(t, err)

			sendErr := sender.SendMessage(t.Context(), &azservicebus.Message{}, nil)
			_, listenErr := receiver.PeekMessages(t.Context(), 1, nil)
			_, manageErr := manager.GetQueue(t.Context(), "orders", nil)
			require.Equal(t, want, [3]bool{sendErr == nil, listenErr == nil, manageErr == nil}, "%v; %v; %v", sendErr, listenErr, manageErr)
			require.NoError(t, client.Close(t.Context()))
		}
	}
}

func TestALockLastsForItsQueuesLockDuration(t *testing.T) {
	for set, want := range map[time.Duration]time.Duration{0: time.Minute, 5 * time.Second: 5 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			fake := start(t, nil)
			fake.Primary.CreateQueue("orders", &pairtest.QueueOptions{LockDuration: set})
			require.NoError(t, plainSender(t, fake.Primary)(&azservicebus.Message{}))
			factory, err := fake.Primary.NewFactory()
			require.NoError(t, err)
			defer factory.Close(t.Context())
			receiver, err := factory.Client().NewReceiverForQueue("orders", nil)
			require.NoError(t, err)
			begun := time.Now()
			for range 2 { // it comes again when its lock runs out
				_, err = receiver.ReceiveMessages(t.Context(), 1, nil)
				require.NoError(t, err)
			}
			require.Equal(t, want, time.Since(begun).Truncate(time.Second))
		})
	}
}
