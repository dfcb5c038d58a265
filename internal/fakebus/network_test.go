package fakebus_test

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

func (b *bench) connections() int {
	synctest.Wait()
	n, _ := b.ns.Open()
	return n
}

func TestATransferCanBeReleasedOrModifiedAndIsThenNotStored(t *testing.T) {
	run(t, nil, func(b *bench) {
		sender, err := b.session().NewSender(b.ctx, "q", nil)
		require.NoError(b, err)
		for outcome, want := range map[fakebus.Outcome]amqp.DeliveryState{
			fakebus.Released: &amqp.StateReleased{}, fakebus.Modified: &amqp.StateModified{},
		} {
			b.ns.Break("q", fakebus.Fault{Outcome: outcome})
			receipt, err := sender.SendWithReceipt(b.ctx, amqp.NewMessage([]byte("x")), nil)
			require.NoError(b, err)
			state, err := receipt.Wait(b.ctx)
			require.NoError(b, err)
			require.IsType(b, want, state)
		}
		require.NoError(b, b.try("q", &message{}), "the SDK takes either for success")
		require.Zero(b, b.ns.Depth("q"))
	})
}

func TestAConnectionHoldsAThousandTokensThoughItsLinksClose(t *testing.T) {
	run(t, nil, func(b *bench) {
		for i := range 500 { // the SDK puts one for the entity, and one for its $management
			b.ns.CreateQueue(fmt.Sprint("q", i), nil)
			s := b.sender(fmt.Sprint("q", i))
			require.NoError(b, s.SendMessage(b.ctx, &message{}, nil))
			require.NoError(b, s.Close(b.ctx))
		}
		require.NoError(b, b.try("q0", &message{}), "a token may be replaced")
		require.ErrorContains(b, b.try("q", &message{}), "403")
	})
}

func TestAConnectionHasALimitedNumberOfHandles(t *testing.T) {
	run(t, nil, func(b *bench) {
		s := b.session()
		var last *amqp.Sender
		for range 4999 {
			var err error
			last, err = s.NewSender(b.ctx, "q", nil)
			require.NoError(b, err)
		}
		_, err := s.NewSender(b.ctx, "q", nil)
		b.requireCondition(err, amqp.ErrCondResourceLimitExceeded)
		require.NoError(b, last.Close(b.ctx))
		_, err = s.NewSender(b.ctx, "q", nil)
		require.NoError(b, err)
	})
}

func TestAnUnusedConnectionIsClosed(t *testing.T) {
	for name, c := range map[string]struct {
		use   func(b *bench)
		lasts time.Duration
	}{
		"no token": {func(b *bench) {
			_, err := b.dial(amqp.SASLTypeAnonymous())
			require.NoError(b, err)
		}, 20 * time.Second},
		"no link yet": {func(b *bench) { b.session() }, time.Minute},
		"no link any more": {func(b *bench) {
			sender, err := b.session().NewSender(b.ctx, "q", nil)
			require.NoError(b, err)
			time.Sleep(9 * time.Minute)
			require.NoError(b, sender.Close(b.ctx))
		}, 5 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, nil, func(b *bench) {
				c.use(b)
				time.Sleep(c.lasts - time.Millisecond)
				require.Equal(b, 1, b.connections())
				time.Sleep(time.Millisecond)
				require.Zero(b, b.connections())
			})
		})
	}
}

func TestTheFirewallRefusesTokensAndAdminRequests(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.SetFirewall(true)
		err := b.try("q", &message{})
		b.requireCode(err, azservicebus.CodeUnauthorizedAccess)
		require.ErrorContains(b, err, fakebus.FirewallRefusal)
		_, err = b.admin.GetQueue(b.ctx, "q", nil)
		require.ErrorContains(b, err, fakebus.FirewallRefusal)
		b.ns.SetFirewall(false)
		b.send("q", "x")
	})
}

func TestAReplysStatusCanDisagreeWithItsCondition(t *testing.T) {
	run(t, nil, func(b *bench) {
		request := b.node(b.session(), "q/$management")
		b.ns.Break("q", fakebus.Fault{Error: "com.microsoft:entity-disabled", Status: http.StatusBadRequest})
		reply := request(map[string]any{"operation": "com.microsoft:peek-message"}, nil)
		require.EqualValues(b, 400, reply.ApplicationProperties["statusCode"])
		require.EqualValues(b, "com.microsoft:entity-disabled", reply.ApplicationProperties["errorCondition"])
	})
}

func TestPuttingATokenCanFail(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.Break(fakebus.TokenNode, fakebus.Fault{Silent: true, Times: 1})
		require.ErrorIs(b, b.try("q", &message{}), context.DeadlineExceeded)
		require.Zero(b, b.ns.Counts("q").Attaches)
		b.send("q", "x")
	})
}

func TestOneSessionCanEndWhileTheOthersWork(t *testing.T) {
	run(t, nil, func(b *bench) {
		s := b.sender("q")
		require.NoError(b, s.SendMessage(b.ctx, &message{}, nil))
		require.Equal(b, 1, b.ns.End(fakebus.Session, fakebus.Managing))
		require.NoError(b, s.SendMessage(b.ctx, &message{}, nil))
		_, err := s.ScheduleMessages(b.within(time.Second), []*message{{}}, time.Now(), nil)
		require.Error(b, err)
		require.Equal(b, 1, b.ns.Counts("").Dials)
	})
}

func TestASlowNetworkTakesItsTimeEachWay(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.SetNetwork(fakebus.Network{Upload: 100_000, Download: 50_000})
		begun := time.Now()
		b.send("q", string(make([]byte, 200_000)))
		require.InDelta(b, 2, time.Since(begun).Seconds(), 0.2)
		begun = time.Now()
		b.receive(b.receiver(nil), 1)
		require.InDelta(b, 4, time.Since(begun).Seconds(), 0.2)
	})
}

func TestWritesBlockBeyondTheBufferOrWhenTold(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.SetNetwork(fakebus.Network{Upload: 10_000, Buffer: 10_000})
		nc, err := b.ns.Dial(b.ctx)
		require.NoError(b, err)
		begun, stream := time.Now(), []byte(frame.HeaderAMQP)
		for len(stream) < 50_000 {
			stream = append(stream, frame.KeepAlive...)
		}
		_, err = nc.Write(stream)
		require.NoError(b, err)
		require.InDelta(b, 4, time.Since(begun).Seconds(), 0.2)

		b.ns.BlockWrites(true)
		require.NoError(b, nc.SetWriteDeadline(time.Now().Add(3*time.Second)))
		_, err = nc.Write([]byte(frame.KeepAlive))
		require.ErrorIs(b, err, os.ErrDeadlineExceeded)

		require.NoError(b, nc.SetWriteDeadline(time.Time{}))
		time.AfterFunc(time.Second, func() { b.ns.BlockWrites(false) })
		_, err = nc.Write([]byte(frame.KeepAlive))
		require.NoError(b, err)
	})
}

func TestANameThatMovesTakesOnlyNewConnectionsAlong(t *testing.T) {
	run(t, nil, func(b *bench) {
		replica := b.ns.Replica()
		b.Cleanup(replica.Close)
		replica.CreateQueue("q", nil)
		b.send("q", "before")
		b.ns.MoveTo(replica)
		b.send("q", "on the old connection")
		b.connect(b.ns.ConnectionString())
		b.send("q", "on a new one")
		require.Equal(b, []int{2, 1}, []int{b.ns.Depth("q"), replica.Depth("q")})
		_, err := b.admin.CreateQueue(b.ctx, "new", nil)
		require.NoError(b, err)
		require.True(b, replica.Exists("new"))
	})
}

func TestARecordingHoldsEachFrameOfEachNewConnection(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.session()
		recording := b.ns.Record()
		sender, err := b.session().NewSender(b.ctx, "q", nil)
		require.NoError(b, err)
		require.NoError(b, sender.Send(b.ctx, amqp.NewMessage([]byte("hello")), nil))
		connections := recording.Connections()
		require.Len(b, connections, 1)
		var codes []byte
		for _, f := range connections[0] {
			codes = append(codes, f.Code)
		}
		require.Equal(b, []byte{frame.CodeSASLInit, frame.CodeOpen, frame.CodeBegin, frame.CodeAttach, frame.CodeTransfer}, codes)
		require.Equal(b, b.ns.RawMessages("q")[0], connections[0][4].Payload)
	})
}
