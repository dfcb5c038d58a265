package fakebus_test

import (
	"context"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

const serverBusy amqp.ErrCond = "com.microsoft:server-busy"

// warm returns a function that sends on a link that has already been used.
func (b *bench) warm() func() error {
	s := b.sender("q")
	send := func() error { return s.SendMessage(b.within(5*time.Second), &message{}, nil) }
	require.NoError(b, send())
	return send
}

func TestRefusingNamespaceDropsAndRefusesUntilMended(t *testing.T) {
	run(t, nil, func(b *bench) {
		send := b.warm()
		b.ns.Break("", fakebus.Fault{Refuse: true})
		b.requireCode(send(), azservicebus.CodeConnectionLost)
		b.connect(b.ns.ConnectionString())
		require.ErrorContains(b, b.try("q", &message{}), "refused")
		_, err := b.admin.GetQueue(b.ctx, "q", nil)
		require.ErrorIs(b, err, syscall.ECONNREFUSED)
		b.ns.Mend("")
		b.send("q", "a")
		assert.Equal(b, 3, b.ns.Counts("").Dials)
	})
}

func TestSilencedConnectionStaysDeadAfterMend(t *testing.T) {
	run(t, nil, func(b *bench) {
		send := b.warm()
		b.ns.Break("", fakebus.Fault{Silent: true})
		require.ErrorIs(b, send(), context.DeadlineExceeded)
		_, err := b.admin.GetQueue(b.within(time.Second), "q", nil)
		require.ErrorIs(b, err, context.DeadlineExceeded)
		b.connect(b.ns.ConnectionString())
		require.Error(b, b.try("q", &message{}))

		b.ns.Mend("")
		require.ErrorIs(b, send(), context.DeadlineExceeded)
		b.connect(b.ns.ConnectionString())
		b.send("q", "a")
		assert.Equal(b, 2, b.ns.Depth("q"))
	})
}

func TestFrozenConnectionGetsNoKeepAlives(t *testing.T) {
	run(t, nil, func(b *bench) {
		send := b.warm()
		time.Sleep(5 * time.Minute)
		require.NoError(b, send())
		b.ns.FreezeConnections()
		time.Sleep(time.Minute + time.Second)
		b.requireCode(send(), azservicebus.CodeConnectionLost)
		connections, _ := b.ns.Open()
		assert.Zero(b, connections)
	})
}

func TestSilentEntityLeavesItsNeighbourAlone(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.CreateQueue("other", nil)
		send := b.warm()
		b.ns.Break("Q", fakebus.Fault{Silent: true})
		require.ErrorIs(b, send(), context.DeadlineExceeded)
		require.ErrorIs(b, b.try("q", &message{}), context.DeadlineExceeded)
		b.send("other", "a")
		b.ns.Mend("q")
		require.NoError(b, send())
		assert.Equal(b, 2, b.ns.Depth("q"))
	})
}

func TestErrorHitsAttachesUnlessOnSend(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.Break("", fakebus.Fault{Error: serverBusy})
		_, err := b.sender("q").NewMessageBatch(b.ctx, nil)
		b.requireCondition(err, serverBusy)
		_, err = b.admin.GetQueue(b.ctx, "q", nil)
		b.requireStatus(err, 503)

		b.ns.Break("", fakebus.Fault{Error: serverBusy, OnSend: true})
		_, err = b.sender("q").NewMessageBatch(b.ctx, nil)
		require.NoError(b, err)
		b.requireCondition(b.try("q", &message{}), serverBusy)
		_, err = b.receiver(nil).PeekMessages(b.ctx, 1, nil)
		require.ErrorContains(b, err, "503")
	})
}

func TestLostAcknowledgementStillStoresTheMessage(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.Break("q", fakebus.Fault{LoseAck: true, Times: 1})
		require.ErrorIs(b, b.try("q", &message{}), context.DeadlineExceeded)
		b.send("q", "a")
		assert.Equal(b, 2, b.ns.Depth("q"))
	})
}

func TestMatchHitsOnlyTransfersThatHoldAMatch(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.Break("q", fakebus.Fault{Error: amqp.ErrCondNotAllowed, Times: 2, Match: func(m *amqp.Message) bool {
			b.ns.Depth("q") // would deadlock under the namespace's lock
			return string(m.GetData()) == "bad"
		}})
		bad := &message{Body: []byte("bad")}
		b.send("q", "good")
		b.requireCondition(b.try("q", bad), amqp.ErrCondNotAllowed)
		b.requireCondition(b.tryBatch(&message{}, bad), amqp.ErrCondNotAllowed)
		require.NoError(b, b.try("q", bad))
		assert.Equal(b, 2, b.ns.Depth("q"))
	})
}

func TestDetachedAndIdleLinksAreForcedOff(t *testing.T) {
	run(t, nil, func(b *bench) {
		s, err := b.session().NewSender(b.ctx, "q", nil)
		require.NoError(b, err)
		send := b.warm()
		for range 2 {
			time.Sleep(9 * time.Minute)
			require.NoError(b, send())
		}
		b.requireCondition(s.Send(b.ctx, amqp.NewMessage(nil), nil), amqp.ErrCondDetachForced)

		s, err = b.session().NewSender(b.ctx, "q", nil)
		require.NoError(b, err)
		b.ns.DetachLinks("")
		synctest.Wait()
		b.requireCondition(s.Send(b.ctx, amqp.NewMessage(nil), nil), amqp.ErrCondDetachForced)
		require.NoError(b, send(), "the SDK attaches again once, even with retries off")
	})
}

func TestWithheldCreditStallsSendersUntilItReturns(t *testing.T) {
	run(t, nil, func(b *bench) {
		send := b.warm()
		b.ns.WithholdCredit("q", true)
		synctest.Wait()
		b.requireCondition(send(), amqp.ErrCondTransferLimitExceeded)
		b.requireCondition(b.try("q", &message{}), amqp.ErrCondTransferLimitExceeded)
		b.ns.WithholdCredit("q", false)
		require.NoError(b, send())
	})
}

func TestConcurrentSendsShareOneRoundTrip(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.SetLatency(20 * time.Millisecond)
		send := b.warm()
		start := time.Now()
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() { assert.NoError(b, send()) })
		}
		wg.Wait()
		assert.Equal(b, 20*time.Millisecond, time.Since(start))
	})
}

func TestSenderNeverRunsOutOfCredit(t *testing.T) {
	run(t, nil, func(b *bench) {
		s, err := b.session().NewSender(b.ctx, "q", &amqp.SenderOptions{SettlementMode: amqp.SenderSettleModeSettled.Ptr()})
		require.NoError(b, err)
		for range 10001 {
			require.NoError(b, s.Send(b.ctx, amqp.NewMessage(nil), nil))
		}
		require.NoError(b, b.ns.WaitDepth(b.ctx, "q", 10001))
	})
}

func TestCloseEndsWaitsAndCanBeRepeated(t *testing.T) {
	run(t, nil, func(b *bench) {
		send := b.warm()
		require.ErrorIs(b, b.ns.WaitDepth(b.within(time.Second), "q", 2), context.DeadlineExceeded)
		time.AfterFunc(time.Second, b.ns.Close)
		require.ErrorContains(b, b.ns.WaitDepth(b.ctx, "q", 2), "closed")
		b.ns.Close()
		require.Error(b, send())
		_, err := b.ns.Dial(b.ctx)
		require.Error(b, err)
	})
}

func TestFaultCanCloseALinkASessionOrAConnection(t *testing.T) {
	for scope, kind := range map[fakebus.Scope]error{
		fakebus.Link: &amqp.LinkError{}, fakebus.Session: &amqp.SessionError{}, fakebus.Connection: &amqp.ConnError{},
	} {
		run(t, nil, func(b *bench) {
			fault := fakebus.Fault{Error: amqp.ErrCondNotAllowed, Description: "It is closing.", Closes: scope, Times: 1}
			b.ns.Break("q", fault)
			_, err := b.session().NewSender(b.ctx, "q", nil)
			require.ErrorContains(b, err, "It is closing.")

			sender, err := b.session().NewSender(b.ctx, "q", nil)
			require.NoError(b, err)
			b.ns.Break("q", fault)
			err = sender.Send(b.ctx, amqp.NewMessage(nil), nil)
			require.ErrorContains(b, err, "It is closing.")
			b.requireCondition(err, amqp.ErrCondNotAllowed)
			assert.IsType(b, kind, err)
			assert.Zero(b, b.ns.Depth("q"))
		})
	}
}
